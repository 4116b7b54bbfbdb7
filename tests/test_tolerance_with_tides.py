"""The tolerance with tides and at very unequal masses: the figures of docs/evidence.md."""

import runpy
from pathlib import Path

import bilby
import numpy as np
import pytest
from bilby.core.prior import PowerLaw, Uniform
from scipy.signal import ZoomFFT
from scipy.special import i0e, logsumexp
from support import (
    add_calibration,
    full_likelihood,
    lal_case,
    near_peak,
    prior_draws,
    write_gw170817,
)

from bilby_roq_pv2 import PrecessingROQLikelihood

pytestmark = pytest.mark.slow

FIRST, SECOND = "IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"
STARS = {"a_1": Uniform(0, 0.89), "a_2": Uniform(0, 0.89)}
UNEQUAL = {"mass_ratio": Uniform(0.06, 1), "a_1": Uniform(0, 0.99), "a_2": Uniform(0, 0.99)}
#: The waveform, the duration, the prior's chirp masses, and the signal.
CASES = {
    "64s": (FIRST, 64, (2.4, 2.6), {"chirp_mass": 2.45}),
    "128s": (SECOND, 128, (1.485, 1.49), {"chirp_mass": 1.487}),
    "256s": (SECOND, 256, (1.19, 1.21), {"chirp_mass": 1.2}),
    "256s_lightest": (FIRST, 256, (0.92, 0.94), {"chirp_mass": 0.93}),
    # These tapers start at 63 Hz and at 166 Hz.
    "64s_taper": (SECOND, 64, (3.8, 4), {"chirp_mass": 3.9, "mass_ratio": 0.125, "lambda_1": 5e3}),
    "128s_taper": (
        FIRST,
        128,
        (1.45, 1.47),
        {"chirp_mass": 1.46, "mass_ratio": 0.125, "lambda_1": 5e3},
    ),
    "16s_unequal": ("IMRPhenomPv2", 16, (8.6, 8.8), {"chirp_mass": 8.7, "mass_ratio": 0.06}),
    "64s_unequal": ("IMRPhenomPv2", 64, (2.9, 3.1), {"chirp_mass": 3.0, "mass_ratio": 0.07}),
    "128s_unequal": ("IMRPhenomPv2", 128, (1.49, 1.51), {"chirp_mass": 1.5, "mass_ratio": 0.08}),
}
MARGINALISED = dict.fromkeys(
    ("time_marginalization", "distance_marginalization", "phase_marginalization"), True
)
HALF_WINDOW, TIMES = 0.01, 1000  # s, and the steps in it


def by_brute_force(full, points, time_prior, distance_prior):
    """bilby's lnL at each point, and its integral over time, distance and phase."""
    ifos, plain, integrals = full.interferometers, [], []
    f, step = ifos.frequency_array, (time_prior.maximum - time_prior.minimum) / TIMES
    shifts = ZoomFFT(len(f), [step / 2, step * (TIMES + 0.5)], TIMES, fs=ifos.duration)
    distances = np.linspace(distance_prior.minimum, distance_prior.maximum, 3001)
    distances, masses = (distances[1:] + distances[:-1]) / 2, np.diff(distance_prior.cdf(distances))
    for point in points:
        plain.append(full.log_likelihood_ratio(dict(point)))
        first = point | {"geocent_time": time_prior.minimum}
        strain = full.waveform_generator.frequency_domain_strain(dict(point))  # from its cache
        signals = [ifo.get_detector_response(strain, first) for ifo in ifos]
        pairs = list(zip(ifos, signals, strict=True))
        norm = sum(ifo.optimal_snr_squared(h).real for ifo, h in pairs)
        terms = sum(
            ifo.frequency_domain_strain.conj() * h / ifo.power_spectral_density_array
            for ifo, h in pairs
        )
        nearer = point["luminosity_distance"] / distances
        overlaps = np.outer(4 / ifos.duration * np.abs(shifts(terms)), nearer)
        levels = np.log(i0e(overlaps)) + overlaps - norm * nearer**2 / 2
        integrals.append(logsumexp(levels, b=masses / TIMES))
    return np.array(plain), np.array(integrals)


def measure(ifos, generator, priors, peak, near, far):
    """Each of them: plain, and with time, distance and phase marginalised."""
    ours = PrecessingROQLikelihood(ifos, generator, priors=priors)
    draws = prior_draws(priors, far, peak["luminosity_distance"])
    points = near_peak(ours, priors, draws[0] | peak, near) + draws
    time, distance = peak["geocent_time"], peak["luminosity_distance"]
    narrow = {
        "geocent_time": Uniform(time - HALF_WINDOW, time + HALF_WINDOW),
        "luminosity_distance": PowerLaw(2, distance / 4, 4 * distance),
    }
    wanted = by_brute_force(full_likelihood(ifos, generator), points, *narrow.values())
    others = priors.copy()
    others.update(narrow)
    marginalised = PrecessingROQLikelihood(ifos, generator, priors=others, **MARGINALISED)
    fixed = {name: getattr(others[name], "peak", others[name]) for name in (*narrow, "phase")}
    for kind, likelihood, changes, expected in zip(
        ("plain", "marginalised"), (ours, marginalised), ({}, fixed), wanted, strict=True
    ):
        before = likelihood.counts["roq"]
        found = np.array([likelihood.log_likelihood_ratio(point | changes) for point in points])
        errors = np.abs(found - expected)
        shares = errors / (0.01 + 1e-4 * (expected.max() - expected))
        on_basis = likelihood.counts["roq"] - before
        print(
            f"RESULT {kind}, basis {likelihood.weights.basis_name}, best lnL {expected.max():.0f}: "
            f"{near} near the peak, largest error {errors[:near].max():.4f}; {far} prior draws, "
            f"share {shares[near:].max():.2f}; {on_basis} calls on the basis"
        )
        assert shares.max() <= 1 and on_basis > 0.7 * len(points)


@pytest.mark.parametrize("calibrated", [False, True], ids=["plain", "calibrated"])
@pytest.mark.parametrize("case", CASES)
def test_an_injection_at_snr_30(case, calibrated):
    waveform, duration, chirp_masses, signal = CASES[case]
    data = {"duration": duration, "sampling_frequency": 4096}
    ifos, generator, priors, injection = lal_case(waveform, "128s", None, signal, **data)
    del priors["mass_1"], priors["mass_2"]
    priors.update(
        (STARS if "Tidal" in waveform else UNEQUAL) | {"chirp_mass": Uniform(*chirp_masses)}
    )
    if calibrated:
        add_calibration(ifos, priors)
    measure(ifos, generator, priors, injection, 10, 20)


@pytest.mark.parametrize("calibrated", [False, True], ids=["plain", "calibrated"])
def test_gw170817(calibrated, tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "GW170817.py"))
    ifos, priors = example["load_data"](write_gw170817(tmp_path)), example["make_priors"]()
    generator = example["make_generator"]()
    generator.frequency_domain_source_model = bilby.gw.source.lal_binary_neutron_star
    peak = {
        **dict(chirp_mass=1.197577, mass_ratio=0.6909, lambda_1=266.0, lambda_2=266.0),
        **dict(a_1=0.01989, a_2=0.01989, tilt_1=0.0, tilt_2=0.0, phi_12=0.0, phi_jl=0.0),
        **dict(theta_jn=2.62, psi=0.0, ra=3.44616, dec=-0.408084, phase=0.746),
        **dict(geocent_time=1187008882.42765, luminosity_distance=39.9),
    }
    if calibrated:
        add_calibration(ifos, priors)
    assert (
        full_likelihood(ifos, generator).log_likelihood_ratio(
            peak | {k: 0.0 for k in priors if "recalib" in k}
        )
        > 520
    )
    measure(ifos, generator, priors, peak, 40, 100)
