"""A mixture of normal distributions, fitted by expectation-maximisation.

Points are columns. Both steps are one matrix product with the points' monomials.
"""

import functools
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.priors.transform import Floats

_STEPS = 6
# A component's covariance is pulled towards the pooled one as if by so many points.
_PULL = 100
# Components with fewer points than these are dropped: before the fit, and during it.
_FEWEST_TO_START, _FEWEST_TO_STAY = 30, 5
_BLUR, _THINNEST = 2.0, 1e-8
_upper = functools.cache(np.triu_indices)


class Mixture(NamedTuple):
    """The components' shares, centres and covariances."""

    shares: Floats
    centres: Floats
    covariances: Floats

    def forms(self) -> Floats:
        """The squared distance from each centre, as coefficients of `monomials`."""
        size = self.centres.shape[1]
        inverse = np.linalg.inv(self.covariances)
        linear = np.einsum("kij,kj->ki", inverse, self.centres)
        rows, columns = _upper(size)
        quadratic = (inverse * (2 - np.eye(size)))[:, rows, columns]
        return np.column_stack([np.sum(linear * self.centres, axis=1), -2 * linear, quadratic])

    def memberships(self, terms: Floats) -> Floats:
        """(component, point): the probability that it came from that one, given its monomials."""
        log_peaks = np.log(self.shares) - np.linalg.slogdet(self.covariances)[1] / 2
        forms = -0.5 * self.forms()
        forms[:, 0] += log_peaks
        logs = (forms @ terms).astype(np.float32)
        logs -= logs.max(axis=0)
        parts = np.exp(np.maximum(logs, -60, out=logs), out=logs)
        return parts / parts.sum(axis=0)


def monomials(points: Floats) -> Floats:
    """1, each x_i, and each x_i x_j with i ≤ j."""
    size, place = len(points), 1 + len(points)
    terms = np.empty((place + size * (size + 1) // 2, points.shape[1]))
    terms[0], terms[1:place] = 1, points
    for i in range(size):
        np.multiply(points[i], points[i:], out=terms[place : place + size - i])
        place += size - i
    return terms


def fit_mixture(
    points: Floats, weights: Floats, memberships: Floats, count: int, rng: np.random.Generator
) -> Mixture:
    """Up to ``count`` components, starting from earlier memberships. The weights sum to 1."""
    terms, effective = monomials(points), 1 / np.sum(weights**2)
    groups = list(memberships[memberships @ weights * effective > _FEWEST_TO_START])
    groups = groups or [np.ones(len(weights))]
    while len(groups) < count:
        sizes = np.square(np.array(groups) @ weights)
        groups += _split(
            groups.pop(rng.choice(len(groups), p=sizes / sizes.sum())), points, weights, rng
        )
    memberships = np.array(groups)
    for _ in range(_STEPS - 1 if count > 1 else 0):
        memberships = _maximise(terms, len(points), memberships * weights, effective).memberships(
            terms
        )
    return _maximise(terms, len(points), memberships * weights, effective)


def _split(
    group: Floats, points: Floats, weights: Floats, rng: np.random.Generator
) -> list[Floats]:
    """Two halves of a component, parted about where it is most skewed."""
    own = group * weights / (group @ weights)
    centred = points - (points @ own)[:, None]
    root = np.linalg.cholesky((centred * own) @ centred.T + 1e-9 * np.eye(len(points)))
    white = np.linalg.inv(root) @ centred
    skew = white @ (own * np.minimum(np.einsum("ij,ij->j", white, white), 40))
    side = (skew + 0.1 * rng.normal(size=len(points))) @ white > 0
    return [group * side, group * ~side]


def _maximise(terms: Floats, size: int, weights: Floats, effective: float) -> Mixture:
    moments = weights @ terms.T
    moments = moments[moments[:, 0] >= min(_FEWEST_TO_STAY / effective, moments[:, 0].max())]
    shares, moments = moments[:, 0], moments / moments[:, :1]
    centres, (rows, columns) = moments[:, 1 : size + 1], _upper(size)
    covariances = np.empty((len(shares), size, size))
    covariances[:, rows, columns] = covariances[:, columns, rows] = moments[:, size + 1 :]
    covariances -= centres[:, :, None] * centres[:, None]
    pooled = np.einsum("k,kij->ij", shares, covariances) + 1e-9 * np.eye(size)
    pull = _PULL / (_PULL + shares * effective)
    return Mixture(shares / shares.sum(), centres, _pulled(covariances, pooled, pull))


def _pulled(covariances: Floats, pooled: Floats, pull: Floats) -> Floats:
    """Part of the way to the pooled covariance, but not so far that a thin ridge is blurred."""
    root = np.linalg.cholesky(pooled)
    inverse = np.linalg.inv(root)
    variances, directions = np.linalg.eigh(inverse @ covariances @ inverse.T)
    variances, pull, axes = variances.clip(_THINNEST), pull[:, None], root @ directions
    variances = np.minimum((1 - pull) * variances + pull, variances / (1 - pull) ** _BLUR)
    return (axes * variances[:, None]) @ axes.transpose(0, 2, 1)
