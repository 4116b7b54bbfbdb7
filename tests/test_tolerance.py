"""The figures of docs/validation.md: ``pytest -m slow -rP tests/test_tolerance.py``."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from bilby.core.prior import Uniform
from support import (
    BEHIND_THE_FENCE,
    data_folder,
    full_likelihood,
    make_data,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    rows,
)

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.adapter import checks
from bilby_roq_pv2.priors.domain import draw_priors

pytestmark = pytest.mark.slow


def measure(ours, priors, peak, near, far):
    full = full_likelihood(ours.interferometers)
    points = near_peak(ours, priors, peak, near)
    points += prior_draws(priors, far, peak["luminosity_distance"])
    found = np.array([ours.log_likelihood_ratio(point) for point in points])
    wanted = np.array([full.log_likelihood_ratio(point) for point in points])
    errors = np.abs(found - wanted)
    shares = errors / (0.01 + 1e-4 * (wanted.max() - wanted))
    print(
        f"RESULT basis {ours.weights.basis_name}, best lnL {wanted.max():.0f}: {near} near the "
        f"peak, largest error {errors[:near].max():.4f}, share {shares[:near].max():.2f}; {far} "
        f"prior draws, share {shares[near:].max():.2f}; {ours.counts}"
    )
    assert shares.max() <= 1


LONG = {"sampling_frequency": 4096}
#: The prior's name, the data, and the points near the peak and from the prior.
CASES = {
    "4s": ("4s", LONG, 300, 10_000),
    "8s": ("8s", LONG | {"duration": 8, "chirp_mass": 9.0}, 300, 10_000),
    "fence": ("4s", BEHIND_THE_FENCE, 300, 10_000),
    "4.3s": ("4s", {"duration": 4.3, "sampling_frequency": 2000}, 300, 10_000),
    "high_mass": ("high_mass", {"chirp_mass": 70.0, "sampling_frequency": 1024}, 200, 2000),
    "16s": ("16s", LONG | {"duration": 16, "chirp_mass": 6.0}, 60, 400),
    "32s": ("32s", LONG | {"duration": 32, "chirp_mass": 4.0}, 40, 200),
    "64s": ("64s", LONG | {"duration": 64, "chirp_mass": 2.6}, 30, 120),
    "128s": ("128s", LONG | {"duration": 128, "chirp_mass": 1.6}, 30, 100),
    "128s_fence": ("128s", LONG | {"duration": 128, "chirp_mass": 2.5} | BEHIND_THE_FENCE, 30, 10),
    "10Hz": ("4s", {"duration": 16, "minimum_frequency": 10, "chirp_mass": 20.0}, 60, 400),
    "ET": (
        "4s",
        {"duration": 16, "minimum_frequency": 10, "names": ["ET"], "chirp_mass": 20.0},
        60,
        400,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_an_injection_at_snr_30(case):
    name, data, near, far = CASES[case]
    ifos, injection = make_data(**data)
    priors = make_priors(name)
    if "minimum_frequency" in data:
        priors["chirp_mass"] = Uniform(16, 45)
    basis = None if "minimum_frequency" in data else name
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, basis=basis)
    measure(ours, priors, injection, near, far)


@pytest.mark.parametrize(("name", "prior", "snr"), [("GW150914", "4s", 23), ("GW151226", "8s", 10)])
def test_a_real_event(name, prior, snr):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "real_events.py"))
    ifos, event = example["load_data"](name, data_folder()), example["EVENTS"][name]
    priors = make_priors(prior, event.trigger)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    # The search for the peak starts from the published chirp mass.
    narrow = make_priors(prior, event.trigger, chirp_mass=Uniform(*event.published["chirp_mass"]))
    points, found = checks._check_points(ours._evaluator, draw_priors(narrow, 400_000, 1))
    assert found > snr
    peak = rows(points)[0]
    mass_1, mass_2 = peak.pop("mass_1"), peak.pop("mass_2")
    peak |= {"chirp_mass": (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2}
    peak |= {"mass_ratio": mass_2 / mass_1, "phase": peak["phase"] % (2 * np.pi)}
    measure(ours, priors, peak, 300, 10_000)
