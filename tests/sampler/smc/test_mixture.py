"""The compiled fit of a mixture, and systematic resampling."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bilby_roq_pv2.sampler.smc import mixture, path


def test_two_normal_distributions_are_found_again():
    rng = np.random.default_rng(1)
    centres, roots = np.array([[0, 0, 0], [8, 2, -1]]), np.tril(rng.uniform(0.3, 1, (2, 3, 3)))
    which = (rng.random(40_000) < 0.25).astype(int)
    points = centres[which] + np.einsum("nij,nj->ni", roots[which], rng.normal(size=(40_000, 3)))
    weights = np.full(len(points), 1 / len(points))
    found = mixture.fit_mixture(points, weights, np.ones((len(points), 1)), 2, rng)
    order = found.shares.argsort()[::-1]
    np.testing.assert_allclose(found.shares[order], [0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(found.centres[order], centres, atol=0.04)
    np.testing.assert_allclose(found.roots[order], roots, atol=0.04)
    some = np.linspace(*centres, 50)
    parts = zip(found.shares, found.centres, found.roots, strict=True)
    densities = np.array([s * stats.multivariate_normal(c, r @ r.T).pdf(some) for s, c, r in parts])
    memberships = mixture.memberships_of(some, 3, found.peaks, found.forms)
    np.testing.assert_allclose(memberships[:, :2].T, densities / densities.sum(axis=0), atol=1e-9)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=1).filter(any),
    st.integers(1, 500),
    st.integers(0, 99),
)
def test_each_row_is_resampled_as_often_as_its_weight_says(weights, count, seed):
    rows, repeats = path.resample(np.array(weights), count, np.random.default_rng(seed))
    wanted = count * np.divide(weights, sum(weights))
    assert repeats.sum() == count and np.all(wanted[rows] > 0)
    assert np.all(np.abs(np.bincount(rows, repeats, len(weights)) - wanted) < 1 + 1e-9)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 14), st.integers(1, 4), st.integers(0, 99))
def test_copies_of_a_few_points_can_be_fitted(distinct, count, seed):
    rng = np.random.default_rng(seed)
    points = np.resize(rng.normal(size=(distinct, 11)), (400, 11))
    found = mixture.fit_mixture(points, np.full(400, 1 / 400), np.ones((400, 1)), count, rng)
    assert np.isfinite(found.forms).all() and np.all(found.peaks > 0)
