"""Compressing data onto few frequencies, for any signal that arrives within known times.

A signal that emits a band's frequencies within a short span of time can be interpolated there from
a coarse lattice (Vinciguerra et al. 2017, arXiv:1703.02062; Morisaki 2021, arXiv:2104.07813).
Moving the interpolation onto the data gives weights on the lattice. Each of our bands has its own
lattice, centred on its own span, so one band at a time can be swapped for the exact sum.

A costly waveform is evaluated more sparsely still. The lattice must also hold the detectors' time
shifts, and the beats in |h|²; the waveform alone needs neither, and is interpolated onto it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import Complexes, Doubles
from bilby_roq_pv2.waveform.model import WaveformModel
from bilby_roq_pv2.waveform.signal import BLOCKS_AT_ONCE

#: Lattice points that the interpolation uses on each side. It is then good to a few parts in a
#: million, and each further point gains a factor of 6.
REACH = 8
_OVERSAMPLING = 2.0
_SAMPLES = 8 * LANES  # in a band, with its reach
_FEWEST_STEPS = 16  # in a sparse band: fewer would not repay its reach
_PROBES = 96
_TAP_TERMS = 16
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)

#: Frequencies (Hz) → the earliest and latest emission times (s), each (signal, frequency).
ArrivalTimes = Callable[[NDArray[np.float64]], tuple[NDArray[Any], NDArray[Any]]]


@dataclasses.dataclass(frozen=True)
class Band:
    """Bins ``start`` to ``end``, counted from the first; a stride of 1 means no compression."""

    start: int
    end: int
    stride: int
    centre: float  # of the span of arrival times, in seconds
    upsampling: int = 1  # lattice steps from one sample of the waveform to the next

    @property
    def sample_stride(self) -> int:
        return self.stride * self.upsampling


@dataclasses.dataclass(frozen=True)
class Plan:
    """Bands that tile the bins from ``first_bin``."""

    spacing: float  # Hz
    first_bin: int
    bands: tuple[Band, ...]
    reach: int

    @property
    def size(self) -> int:
        """The number of bins tiled."""
        return self.bands[-1].end

    def frequencies(self, bins: ArrayLike) -> NDArray[np.float64]:
        """In Hz."""
        return (self.first_bin + np.asarray(bins)) * self.spacing

    def half_span(self, stride: int) -> float:
        """How far from a band's centre a signal on this stride may arrive, in seconds."""
        return math.inf if stride == 1 else 1 / (2 * _OVERSAMPLING * stride * self.spacing)

    def _around(self, start: int, end: int, stride: int) -> NDArray[np.int64]:
        if stride == 1:
            return np.arange(start, end)
        return start + stride * np.arange(1 - self.reach, -(-(end - start) // stride) + self.reach)

    def lattice(self, band: Band) -> NDArray[np.int64]:
        """The bins that have weights."""
        return self._around(band.start, band.end, band.stride)

    def samples(self, band: Band) -> NDArray[np.int64]:
        """The bins at which the waveform is evaluated."""
        lattice = self.lattice(band)
        if band.upsampling == 1:
            return lattice
        return self._around(lattice[0], lattice[-1] + 1, band.sample_stride)

    def _centred(self, band: Band, steps: int, stride: int) -> Complexes:
        """(step into a cell, tap): the interpolator for signals about the band's centre."""
        lag = np.arange(steps)[:, None] - steps * np.arange(1 - self.reach, self.reach + 1)
        turns = band.centre * self.spacing * stride * lag
        return _interpolation_taps(steps, self.reach) * np.exp(-2j * np.pi * turns)

    def upsampling_taps(self, band: Band) -> Complexes:
        """(lattice step into a cell, tap): from the samples to the lattice."""
        return self._centred(band, band.upsampling, band.stride)

    def interpolator(self, band: Band, bins: NDArray[np.int64]) -> Complexes:
        """(bin, lattice point): from the lattice to some of the band's bins."""
        lattice, rows = self.lattice(band), np.arange(len(bins))[:, None]
        if band.stride == 1:
            return (bins[:, None] == lattice).astype(complex)
        cells, steps = np.divmod(bins - band.start, band.stride)
        near = cells[:, None] + np.arange(2 * self.reach)
        series = _tap_series(self.reach)
        taps = chebyshev.chebvander(2 * steps / band.stride - 1, len(series) - 1) @ series
        rate = -2j * np.pi * band.centre * self.spacing
        at_bins, at_lattice = (np.exp(rate * (some - band.start)) for some in (bins, lattice))
        matrix = np.zeros((len(bins), len(lattice)), complex)
        matrix[rows, near] = taps * at_bins[:, None] * at_lattice.conj()[near]
        return matrix

    def stop_filter(self, band: Band) -> Complexes:
        """Taps that stop whatever the samples hold rightly, and pass what they alias."""
        turns = band.centre * self.spacing * band.sample_stride * np.arange(2 * self.reach)
        return _high_pass(self.reach) * np.exp(2j * np.pi * turns)

    def compress(self, band: Band, vectors: NDArray[Any]) -> NDArray[Any]:
        """Lattice weights w with Σ w h = Σ vectors h, for each row of ``vectors``.

        Real vectors are taken to multiply |h|², which is centred on time 0.
        """
        part = vectors[:, band.start : band.end]
        if band.stride == 1:
            return part
        size = len(self.lattice(band))
        steps = size - 2 * self.reach + 1
        cells = np.zeros((len(part), steps * band.stride), part.dtype)
        cells[:, : part.shape[1]] = part
        taps: NDArray[Any] = _interpolation_taps(band.stride, self.reach)
        if np.iscomplexobj(part):
            taps = self._centred(band, band.stride, 1)
        shares = cells.reshape(len(part), steps, band.stride) @ taps
        weights = np.zeros((len(part), size), part.dtype)
        for tap in range(2 * self.reach):
            weights[:, tap : tap + steps] += shares[:, :, tap]
        return weights


@functools.lru_cache(maxsize=64)
def _interpolation_taps(steps: int, reach: int) -> Doubles:
    """(step into a cell, tap)."""
    return _taps_at(np.arange(steps) / steps, reach)


@functools.cache
def _tap_series(reach: int) -> Doubles:
    """(degree, tap): each tap as a Chebyshev series across a cell, which is good to rounding."""
    places = chebyshev.chebpts1(_TAP_TERMS)
    return np.asarray(chebyshev.chebfit(places, _taps_at((places + 1) / 2, reach), _TAP_TERMS - 1))


def _taps_at(offsets: Doubles, reach: int) -> Doubles:
    """(offset into a cell, tap): the least-squares interpolator for the span.

    It is fitted at Gauss's nodes, since the normal equations would lose all their digits.
    """
    times, weights = _gauss_rule(8 * reach)

    def waves(places: ArrayLike) -> Doubles:
        angles = np.pi / _OVERSAMPLING * times[:, None] * np.asarray(places, float)
        return np.sqrt(weights)[:, None] * (np.cos(angles) + np.sin(angles))

    known, wanted = waves(np.arange(1.0 - reach, reach + 1)), waves(offsets)
    return np.asarray(np.linalg.lstsq(known, wanted, rcond=None)[0].T, float)


@functools.cache
def _high_pass(reach: int) -> Complexes:
    """Dolph and Chebyshev's filter: its gain is 1 at the edge of the samples' period in time."""
    size, edge = 2 * reach, math.sin(math.pi / (2 * _OVERSAMPLING))
    ripple, times = np.polynomial.Chebyshev.basis(size - 1), np.arange(size) / size
    gains = ripple(np.sin(np.pi * times) / edge) / ripple(1 / edge)
    return np.fft.fft(gains * np.exp(1j * np.pi * times * (size - 1))) / size


def with_margin(model: WaveformModel, points: NDArray[Any], factor: float) -> ArrivalTimes:
    """The points' arrival times, widened on both sides for signals ``factor`` times as long."""

    def arrival_times(frequencies: NDArray[np.float64]) -> tuple[Doubles, Doubles]:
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
    reach: int = REACH,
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
        stride = int(min(1 / (_OVERSAMPLING * (late - early)[here] * spacing), start / reach))
        while stride > 1:
            room = min(size, ceiling - (reach + 1) * stride)
            end = min(start + (_SAMPLES - 2 * reach) * stride, int(room) // LANES * LANES)
            low, high = np.searchsorted(probes, [first + start, first + end])
            near = slice(max(low - 1, 0), high + 1)
            if end > start:
                span = max(late[near].max() - early[near].min(), 2 * beat[near].max())
                if _OVERSAMPLING * span * stride * spacing <= 1:
                    return Band(start, end, stride, (late[near].max() + early[near].min()) / 2)
            stride = min(stride - 1, int(stride * 0.9))
        return _uncompressed(start, size)

    return Plan(spacing, first, _tiling(widest_band, size), reach)


def make_sparse_plan(
    spacing: float,
    bins: tuple[int, int],
    arrival_times: ArrivalTimes,
    half_window: float,
    highest_frequency: float = math.inf,
    reach: int = REACH,
) -> Plan:
    """As `make_plan`, but with the fewest samples of the waveform."""
    first, size = bins[0], bins[1] - bins[0]
    probes = np.geomspace(first, first + size, 4 * _PROBES)
    earliest, latest = arrival_times(probes * spacing)
    early, late = earliest.min(axis=0), latest.max(axis=0)
    margin = 1.5 * reach + 2  # samples: their own reach, and that of a lattice twice as fine
    longest = np.arange(1, BLOCKS_AT_ONCE * LANES - 2 * margin)

    def repaying_length(start: int, stride: int) -> int:
        """The steps after which a new band, on a wider stride, would have repaid its margins."""
        needed = (
            _OVERSAMPLING
            * spacing
            * np.interp(start + longest * stride, probes - first, late - early)
        )
        return int(np.searchsorted(np.cumsum(np.maximum(1 - needed * stride, 0)), 2 * margin))

    def widest_band(start: int) -> Band:
        own = np.interp(start, probes - first, late - early)
        stride = int(min(start / margin, 1 / (_OVERSAMPLING * own * spacing)))
        while stride > 1:
            room = min(size, highest_frequency / spacing - first - margin * stride)
            end = int(min(start + repaying_length(start, stride) * stride, room))
            low, high = np.searchsorted(probes - first, [start - reach // 2 * stride, end])
            near = slice(max(low - 1, 0), high + 1)
            span = 1 / (_OVERSAMPLING * stride * spacing)
            is_long = end - start >= min(_FEWEST_STEPS * stride, size - start)
            if is_long and late[near].max() - early[near].min() <= span:
                step = max(stride // math.ceil(max(1 + 2 * half_window / span, 2)), 1)
                centre = (late[near].max() + early[near].min()) / 2
                return Band(start, end, step, centre, stride // step)
            stride = min(stride - 1, int(stride * 0.95))
        return _uncompressed(start, size)

    return Plan(spacing, first, _tiling(widest_band, size), reach)


def _uncompressed(start: int, size: int) -> Band:
    return Band(start, min(start + LANES * max(1, start // (16 * LANES)), size), 1, 0.0)


def _tiling(widest_band: Callable[[int], Band], size: int) -> tuple[Band, ...]:
    bands = [widest_band(0)]
    while bands[-1].end < size:
        band = widest_band(bands[-1].end)
        if band.sample_stride == bands[-1].sample_stride == 1:
            band = dataclasses.replace(band, start=bands.pop().start)
        bands.append(band)
    return tuple(bands)
