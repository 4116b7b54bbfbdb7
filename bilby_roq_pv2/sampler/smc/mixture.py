"""A mixture of normal distributions, fitted by expectation-maximisation.

Points are rows, and each component has a lane. The steps are compiled, since two threads that make
many short calls of numpy spend their time passing Python's lock to each other.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, largest, load, store, total, where
from bilby_roq_pv2.compiler.maths import exponential
from bilby_roq_pv2.priors.transform import Floats

_STEPS = 6
# A component's covariance is pulled towards the pooled one as if by so many points.
_PULL = 100
# Components with fewer points than these are dropped: before the fit, and during it.
_FEWEST_TO_START, _FEWEST_TO_STAY = 30, 5
_BLUR, _THINNEST = 2.0, 1e-8


class Mixture(NamedTuple):
    """Each component's share, centre, Cholesky factor, and its share over its volume."""

    shares: Floats
    centres: Floats
    roots: Floats
    peaks: Floats
    #: (monomial, `LANES`): squared distances from the centres, in 1, each x_i and x_i x_j, i ≤ j.
    forms: Floats


@inline
def squared_distances(forms: Floats, point: Floats, size: int) -> Real:
    """From each centre, in the first ``size`` dimensions of a point."""
    distances, row = load(forms, 0), 1 + size
    for i in range(size):
        factor = load(forms, LANES * (1 + i))
        for step in range(size - i):
            factor += load(forms, LANES * (row + step)) * point[np.uint64(i + step)]
        distances, row = distances + factor * point[i], row + size - i
    return distances


@kernel
def memberships_of(points: Floats, size: int, peaks: Floats, forms: Floats) -> Floats:
    """(point, `LANES`): the probability that its first ``size`` values came from each component."""
    log_peaks, memberships = np.empty(LANES), np.empty((len(points), LANES))
    for k in range(LANES):
        log_peaks[k] = math.log(peaks[k]) if k < len(peaks) else -math.inf
    for row in range(len(points)):
        logs = load(log_peaks, 0) - squared_distances(forms, points[row], size) * 0.5
        logs -= largest(logs)
        parts = exponential(where(logs > -60, logs, -60))
        store(memberships, LANES * row, parts / total(parts))
    return memberships


def fit_mixture(
    points: Floats, weights: Floats, memberships: Floats, count: int, rng: np.random.Generator
) -> Mixture:
    """Up to ``count`` components, starting from earlier memberships. The weights sum to 1."""
    effective = 1 / float(weights @ weights)
    is_large = weights @ memberships * effective > _FEWEST_TO_START
    groups = list(memberships.T[is_large]) or [np.ones(len(weights))]
    while len(groups) < count:
        sizes = np.square(np.array(groups) @ weights)
        chosen = groups.pop(rng.choice(len(groups), p=sizes / sizes.sum()))
        groups += _split(chosen, points, weights, rng)
    memberships = np.zeros((len(weights), LANES))
    memberships[:, : len(groups)] = np.transpose(groups)
    return Mixture(*_iterate(points, weights, memberships, effective, _STEPS if count > 1 else 1))


def _split(
    group: Floats, points: Floats, weights: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Two halves of a component, parted about where it is most skewed."""
    own, size = group * weights / (group @ weights), points.shape[1]
    centred = points - own @ points
    root = np.linalg.cholesky((centred.T * own) @ centred + 1e-9 * np.eye(size))
    white = centred @ np.linalg.inv(root).T
    skew = (own * np.minimum(np.einsum("ij,ij->i", white, white), 40)) @ white
    side = white @ (skew + 0.1 * rng.normal(size=size)) > 0
    return [group * side, group * ~side]


@kernel
def _iterate(
    points: Floats, weights: Floats, memberships: Floats, effective: float, steps: int
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The fields of a `Mixture`."""
    for step in range(steps):
        shares, centres, covariances = _components(
            _moments(points, weights, memberships), points.shape[1], _FEWEST_TO_STAY / effective
        )
        roots = _pulled_roots(shares, covariances, effective)
        peaks, forms = _densities(shares, centres, roots)
        if step < steps - 1:
            memberships = memberships_of(points, points.shape[1], peaks, forms)
    return shares, centres, roots, peaks, forms


@routine
def _moments(points: Floats, weights: Floats, memberships: Floats) -> Floats:
    """Each component's sums of the monomials of `Mixture.forms`."""
    size = points.shape[1]
    sums = np.zeros((1 + size + size * (size + 1) // 2, LANES))
    for row in range(len(points)):
        weight, place = load(memberships, LANES * row) * weights[row], LANES * (1 + size)
        store(sums, 0, load(sums, 0) + weight)
        for i in range(size):
            part = weight * points[row, i]
            store(sums, LANES * (1 + i), load(sums, LANES * (1 + i)) + part)
            for j in range(np.uint64(i), np.uint64(size)):
                store(sums, place, load(sums, place) + part * points[row, j])
                place += LANES
    return sums


@routine
def _components(sums: Floats, size: int, least_share: float) -> tuple[Floats, Floats, Floats]:
    """The shares, centres and covariances of those that are large enough."""
    shares, centres = np.empty(LANES), np.empty((LANES, size))
    covariances, count, whole = np.empty((LANES, size, size)), 0, 0.0
    for k in range(LANES):
        share, place = sums[0, k], 1 + size
        if share < min(least_share, largest(load(sums, 0))):
            continue
        for i in range(size):
            centres[count, i] = sums[1 + i, k] / share
        for i in range(size):
            for j in range(i, size):
                covariance = sums[place, k] / share - centres[count, i] * centres[count, j]
                covariances[count, i, j] = covariances[count, j, i] = covariance
                place += 1
        shares[count], count, whole = share, count + 1, whole + share
    for k in range(count):
        shares[k] /= whole
    return shares[:count], centres[:count], covariances[:count]


@routine
def _pulled_roots(shares: Floats, covariances: Floats, effective: float) -> Floats:
    """Part of the way to the pooled covariance, but not so far that a thin ridge is blurred."""
    size, roots = covariances.shape[1], np.empty(covariances.shape)
    pooled = np.zeros((size, size))
    for k, i, j in np.ndindex(covariances.shape):
        pooled[i, j] += shares[k] * (covariances[k, i, j] + 1e-9 * (i == j))
    root = np.linalg.cholesky(pooled)
    inverse = inverse_of_root(root)
    for k in range(len(shares)):
        pull = _PULL / (_PULL + shares[k] * effective)
        variances, directions = np.linalg.eigh(inverse @ covariances[k] @ inverse.T)
        axes = root @ directions
        for i, j in np.ndindex(axes.shape):
            own = max(variances[j], _THINNEST)
            axes[i, j] *= math.sqrt(min((1 - pull) * own + pull, own / (1 - pull) ** _BLUR))
        covariance = axes @ axes.T
        for i in range(size):  # rounding would spoil the factor of a few points' covariance
            covariance[i, i] *= 1 + 1e-12
        pulled = np.linalg.cholesky(covariance)
        for i, j in np.ndindex(axes.shape):
            roots[k, i, j] = pulled[i, j]
    return roots


@routine
def inverse_of_root(root: NDArray[np.floating]) -> Floats:
    """Of a lower triangular matrix."""
    inverse = np.zeros(root.shape)
    for j in range(len(root)):
        for i in range(j, len(root)):
            rest = 1.0 * (i == j)
            for m in range(j, i):
                rest -= root[i, m] * inverse[m, j]
            inverse[i, j] = rest / root[i, i]
    return inverse


@routine
def _densities(shares: Floats, centres: Floats, roots: Floats) -> tuple[Floats, Floats]:
    """`Mixture.peaks` and `Mixture.forms`."""
    size, peaks = centres.shape[1], shares.copy()
    forms = np.zeros((1 + size + size * (size + 1) // 2, LANES))
    for k in range(len(shares)):
        inverse, place = inverse_of_root(roots[k]), 1 + size
        precision = inverse.T @ inverse
        for i in range(size):
            peaks[k] *= inverse[i, i]
            for j in range(size):
                forms[0, k] += centres[k, i] * precision[i, j] * centres[k, j]
                forms[1 + i, k] -= 2 * precision[i, j] * centres[k, j]
            for j in range(i, size):
                forms[place, k] = precision[i, j] * (1 + (j > i))
                place += 1
    return peaks, forms
