"""The compiled normal distribution and χ², against scipy's."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from bilby_roq_pv2.compiler.jit import kernel
from bilby_roq_pv2.compiler.lanes import LANES, load, store
from bilby_roq_pv2.sampler.smc.normal import REACH, chi_squared, cumulative, fill_normal, quantile


@kernel
def _cumulative(x):
    found = np.empty(len(x))
    for start in range(0, len(x), LANES):
        store(found, start, cumulative(load(x, start)))
    return found


@kernel
def _quantile(p):
    found = np.empty(len(p))
    for start in range(0, len(p), LANES):
        store(found, start, quantile(load(p, start)))
    return found


@kernel
def _draws(count, size, degrees):
    stream, normals = np.ones(1, np.uint64), np.empty((count, size + 2 * LANES))
    squares = np.empty(count)
    for row in range(count):
        fill_normal(stream, normals[row], size + 1)
        squares[row] = chi_squared(stream, degrees, normals[row, size])
    return normals[:, :size], squares


def test_the_distribution_function_is_right_far_into_its_tail():
    x = np.linspace(-REACH, 40, 2000 * LANES)
    np.testing.assert_allclose(_cumulative(x), ndtr(x), rtol=1e-12)


def test_its_inverse_is_right_and_stays_within_its_reach():
    p = ndtr(np.linspace(-12.7, 8, 2000 * LANES))
    np.testing.assert_allclose(_quantile(p), ndtri(p), atol=1e-12)
    assert np.all(np.abs(_quantile(np.resize([0.0, 1.0], LANES))) < REACH)


@pytest.mark.parametrize(("size", "degrees"), [(15, 15), (16, 16), (35, 28)])
def test_the_draws_have_their_distributions_and_are_independent(size, degrees):
    normals, squares = _draws(50_000, size, degrees)
    assert stats.kstest(normals.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(squares, "chi2", (degrees,)).pvalue > 1e-3
    for columns in (normals, normals**2):
        correlations = np.corrcoef(columns.T, squares) - np.eye(size + 1)
        assert np.abs(correlations).max() < 4.5 / np.sqrt(len(squares))
