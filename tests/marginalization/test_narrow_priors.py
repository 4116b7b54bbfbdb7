"""Priors that are far narrower than their limits, against sums of the unmarginalised likelihood."""

import numpy as np
import pytest
from bilby.core.prior import Gaussian, Interped, LogNormal, TruncatedGaussian
from scipy.special import logsumexp
from support import make_data, make_generator, make_priors

from bilby_roq_pv2 import PrecessingROQLikelihood


def build(ifos, name=None, prior=None, kind=None, **options):
    priors = make_priors(**{name: prior} if name else {})
    options |= {f"{kind}_marginalization": True} if kind else {}
    return PrecessingROQLikelihood(
        ifos, make_generator(ifos), priors=priors, phase_marginalization=True, **options
    )


@pytest.fixture(scope="module")
def scene():
    ifos, injection = make_data(["H1", "L1"], sampling_frequency=1024, snr=25)
    return ifos, injection, build(ifos)


def compare(scene, name, prior, kind, grid, within=0.005, **options):
    ifos, injection, plain = scene
    ours = build(ifos, name, prior, kind, **options)
    with np.errstate(divide="ignore"):
        terms = plain.log_likelihood_ratio_batch(injection | {name: grid}) + np.log(
            prior.prob(grid)
        )
    wanted = logsumexp(terms) + np.log(grid[1] - grid[0])
    assert ours.log_likelihood_ratio(injection) == pytest.approx(wanted, abs=within)
    weights = np.exp(terms - logsumexp(terms))
    mean = weights @ (grid - grid[0])
    width = weights @ np.abs(grid - grid[0] - mean)  # a variance would feel a rare, far mode
    copies = injection | {"psi": np.full(300, injection["psi"])}
    drawn = ours.draw_marginalized_batch(copies, np.random.default_rng(1))[name] - grid[0]
    assert abs(drawn.mean() - mean) < 0.3 * width
    assert np.abs(drawn - mean).mean() == pytest.approx(width, rel=0.2)


@pytest.mark.parametrize(("place", "width"), [(3, 0.03), (0.4, 0.03), (1, 0.001), (3, 0.002)])
@pytest.mark.parametrize("shape", ["truncated", "unbounded", "log-normal"])
def test_a_host_galaxys_distance(scene, shape, place, width):
    distance = scene[1]["luminosity_distance"]
    middle = place * distance
    prior = {
        "truncated": TruncatedGaussian(middle, width * middle, 10, 20000),
        "unbounded": Gaussian(middle, width * middle),
        "log-normal": LogNormal(np.log(middle), width),
    }[shape]
    compare(scene, "luminosity_distance", prior, "distance", np.linspace(0.2, 4, 20001) * distance)


@pytest.mark.parametrize("width", [2e-5, 2e-4, 1e-3])
def test_a_narrow_time(scene, width):
    time = scene[1]["geocent_time"]
    prior = TruncatedGaussian(time + 2 * width, width, time - 0.1, time + 0.1)
    compare(scene, "geocent_time", prior, "time", time + np.arange(-6000, 10000) * 2.0**-19)


def test_a_time_prior_with_a_gap_at_the_peak(scene):
    time, offsets = scene[1]["geocent_time"], np.linspace(-0.01, 0.01, 2001)
    prior = Interped(time + offsets, 1.0 * (np.abs(offsets) > 0.0006))
    # A GPS time is rounded to 0.24 µs, which moves these edges enough to change lnL by 0.004.
    compare(scene, "geocent_time", prior, "time", time + np.arange(-5000, 5000) * 2.0**-19, 0.01)


@pytest.mark.parametrize(("snr", "precision"), [(100, "single"), (300, "double")])
def test_time_is_marginalised_for_loud_signals(snr, precision):
    ifos, injection = make_data(["H1", "L1"], sampling_frequency=1024, snr=snr)
    scene = ifos, injection, build(ifos, precision="double")
    grid = injection["geocent_time"] + np.arange(-1000, 1000) * 2.0**-20
    compare(scene, "geocent_time", make_priors()["geocent_time"], "time", grid, precision=precision)
