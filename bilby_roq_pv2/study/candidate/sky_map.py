"""A sky map with distances, from posterior samples, in LIGO's multi-order FITS format.

The density is a sum of Gaussian kernels, one on each sample and shaped like its neighbourhood, so
that a thin ring stays thin. Along each line of sight the distance has the form r² N(μ, σ) of Singer
et al. (2016, arXiv:1603.07333), with the mean and the spread of the samples nearby.
"""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import astropy_healpix as healpix
import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Table
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from bilby_roq_pv2.compiler.memory import Doubles

SQUARE_DEGREES = math.degrees(1) ** 2  # in a steradian
_MOST_KERNELS = 8000
_POOL, _NEIGHBOURS = 2000, 100  # a neighbourhood is so many out of so many samples
_NEAREST, _FARTHEST = 10, 6.0  # and reaches at most so many times as far as these nearest ones
_SCALE = 0.65  # of a kernel, beside its neighbourhood
_FIRST_ORDER, _ROUNDS, _SPLIT = 4, 8, 1536  # each round splits so many pixels into four
_FINEST = _FIRST_ORDER + _ROUNDS
_NARROWEST = 3e-4  # rad, a pixel of the finest order
_BATCH = 256
Integers = NDArray[np.int64]


@dataclasses.dataclass(frozen=True)
class SkyMap:
    """Nested HEALPix pixels of several orders, which tile the sky.

    ``density`` is per steradian. ``mean`` and ``spread`` are of the distance in a pixel, in Mpc.
    """

    order: Integers
    index: Integers
    density: Doubles
    mean: Doubles
    spread: Doubles

    @classmethod
    def from_samples(cls, ra: ArrayLike, dec: ArrayLike, distance: ArrayLike) -> Self:
        """Angles are in radians."""
        table = np.array([ra, dec, distance], float)
        ra, dec, distance = table[:, :: math.ceil(table.shape[1] / _MOST_KERNELS)]
        kernels = _Kernels(directions(ra, dec), np.asarray(distance))
        finest = np.sort(_pixels(ra, dec))
        index = np.arange(12 * 4**_FIRST_ORDER)
        order = np.full(len(index), _FIRST_ORDER)
        values = kernels.at(order, index)
        for _ in range(_ROUNDS):
            # The count of samples shows a ring that passes between the pixels' centres.
            ends = np.array([index, index + 1]) << 2 * (_FINEST - order)
            shares = np.ptp(np.searchsorted(finest, ends), axis=0) / len(finest)
            chosen = np.argsort(np.maximum(shares, values[0] * _areas(order)))[-_SPLIT:]
            new = np.repeat(order[chosen] + 1, 4), (4 * index[chosen, None] + range(4)).ravel()
            order = np.append(np.delete(order, chosen), new[0])
            index = np.append(np.delete(index, chosen), new[1])
            values = np.hstack([np.delete(values, chosen, axis=1), kernels.at(*new)])
        rows = np.argsort(index << 2 * (_FINEST - order))
        density, mean, spread = values[:, rows]
        return cls(
            order[rows], index[rows], density / (density @ _areas(order[rows])), mean, spread
        )

    @property
    def probabilities(self) -> Doubles:
        return self.density * _areas(self.order)

    def area(self, probability: float) -> float:
        """Of the smallest region that holds so much, in square degrees."""
        rows = np.argsort(-self.density)
        held, areas = np.cumsum(self.probabilities[rows]), np.cumsum(_areas(self.order[rows]))
        return (
            float(np.interp(probability, np.append(0, held), np.append(0, areas))) * SQUARE_DEGREES
        )

    def credible_levels(self) -> Doubles:
        """For each pixel, the probability in those that are at least as dense."""
        rows = np.argsort(-self.density)
        return np.cumsum(self.probabilities[rows])[np.argsort(rows)]

    def centres(self) -> tuple[Doubles, Doubles]:
        """Each pixel's right ascension and declination."""
        return _centres(self.order, self.index)

    def rows_at(self, ra: ArrayLike, dec: ArrayLike) -> Integers:
        """The pixels that hold these directions."""
        firsts = self.index << 2 * (_FINEST - self.order)
        return np.searchsorted(firsts, _pixels(ra, dec), side="right") - 1

    def write(self, path: Path, cards: Mapping[str, object]) -> None:
        """``cards`` go into the FITS header."""
        mu, sigma, norm = _distance_parameters(self.mean, self.spread)
        table = Table(
            {
                "UNIQ": healpix.level_ipix_to_uniq(self.order, self.index),
                "PROBDENSITY": self.density / units.sr,
                "DISTMU": mu * units.Mpc,
                "DISTSIGMA": sigma * units.Mpc,
                "DISTNORM": norm / units.Mpc**2,
            }
        )
        table.sort("UNIQ")
        mean = self.probabilities @ self.mean
        variance = self.probabilities @ (self.spread**2 + (self.mean - mean) ** 2)
        extension = fits.table_to_hdu(table)
        extension.header.update(
            PIXTYPE="HEALPIX",
            ORDERING="NUNIQ",
            COORDSYS="C",
            MOCORDER=int(self.order.max()),
            INDXSCHM="EXPLICIT",
            DISTMEAN=mean,
            DISTSTD=math.sqrt(variance),
        )
        extension.header.update(cards)
        extension.writeto(path)


class _Kernels:
    """Each one's logarithm is a quadratic in the unit vector, so all are one matrix product."""

    def __init__(self, points: Doubles, distances: Doubles) -> None:
        middles, shapes = _neighbourhoods(points)
        # Each is drawn towards its neighbours, to undo half of what its width spreads them out.
        # Then 90% of fresh samples fall in the 90% region, for spots and for rings.
        points = middles + math.sqrt(1 - _SCALE**2 / 2) * (points - middles)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        radial = points[:, :, None] * points[:, None, :]
        across = np.eye(3) - radial
        shapes = _SCALE**2 * across @ shapes @ across + _NARROWEST**2 * across
        # A width along the radius keeps a kernel away from the far side of the sky.
        width = np.trace(shapes, axis1=1, axis2=2)
        shapes += width[:, None, None] * radial
        precisions = np.linalg.inv(shapes)
        log_norms = np.log(2 * np.pi * len(points) * np.sqrt(np.linalg.det(shapes) / width))
        self._coefficients = np.column_stack(
            [-precisions.reshape(-1, 9) / 2, points / width[:, None], -0.5 / width - log_norms]
        )
        self._mean, self._spread = distances.mean(), max(distances.std(), 1e-3 * distances.mean())
        standard = (distances - self._mean) / self._spread
        self._moments = np.vander(standard, 3, increasing=True).astype(np.float32)
        self._faint = 0.2 * float(np.exp(-log_norms).min())

    def at(self, order: Integers, index: Integers) -> Doubles:
        """(density, mean distance, its spread) × pixels."""
        points = directions(*_centres(order, index))
        squares = (points[:, :, None] * points[:, None, :]).reshape(-1, 9)
        terms = np.column_stack([squares, points, np.ones(len(points))])
        sums = np.vstack(
            [
                np.exp((part @ self._coefficients.T).astype(np.float32).clip(-60)) @ self._moments
                for part in np.array_split(terms, math.ceil(len(terms) / _BATCH))
            ]
        ).T.astype(float)
        # Where few samples are near, the distance falls back on that of them all.
        weight = sums[0] + self._faint
        mean, square = sums[1] / weight, (sums[2] + self._faint) / weight
        spread = np.sqrt(np.maximum(square - mean**2, 1e-4))
        return np.array([sums[0], self._mean + self._spread * mean, self._spread * spread])


def _neighbourhoods(points: Doubles) -> tuple[Doubles, Doubles]:
    """The mean and the covariance of each point's neighbours, without those of another mode."""
    pool = points[:: math.ceil(len(points) / _POOL)]
    distances, rows = KDTree(pool).query(points, range(1, min(_NEIGHBOURS, len(pool)) + 1))
    is_near = distances <= _FARTHEST * distances[:, :_NEAREST].max(axis=1, keepdims=True)
    weights = (is_near / is_near.sum(axis=1, keepdims=True))[:, :, None]
    middles = np.sum(weights * pool[rows], axis=1)
    offsets = pool[rows] - middles[:, None]
    return middles, (weights * offsets).transpose(0, 2, 1) @ offsets


def directions(ra: ArrayLike, dec: ArrayLike) -> Doubles:
    """Unit vectors, along the last axis."""
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def _areas(order: Integers) -> Doubles:
    return np.pi / 3 / 4.0**order


def _pixels(ra: ArrayLike, dec: ArrayLike) -> Integers:
    return healpix.lonlat_to_healpix(ra * units.rad, dec * units.rad, 2**_FINEST, order="nested")


def _centres(order: Integers, index: Integers) -> tuple[Doubles, Doubles]:
    ra, dec = healpix.healpix_to_lonlat(index, 2**order, order="nested")
    return ra.rad, dec.rad


def _distance_parameters(mean: Doubles, spread: Doubles) -> tuple[Doubles, Doubles, Doubles]:
    """μ, σ and the norm that give r² N(μ, σ) this mean and this spread, or the widest it has."""
    ratios = np.sinh(np.linspace(-2, 9, 600))  # μ/σ
    offsets = np.linspace(0, 1, 801)
    lowest = np.maximum(ratios - 10, 0)[:, None]
    radii = lowest + offsets * (ratios[:, None] + 10 - lowest)  # in units of σ
    densities = radii**2 * np.exp(-((radii - ratios[:, None]) ** 2) / 2) / math.sqrt(2 * np.pi)
    norms = np.trapezoid(densities, radii)
    means = np.trapezoid(densities * radii, radii) / norms
    spreads = np.sqrt(np.trapezoid(densities * (radii - means[:, None]) ** 2, radii) / norms)
    ratio, scaled_mean, root = (
        np.interp(mean / spread, means / spreads, column)
        for column in (ratios, means, np.sqrt(norms))
    )
    sigma = mean / scaled_mean
    return ratio * sigma, sigma, 1 / (root * sigma) ** 2
