"""Compressing data onto few frequencies, for any signal that arrives within known times.

A signal that emits a band's frequencies within a short span of time can be interpolated there from
a coarse lattice (Vinciguerra et al. 2017, arXiv:1703.02062; Morisaki 2021, arXiv:2104.07813).
Moving the interpolation onto the data gives weights on the lattice. Each of our bands has its own
lattice, centred on its own span, so one band at a time can be swapped for the exact sum.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.waveform.model import WaveformModel

#: Lattice points that the interpolation uses on each side.
REACH = 8
# With this reach and oversampling, interpolation is good to a few parts in a million.
_OVERSAMPLING = 2.0
_STEPS = 7 * LANES  # lattice steps in a band: with the reach, it fills 8 blocks
_PROBES = 96

#: Frequencies (Hz) → the earliest and latest emission times (s), each (signal, frequency).
ArrivalTimes = Callable[[NDArray[np.float64]], tuple[NDArray[Any], NDArray[Any]]]


@dataclasses.dataclass(frozen=True)
class Band:
    """Bins ``start`` to ``end``, counted from the first; a stride of 1 means no compression."""

    start: int
    end: int
    stride: int
    centre: float  # of the span of arrival times, in seconds

    @property
    def lattice(self) -> NDArray[np.int64]:
        """The bins at which the signal is evaluated."""
        if self.stride == 1:
            return np.arange(self.start, self.end)
        steps = -(-(self.end - self.start) // self.stride)
        return self.start + self.stride * np.arange(1 - REACH, steps + REACH)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Bands that tile the bins from ``first_bin``, each starting on a block of lanes."""

    spacing: float  # Hz
    first_bin: int
    bands: tuple[Band, ...]

    @property
    def size(self) -> int:
        """The number of bins tiled."""
        return self.bands[-1].end

    def frequencies(self, bins: Any) -> NDArray[np.float64]:
        """In Hz."""
        return (self.first_bin + np.asarray(bins)) * self.spacing

    def half_span(self, band: Band) -> float:
        """How far from the band's centre a signal may arrive, in seconds."""
        return 1 / (2 * _OVERSAMPLING * band.stride * self.spacing)

    def compress(self, band: Band, vectors: NDArray[Any]) -> NDArray[Any]:
        """Lattice weights w with Σ w h = Σ vectors h, for each row of ``vectors``.

        Real vectors are taken to multiply |h|², which is centred on time 0.
        """
        part = vectors[:, band.start : band.end]
        if band.stride == 1:
            return part
        steps = len(band.lattice) - 2 * REACH + 1
        cells = np.zeros((len(part), steps * band.stride), part.dtype)
        cells[:, : part.shape[1]] = part
        taps: NDArray[Any] = _interpolation_taps(band.stride)
        if np.iscomplexobj(part):
            lag = np.arange(band.stride)[:, None] - band.stride * np.arange(1 - REACH, REACH + 1)
            taps = taps * np.exp(-2j * np.pi * band.centre * self.spacing * lag)
        shares = cells.reshape(len(part), steps, band.stride) @ taps
        weights = np.zeros((len(part), len(band.lattice)), part.dtype)
        for tap in range(2 * REACH):
            weights[:, tap : tap + steps] += shares[:, :, tap]
        return weights


@functools.lru_cache(maxsize=64)
def _interpolation_taps(stride: int) -> NDArray[np.float64]:
    """(bin within a step, lattice point): the least-squares interpolator for the span."""
    points = np.arange(1 - REACH, REACH + 1)
    gram = np.sinc((points[:, None] - points) / _OVERSAMPLING)
    targets = np.sinc((points[:, None] - np.arange(stride) / stride) / _OVERSAMPLING)
    return np.linalg.solve(gram, targets).T


def with_margin(model: WaveformModel, points: NDArray[Any], factor: float) -> ArrivalTimes:
    """The points' arrival times, widened on both sides for signals ``factor`` times as long."""

    def arrival_times(frequencies: NDArray[np.float64]) -> tuple[Any, Any]:
        earliest, latest = model.arrival_times(points, frequencies)
        margin = (factor - 1) * np.abs(earliest)
        return earliest - margin, latest + margin

    return arrival_times


def make_plan(
    spacing: float,
    bins: tuple[int, int],
    arrival_times: ArrivalTimes,
    half_window: float,
    highest_frequency: float = math.inf,
) -> Plan:
    """The coarsest bands for signals that also shift by ± ``half_window`` seconds.

    No lattice reaches below the first bin or above ``highest_frequency``.
    """
    first, size = bins[0], -(-(bins[1] - bins[0]) // LANES) * LANES
    probes = np.geomspace(first, first + size, _PROBES)
    earliest, latest = arrival_times(probes * spacing)
    early, late = earliest.min(axis=0) - half_window, latest.max(axis=0) + half_window
    # |h|² beats one precession harmonic against another.
    beat = (latest - earliest).max(axis=0)
    ceiling = highest_frequency / spacing - first

    def widest_band(start: int) -> Band:
        here = int(np.searchsorted(probes, first + start, side="right")) - 1
        stride = int(min(1 / (_OVERSAMPLING * (late - early)[here] * spacing), start / REACH))
        while stride > 1:
            room = min(size, ceiling - (REACH + 1) * stride)
            end = min(start + _STEPS * stride, int(room) // LANES * LANES)
            low, high = np.searchsorted(probes, [first + start, first + end])
            near = slice(max(low - 1, 0), high + 1)
            if end > start:
                span = max(late[near].max() - early[near].min(), 2 * beat[near].max())
                if _OVERSAMPLING * span * stride * spacing <= 1:
                    return Band(start, end, stride, (late[near].max() + early[near].min()) / 2)
            stride = min(stride - 1, int(stride * 0.9))
        return Band(start, min(start + LANES * max(1, start // (16 * LANES)), size), 1, 0.0)

    bands = [widest_band(0)]
    while bands[-1].end < size:
        band = widest_band(bands[-1].end)
        if band.stride == bands[-1].stride == 1:
            band = dataclasses.replace(band, start=bands.pop().start)
        bands.append(band)
    return Plan(spacing, first, tuple(bands))
