"""Adaptive frequency grids (after Smith et al. 2016, section III D).

A chirp that two waveforms share cancels in their inner product. So a grid need not resolve a
signal's duration, only the spread of arrival times among the region's signals: a few thousand
points for any segment length. Wherever a rule's nodes are denser than that, as over the ringdowns,
the grid follows them. Each grid is shifted at random, so no two have a frequency in common.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.builder.draws import MASS, RATIO, Region

Array = NDArray[np.float64]

_SCOUTS = 512
_TRAINING_OVERSAMPLING = 1.5
_TRAINING_PER_NODE = 3.0
_TRAINING_PER_E_FOLD = 50
_TRAINING_PER_RINGDOWN_E_FOLD = 70
_VALIDATION_PER_E_FOLD = 20
_FEWEST_POINTS = 64


@dataclasses.dataclass(frozen=True)
class Grid:
    """Frequencies and the widths of their cells, in Hz."""

    frequencies: Array
    widths: Array


@dataclasses.dataclass(frozen=True)
class Survey:
    """The extent of a region's signals in frequency (Hz) and time (s)."""

    earliest_end: float  # where the heaviest binary's waveform ends
    top: float  # the top of the band, or where the lightest binary's waveform ends
    duration: float  # of the longest signal
    frequencies: Array
    cycles: Array  # the spread of arrival times, integrated up to each of these frequencies


@functools.lru_cache(maxsize=64)
def survey(region: Region) -> Survey:
    """Scout a region with boundary-heavy draws."""
    model = region.model
    cube = region.draw_hard(np.random.default_rng(0), _SCOUTS)
    cube[:4, [MASS, RATIO]] = [(0, 0), (0, 1), (1, 0), (1, 1)]
    points = region.points(cube)
    ends = model.end_frequency(points)
    if ends.min() <= region.minimum_frequency:
        chirp_mass, mass_ratio = points[ends.argmin(), :2]
        raise ValueError(
            f"The waveform at chirp_mass {chirp_mass:.4g} and mass_ratio {mass_ratio:.3g} ends at "
            f"{ends.min():.4g} Hz, below the minimum frequency of {region.minimum_frequency:g} Hz. "
            "Lower that frequency or the masses."
        )
    top = min(float(ends.max()), region.maximum_frequency)
    frequencies = np.geomspace(region.minimum_frequency, top, 256)
    earliest, latest = model.arrival_times(points, frequencies)
    spread = latest.max(axis=0) - earliest.min(axis=0)
    cycles = np.cumsum(np.r_[0, np.diff(frequencies) * (spread[1:] + spread[:-1]) / 2])
    return Survey(float(ends.min()), top, float(np.abs(earliest).max()), frequencies, cycles)


def training_grid(region: Region, nodes: Array, rng: np.random.Generator) -> Grid:
    """A grid for choosing points and nodes, given the last round's nodes (perhaps none)."""
    extent = survey(region)
    counts = _training_counts(extent)
    # Interpolation is hardest at the ends of a band, where nodes crowd as Chebyshev's do.
    ends = np.linspace(0, np.sqrt(min(40, counts[-1] / 2)), 16) ** 2
    knots = np.unique(np.r_[counts, ends, counts[-1] - ends])
    crowded = knots + _crowding(knots)
    if extent.top == region.maximum_frequency:
        crowded -= _crowding(counts[-1] - knots)
    base = np.interp(knots, counts, extent.frequencies), crowded
    grid = _densest([base, _node_counts(nodes, extent, _TRAINING_PER_NODE)], rng)
    # The band's ends are always offered as nodes, so that the rule never has to extrapolate.
    grid.frequencies[0] = region.minimum_frequency
    if extent.top == region.maximum_frequency:
        grid.frequencies[-1] = extent.top
    return grid


def training_size(region: Region) -> int:
    """About how many points the region's first training grid has."""
    return int(_training_counts(survey(region))[-1]) + _FEWEST_POINTS


def _training_counts(extent: Survey) -> Array:
    e_folds = np.log(extent.frequencies / extent.frequencies[0])
    first_ringdown = max(extent.earliest_end / 5, extent.frequencies[0])
    ringdown_e_folds = np.log(np.maximum(extent.frequencies / first_ringdown, 1))
    return (
        _TRAINING_OVERSAMPLING * extent.cycles
        + _TRAINING_PER_E_FOLD * e_folds
        + _TRAINING_PER_RINGDOWN_E_FOLD * ringdown_e_folds
    )


def _crowding(counts: Array) -> Array:
    return 3 * np.sqrt(np.maximum(counts, 0) / (1 + counts / 40))


def validation_grid(
    region: Region, node_sets: Sequence[Array], per_node: float, rng: np.random.Generator
) -> Grid:
    """About ``per_node`` points between each two nodes: the error is a hump between them."""
    extent = survey(region)
    floor = extent.frequencies, per_node / 2 * _VALIDATION_PER_E_FOLD * np.log(extent.frequencies)
    return _densest([floor, *(_node_counts(nodes, extent, per_node) for nodes in node_sets)], rng)


def _node_counts(nodes: Array, extent: Survey, per_node: float) -> tuple[Array, Array]:
    knots = np.unique(np.r_[extent.frequencies[0], nodes, extent.top])
    return knots, per_node * np.arange(len(knots), dtype=float)


def _densest(counts: Sequence[tuple[Array, Array]], rng: np.random.Generator) -> Grid:
    """A grid as dense as the densest of several (frequencies, running count of points)."""
    knots = np.unique(np.concatenate([frequencies for frequencies, _ in counts]))
    steps = np.max([np.diff(np.interp(knots, *count)) for count in counts], axis=0)
    running = np.r_[0, np.cumsum(steps)]
    size = max(_FEWEST_POINTS, int(running[-1]))
    inner = np.arange(1, size) + rng.uniform(-0.4, 0.4)
    edges = np.interp(np.r_[0, inner, size] * (running[-1] / size), running, knots)
    return Grid((edges[1:] + edges[:-1]) / 2, np.diff(edges))
