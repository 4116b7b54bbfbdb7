"""The compiled chain against the prior itself, and against bilby's ``acceptance-walk``."""

import types

import numpy as np
import pytest
from bilby.core import prior as core
from bilby.core.utils import random
from bilby.gw import prior as gw
from sampler import toys
from scipy import stats

from bilby_roq_pv2.priors.compiled import compile_priors
from bilby_roq_pv2.priors.transform import rescale_rows
from bilby_roq_pv2.sampler.chain import ACCEPTED, CALLS
from bilby_roq_pv2.sampler.nested import EnsembleWalkSampler
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.walker import Walker


def walker_for(likelihood, priors, workers=1):
    names = priors.non_fixed_keys
    return Walker(
        Problem(likelihood, compile_priors(priors, names, {}), tuple(names), 0.0), workers
    )


def constrained_priors():
    return gw.BBHPriorDict(
        {
            "chirp_mass": gw.UniformInComponentsChirpMass(10, 40),
            "mass_ratio": gw.UniformInComponentsMassRatio(0.125, 1),
            "mass_1": core.Constraint(5, 45),
            "mass_2": core.Constraint(12, 45),
            "tilt_1": core.Sine(),
            "dec": core.Cosine(),
            "ra": core.Uniform(0, 2 * np.pi, boundary="periodic"),
            "recalib_H1_phase_0": core.Gaussian(0.01, 0.05, boundary="reflective"),
        }
    )


def smallest_p_value_against_the_prior(steps):
    """Every chain leaves from one point, so only the walk can spread them over the prior."""
    priors, rng = constrained_priors(), np.random.default_rng(2)
    walker = walker_for(toys.Gaussian(), priors)
    live = walker.first_points(500, 1.0, rng)[0]
    ends = walker.walk(live, np.zeros(4000, dtype=int), -1.0, steps, rng)
    assert walker.tallies["compiled_chains"] == 4000
    assert 0 < walker.tallies["roq"] < ends.tallies[:, CALLS].sum()  # constraints spare calls
    random.seed(3)
    expected, values = priors.sample(20_000), ends.values[ends.log_likelihoods == 0]
    found = dict(zip(priors.non_fixed_keys, values.T, strict=True))
    assert priors.evaluate_constraints(found).all()
    expected, found = priors.conversion_function(expected), priors.conversion_function(found)
    return min(stats.ks_2samp(found[name], expected[name]).pvalue for name in priors)


def test_a_constant_likelihood_returns_the_constrained_prior():
    assert smallest_p_value_against_the_prior(steps=400) > 0.002


def test_that_test_fails_for_chains_that_are_too_short():
    assert smallest_p_value_against_the_prior(steps=6) < 1e-6


@pytest.mark.parametrize(
    ("boundary", "nlive"), [(None, 300), ("periodic", 300), ("reflective", 300), (None, 5)]
)
def test_chains_move_as_bilbys_do(boundary, nlive):
    priors = core.PriorDict({k: core.Uniform(0, 1, boundary=boundary) for k in "xyz"})
    likelihood, rng = toys.Gaussian(x=(0.1, 0.3), y=(0.8, 0.4)), np.random.default_rng(4)
    walker, threshold, steps = walker_for(likelihood, priors), -1.0, 12
    live = walker.draw(nlive, threshold, rng).units
    ours = walker.walk(live, np.zeros(20_000, dtype=int), threshold, steps, rng)

    options = {"walks": steps, "periodic": None, "reflective": None, boundary: [0, 1, 2]}
    arguments = types.SimpleNamespace(
        u=live[0],
        loglstar=threshold,
        live_points=live,
        prior_transform=lambda u: u,
        loglikelihood=lambda v: likelihood.log_likelihood_ratio(dict(zip("xyz", v, strict=True))),
        rseed=rng,
        kwargs=options,
    )
    theirs = [EnsembleWalkSampler.sample(arguments) for _ in range(1200)]
    accepted = np.array([chain.tuning_info["accept"] for chain in theirs])
    calls = np.array([chain.ncalls for chain in theirs])
    moved = ours.tallies[:, ACCEPTED] > 0
    for mine, bilbys in [
        (ours.tallies[:, ACCEPTED], accepted),
        (ours.tallies[moved, CALLS], calls[accepted > 0]),
    ]:
        assert abs(mine.mean() - bilbys.mean()) <= 3.5 * bilbys.std() / np.sqrt(len(bilbys))
    ends = np.array([chain.u for chain in theirs])[accepted > 0]
    assert stats.ks_2samp(ours.units[moved], ends).pvalue.min() > 0.002


def test_an_end_is_reproducible_bit_for_bit_on_any_number_of_threads():
    priors = constrained_priors()
    likelihood = toys.Gaussian(dec=(0.2, 0.5), chirp_mass=(20, 5))
    runs = []
    for workers in (1, 3):
        walker, rng = walker_for(likelihood, priors, workers), np.random.default_rng(6)
        live = walker.first_points(100, 1.0, rng)[0]
        runs.append(walker.walk(live, np.arange(100), -1e3, 2000, rng))
        walker.close()
    for one, three in zip(*runs, strict=True):
        np.testing.assert_array_equal(one, three)
    np.testing.assert_array_equal(
        rescale_rows(walker.problem.prior, runs[0].units)[0], runs[0].values
    )


def test_a_chain_that_cannot_move_does_not_return_its_start():
    walker, rng = walker_for(toys.Gaussian(**toys.PEAKS), toys.box()), np.random.default_rng(7)
    ends = walker.walk(rng.random((50, 3)), np.arange(50), 1.0, 20, rng)
    assert np.all(ends.log_likelihoods == -np.inf)
    assert not ends.tallies[:, ACCEPTED].any()
