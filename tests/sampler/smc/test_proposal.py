"""A proposal's compiled map, its inverse in numpy, its density and its moves must all agree."""

import numpy as np
import pytest
from bilby.core import prior as core
from sampler import toys
from scipy import stats
from scipy.special import ndtr

from bilby_roq_pv2.priors.compiled import compile_priors
from bilby_roq_pv2.sampler.problem import Problem
from bilby_roq_pv2.sampler.smc.coordinates import choose_coordinates
from bilby_roq_pv2.sampler.smc.fitting import fit_proposal
from bilby_roq_pv2.sampler.smc.mover import Mover, Plan
from bilby_roq_pv2.sampler.smc.moves import ACCEPTED, MOVES
from bilby_roq_pv2.sampler.smc.path import POSTERIOR
from bilby_roq_pv2.sampler.workers import Workers

NAMES = ["chirp_mass", "mass_ratio", "phi_12", *(f"recalib_{index}" for index in range(12))]


@pytest.fixture(scope="module")
def fitted():
    """A proposal with a shear, a circle and calibration, for a constant likelihood."""
    priors = core.PriorDict({name: core.Uniform(1, 1 + 2 * np.pi) for name in NAMES})
    problem = Problem(toys.Gaussian(), compile_priors(priors, NAMES, {}), tuple(NAMES), 0.0)
    coordinates, rng = choose_coordinates(problem), np.random.default_rng(1)
    z = rng.normal(size=(len(NAMES), 20_000))
    z[0] = 0.9 * z[0] + 0.2 * z[1] ** 2
    z[3], z[4] = 0.95 * z[3] + 0.3 * z[1], 0.85 * z[4]
    cubes = ndtr(z).T
    cubes[:, 2] = (0.13 * z[2] + 0.05 * z[1] + rng.integers(2, size=len(cubes)) / 2) % 1
    proposal = fit_proposal(coordinates, cubes, np.full(len(cubes), 1 / len(cubes)), 4, None, rng)
    assert len(proposal.shears) == 1 and len(proposal.readings) >= 2
    return Workers(problem), proposal


def run_chains(fitted, steps):
    workers, proposal = fitted
    rng = np.random.default_rng(2)
    cubes = rng.random((20_000, len(NAMES)))
    mover, rows = Mover(workers, rng), np.column_stack([cubes, np.zeros(len(cubes))])
    plan = Plan(POSTERIOR, steps, draws=1, near_step=0.5, cycle=tuple(MOVES))
    return cubes, mover.run(proposal, plan, rows, 0.5)


def test_the_density_is_normalised_and_is_that_of_the_draws(fitted):
    cubes, trails = run_chains(fitted, steps=1)
    # The target is 1 all over the cube, so q is exp(−ratio).
    stayed = trails.tallies[:, ACCEPTED] == 0
    assert stayed.any() and np.array_equal(trails.cubes[stayed, 0], cubes[stayed])
    for values in (np.exp(-trails.ratios), np.exp(trails.drawn_ratios)):
        assert abs(values.mean() - 1) < 3 * stats.sem(values.ravel()) < 0.08


def test_the_moves_keep_a_target_that_the_proposal_does_not_match(fitted):
    cubes, trails = run_chains(fitted, steps=24)
    assert np.all(trails.tallies[:, ACCEPTED:].mean(axis=0) > 1)
    ends = trails.cubes[:, 0]
    assert np.mean(ends[:, 0] != cubes[:, 0]) > 0.99
    for column in (*ends.T, (ends[:, 0] + ends[:, 1]) % 1, (2 * ends[:, 2]) % 1):
        assert stats.kstest(column, "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(ends.T) - np.eye(len(NAMES))).max() < 0.03
