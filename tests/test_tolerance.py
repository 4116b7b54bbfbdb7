"""The figures of docs/evidence.md: ``pytest -m slow -rP tests/test_tolerance.py``."""

import copy
import runpy
import time
from pathlib import Path

import numpy as np
import pytest
from bilby.core.prior import Uniform
from support import (
    BEHIND_THE_FENCE,
    data_folder,
    full_likelihood,
    lal_case,
    make_data,
    make_generator,
    make_priors,
    near_peak,
    prior_draws,
    rows,
)

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.adapter.best_fit import climb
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

    def matched_snr(samples):
        d_inner_h, h_inner_h = (one.sum(axis=1) for one in ours.inner_products_batch(samples))
        return np.abs(d_inner_h) / np.sqrt(h_inner_h)

    peak = rows(climb(draw_priors(narrow, 400_000, 1), matched_snr, 8000, 0))[0]
    assert matched_snr(peak)[0] > snr
    d_inner_h, h_inner_h = (one.sum() for one in ours.inner_products_batch(peak))
    peak["luminosity_distance"] *= h_inner_h / abs(d_inner_h)
    peak["phase"] = (peak["phase"] + np.angle(d_inner_h) / 2) % (2 * np.pi)
    measure(ours, priors, peak, 300, 10_000)


LAL_CASES = [
    *((name, duration) for name in ("XAS", "XP", "XHM", "XPHM", "D") for duration in (4, 16)),
    ("D_NRTidalv2", 128),
]
CHIRP_MASSES = {4: 17.0, 16: 7.0, 32: 4.5, 128: 1.5}


def lal_shares(name, duration, near, far, arguments=None):
    """The errors as shares of the tolerance, and in lnL: near the peak, then on prior draws."""
    ifos, generator, priors, injection = lal_case(
        f"IMRPhenom{name}",
        f"{duration}s",
        arguments,
        {"chirp_mass": CHIRP_MASSES[duration]},
        duration=duration,
        sampling_frequency=2048 if duration == 4 else 4096,
    )
    through_lal = copy.copy(generator)
    through_lal.waveform_arguments = generator.waveform_arguments | {"backend": "lal"}
    ours = PrecessingROQLikelihood(ifos, through_lal, priors=priors)
    full = full_likelihood(ifos, generator)
    points = near_peak(ours, priors, injection, near, steps=10)
    points += prior_draws(priors, far, injection["luminosity_distance"])
    found, wanted = (
        np.array([one.log_likelihood_ratio(dict(p)) for p in points]) for one in (ours, full)
    )
    errors = np.abs(found - wanted)
    shares = errors / (0.01 + 1e-4 * (wanted.max() - wanted))
    print(
        f"{name} {arguments or ''} at {duration} s: ΔlnL median {np.median(errors[:near]):.2g} and "
        f"largest {errors[:near].max():.2g} on {near} points near the peak; "
        f"{np.median(errors[near:]):.2g} and {errors[near:].max():.2g} on {far} prior draws; "
        f"largest share {shares.max():.2g}, {np.mean(shares <= 1):.1%} within"
    )
    return shares


@pytest.mark.parametrize(("name", "duration"), LAL_CASES)
def test_lals_waveforms(name, duration):
    shares = lal_shares(name, duration, *((100, 300) if duration < 128 else (50, 100)))
    # With higher modes, LAL's own rounding passes the tolerance at a few draws.
    assert np.mean(shares <= 1) >= (0.99 if name.endswith("HM") else 1)


@pytest.mark.parametrize(
    ("name", "duration", "arguments"),
    [
        *(
            ("XPHM", seconds, {"PhenomXPrecVersion": 320, "PhenomXPFinalSpinMod": 2})
            for seconds in (4, 16)
        ),
        ("XP_NRTidalv3", 128, None),
    ],
)
def test_lals_waveforms_that_depend_on_the_grid(name, duration, arguments):
    assert np.median(lal_shares(name, duration, 30, 60, arguments)) < 1


def timed(ours, points):
    start = time.process_time()
    for point in points * 10:
        ours.log_likelihood_ratio(point)
    print(f"{(time.process_time() - start) / len(points) * 1e5:.1f} µs a call near the peak")


@pytest.mark.parametrize("duration", [4, 32])
@pytest.mark.parametrize(("snr", "options"), [(100, {}), (300, {"precision": "double"})])
def test_a_loud_injection(duration, snr, options):
    ifos, injection = make_data(duration=duration, snr=snr, chirp_mass=CHIRP_MASSES[duration])
    priors = make_priors(f"{duration}s")
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    measure(ours, priors, injection, 100, 300)
    timed(ours, near_peak(ours, priors, injection, 100, 20))


@pytest.mark.parametrize("lowest", [10, 20])
@pytest.mark.parametrize("chirp_mass", [100, 200, 300, 450, 600, 800])
def test_a_heavy_injection(chirp_mass, lowest):
    data = {"duration": 8, "minimum_frequency": lowest, "chirp_mass": chirp_mass, "mass_ratio": 0.8}
    ifos, injection = make_data(**data)
    masses = {"chirp_mass": Uniform(80, 840), "mass_ratio": Uniform(0.7, 1)}
    priors = make_priors("high_mass", **masses, mass_1=None, mass_2=None)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors)
    measure(ours, priors, injection, 100, 300)
    timed(ours, near_peak(ours, priors, injection, 100, 20))
