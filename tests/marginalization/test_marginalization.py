"""Each marginalisation, against brute-force integration of bilby's unmarginalised likelihood."""

import functools
import itertools

import bilby
import numpy as np
import pytest
from bilby.core.prior import Gaussian, LogUniform, PowerLaw, Sine, Triangular, Uniform
from scipy import stats
from scipy.special import i0e, logsumexp
from support import (
    BEHIND_THE_FENCE,
    TRIGGER,
    full_likelihood,
    make_data,
    make_generator,
    make_priors,
    prior_draws,
)

from bilby_roq_pv2 import PrecessingROQLikelihood
from bilby_roq_pv2.compiler.memory import Arena
from bilby_roq_pv2.marginalization.distance import make_margins, marginalise_each
from bilby_roq_pv2.priors.marginalized import distance_table

TIME = Uniform(TRIGGER + 0.005, TRIGGER + 0.025)
DISTANCE = PowerLaw(2, 100, 5000)
SWITCHES = ("time_marginalization", "distance_marginalization", "phase_marginalization")


def inner_products(full, point, time_name, times):
    """bilby's (d|h) at each time, as Σ conj(d) h, and its (h|h)."""
    strain = full.waveform_generator.frequency_domain_strain(point)
    d_inner_h, h_inner_h = np.zeros(len(times), complex), 0
    for row, time in enumerate(times):
        moved = point | {time_name: time}
        moved |= full.get_sky_frame_parameters(moved)
        snrs = [full.calculate_snrs(strain, ifo, parameters=moved) for ifo in full.interferometers]
        d_inner_h[row] = sum(one.d_inner_h for one in snrs).conjugate()
        h_inner_h = sum(one.optimal_snr_squared for one in snrs)
    return d_inner_h, h_inner_h


def midpoints(prior, count):
    edges = np.linspace(prior.minimum, prior.maximum, count + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    return edges, centres, prior.prob(centres) * (prior.maximum - prior.minimum) / count


def brute_force(full, point, switches, time_prior=TIME, time_name="geocent_time", products=None):
    """ln of the integral, and for each marginalised parameter its cells' edges and masses."""
    axes = []
    priors = {
        time_name: time_prior,
        "luminosity_distance": DISTANCE,
        "phase": Uniform(0, 2 * np.pi),
    }
    for is_on, name, count in zip(switches, priors, (640, 980, 400), strict=True):
        axes.append(
            midpoints(priors[name], count) if is_on else (None, np.array([point[name]]), [1])
        )
    d_inner_h, h_inner_h = products or inner_products(full, point, time_name, axes[0][1])
    nearer = point["luminosity_distance"] / axes[1][1][:, None]
    turn = np.exp(2j * (axes[2][1] - point["phase"]))
    # Times at which even the best distance and phase are hopeless add nothing.
    size = np.abs(d_inner_h) if switches[2] else d_inner_h.real
    peaks = (size * nearer - h_inner_h * nearer**2 / 2).max(axis=0)
    offset, masses = peaks.max(), [np.zeros(len(axis[1])) for axis in axes]
    for row in np.flatnonzero(peaks > offset - 30):
        levels = (d_inner_h[row] * turn).real * nearer - h_inner_h * nearer**2 / 2
        mass = np.exp(levels - offset) * np.outer(axes[1][2], axes[2][2]) * axes[0][2][row]
        masses[0][row] = mass.sum()
        masses[1] += mass.sum(axis=1)
        masses[2] += mass.sum(axis=0)
    marginals = {
        name: (axis[0], mass)
        for name, axis, mass in zip(priors, axes, masses, strict=True)
        if axis[0] is not None
    }
    return offset + np.log(masses[0].sum()), marginals


@functools.cache
def case(name):
    """Data, a point, and bilby's inner products over the time prior."""
    changes = BEHIND_THE_FENCE if name == "fence" else {}
    snr = {"loud": 30, "fence": 14, "faint": 6}[name]
    ifos, injection = make_data(["H1", "L1"], sampling_frequency=1024, snr=snr, **changes)
    full = full_likelihood(ifos)
    return (
        ifos,
        injection,
        full,
        inner_products(full, injection, "geocent_time", midpoints(TIME, 640)[1]),
    )


@pytest.mark.parametrize("name", ["loud", "fence", "faint"])
@pytest.mark.parametrize("switches", list(itertools.product([False, True], repeat=3)), ids=str)
def test_every_combination(name, switches):
    ifos, injection, full, products = case(name)
    priors = make_priors(
        geocent_time=TIME, luminosity_distance=DISTANCE, chirp_mass=Uniform(16, 18)
    )
    options = dict(zip(SWITCHES, switches, strict=True))
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    expected, marginals = brute_force(full, injection, switches, products=switches[0] and products)
    fixed = {
        key: priors[key].peak if hasattr(priors[key], "peak") else priors[key] for key in marginals
    }
    point = injection | fixed
    print(f"error {ours.log_likelihood_ratio(point) - expected:.1e}")
    assert ours.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.02)
    assert set(ours.marginalized_parameters) == set(marginals)
    assert ("time_jitter" in priors) == switches[0]

    many = point | {"psi": np.full(600, point["psi"])}
    drawn = ours.draw_marginalized_batch(many, np.random.default_rng(4))
    assert drawn.keys() == marginals.keys()
    for key, (edges, masses) in marginals.items():
        cumulative = np.concatenate([[0], np.cumsum(masses)]) / masses.sum()
        p_value = stats.kstest(np.interp(drawn[key], edges, cumulative), "uniform").pvalue
        print(f"KS {key} {p_value:.3f}")
        assert p_value > 1e-3


def test_far_from_the_peak_and_for_each_detector():
    ifos, injection, full, _ = case("loud")
    priors = make_priors(geocent_time=TIME, luminosity_distance=DISTANCE)
    points = prior_draws(priors, 2, injection["luminosity_distance"])
    options = dict.fromkeys(SWITCHES, True)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), priors=priors, **options)
    for point in points:
        expected, _ = brute_force(full, point, (True, True, True))
        assert ours.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.02)
    alone = full_likelihood(bilby.gw.detector.InterferometerList(ifos[1:]))
    found = ours.compute_per_detector_log_likelihood(dict(injection))["L1_log_likelihood"]
    assert found == pytest.approx(brute_force(alone, injection, (True, True, True))[0], abs=0.02)


@pytest.mark.parametrize(
    "prior",
    [
        Uniform(TRIGGER + 0.0131, TRIGGER + 0.016),  # the peak is just outside
        bilby.core.prior.TruncatedGaussian(
            TRIGGER + 0.0128, 2e-4, TRIGGER + 0.011, TRIGGER + 0.015
        ),
    ],
    ids=["edge", "narrow"],
)
def test_other_time_priors(prior):
    ifos, injection, full, _ = case("loud")
    priors = make_priors(geocent_time=prior)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), True, priors=priors)
    expected, _ = brute_force(full, injection, (True, False, False), prior)
    assert ours.log_likelihood_ratio(injection) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("frame", ["sky", "H1L1"])
def test_time_at_a_detector(frame):
    ifos, injection, _, _ = case("loud")
    arrival = injection["geocent_time"] + ifos[0].time_delay_from_geocenter(
        injection["ra"], injection["dec"], injection["geocent_time"]
    )
    prior = Uniform(arrival - 0.008, arrival + 0.012)
    priors = make_priors(geocent_time=None, H1_time=prior, luminosity_distance=DISTANCE)
    point = {key: value for key, value in injection.items() if key != "geocent_time"}
    options = {"reference_frame": frame, "time_reference": "H1"}
    full = full_likelihood(ifos, **options)
    if frame != "sky":
        del priors["ra"], priors["dec"], point["ra"], point["dec"]
        priors |= {"zenith": Sine(), "azimuth": Uniform(0, 2 * np.pi)}
        rng = np.random.default_rng(0)
        places = {
            "zenith": np.arccos(rng.uniform(-1, 1, 3000)),
            "azimuth": rng.uniform(0, 6.3, 3000),
        }
    ours = PrecessingROQLikelihood(
        ifos, make_generator(ifos), True, True, True, False, priors, **options
    )
    point["H1_time"] = priors["H1_time"]
    if frame != "sky":
        best = np.argmax(ours.log_likelihood_ratio_batch(point | places))
        point |= {key: values[best] for key, values in places.items()}
    expected, _ = brute_force(full, point, (True, True, True), prior, "H1_time")
    assert expected > 300
    assert ours.log_likelihood_ratio(point) == pytest.approx(expected, abs=0.02)
    drawn = ours.generate_posterior_sample_from_marginalized_likelihood(dict(point))
    assert drawn["H1_time"] == pytest.approx(arrival, abs=2e-3)


@pytest.mark.parametrize(
    "prior",
    [
        PowerLaw(2, 1, 10_000),
        Uniform(0, 3000),
        LogUniform(10, 5000),
        Gaussian(500, 20),
        Triangular(400, 100, 2000),
        bilby.gw.prior.UniformSourceFrame(10, 10_000, name="luminosity_distance"),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.parametrize("phase", [False, True])
def test_distance_priors_at_every_snr(prior, phase):
    table, arena = distance_table(prior), Arena()
    margins = make_margins(phase, table, arena)
    rng = np.random.default_rng(5)
    z, snr = rng.uniform(-3, 40, 120), 10 ** rng.uniform(-1, 2.3, 120)
    z[:60] = rng.uniform(-3, 9, 60)
    found = marginalise_each(margins, (z * snr).astype(complex), snr**2, np.full(120, 500.0))
    edges = np.geomspace(max(table.distances[0], 0.01), table.distances[-1], 100_001)
    distances = (edges[1:] + edges[:-1]) / 2
    with np.errstate(divide="ignore"):
        log_masses = np.log(prior.prob(distances)) + np.log(np.diff(edges))
    for one_z, one_snr, value in zip(z, snr, found, strict=True):
        x = one_snr * 500 / distances
        levels = np.log(i0e(one_z * x)) + abs(one_z) * x if phase else one_z * x
        expected = logsumexp(levels - x**2 / 2 + log_masses)
        assert value == pytest.approx(expected, abs=0.005, rel=1e-4 * (expected < 0))


def test_the_distance_table_goes_to_the_cache_not_the_working_folder(tmp_path, monkeypatch):
    ifos, *_ = case("faint")
    monkeypatch.chdir(tmp_path)
    redshift = bilby.gw.prior.UniformComovingVolume(0.01, 0.5, name="redshift")
    priors = make_priors(luminosity_distance=None, redshift=redshift)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), False, True, priors=priors)
    assert "prior_array" in np.load(ours.cached_lookup_table_filename)
    assert "redshift" not in priors and isinstance(priors["luminosity_distance"], float)
    assert not list(tmp_path.iterdir())


def test_single_draws_and_delta_phase():
    ifos, injection, _, _ = case("loud")
    priors = make_priors(luminosity_distance=DISTANCE)
    ours = PrecessingROQLikelihood(ifos, make_generator(ifos), False, True, True, priors=priors)
    distance = ours.generate_distance_sample_from_marginalized_likelihood(parameters=injection)
    assert distance == pytest.approx(injection["luminosity_distance"], rel=0.2)
    point = injection | {"phase": 0.0, "delta_phase": 2.2}
    (phase,) = ours.draw_marginalized_batch(point, np.random.default_rng(0))["phase"]
    assert phase % np.pi == pytest.approx(injection["phase"], abs=0.1)
