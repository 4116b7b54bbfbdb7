"""The times at which linear weights are kept, and how they are computed and interpolated.

A sum y(t) = Σ c_k exp(−2πi f_k t) is stored as the coefficients of a cubic B-spline in t. Each term
is divided beforehand by the spline's response sinc⁴(f / rate), so four coefficients give y(t) with
only an alias of relative size (f / (rate − f))⁴: far better than a Lagrange stencil of that width.

The coefficients come from a non-uniform FFT: spread the terms on an even grid of frequencies with
the kernel of Barnett, Magland & af Klinteberg 2019 (arXiv:1808.06736), transform, and divide by the
kernel's own transform.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.tolerance import CERTIFIED_SNR

#: Grid points that one term is spread over.
SPREAD_WIDTH = 10
_OVERSAMPLING = 1.5
_SHAPE = 0.97 * math.pi * SPREAD_WIDTH * (1 - 0.5 / _OVERSAMPLING)
# At SNR 30 these keep the alias's bias, and its noise term, each below 0.001 in lnL.
_MEAN_ALIAS = 1e-6
_RMS_ALIAS = 3e-5
_TERMS_AT_ONCE = 64


@dataclasses.dataclass(frozen=True)
class TimeGrid:
    """Times ``origin + (row − half_rows) / rate``, for rows 0 to 2 × half_rows."""

    origin: float  # GPS
    rate: float  # Hz
    half_rows: int

    @classmethod
    def covering(cls, origin: float, half_width: float, rate: float) -> "TimeGrid":
        """The grid that serves ``origin ± half_width`` seconds."""
        return cls(origin, rate, math.ceil(half_width * rate) + 2)

    @property
    def rows(self) -> int:
        return 2 * self.half_rows + 1

    @property
    def half_width(self) -> float:
        """How far from the origin it can be interpolated, in seconds."""
        return (self.half_rows - 2) / self.rate

    @property
    def fft_size(self) -> int:
        return 1 << math.ceil(math.log2(max(_OVERSAMPLING * self.rows, 4 * SPREAD_WIDTH)))

    @functools.cached_property
    def unspread(self) -> NDArray[np.float64]:
        """The inverse of the spreading kernel's transform, at each row."""
        offsets = np.arange(-2 * SPREAD_WIDTH, 2 * SPREAD_WIDTH + 1) / 4
        angles = 2 * np.pi * (np.arange(self.rows) - self.half_rows) / self.fft_size
        return 4 / (np.cos(np.outer(angles, offsets)) @ spreading_kernel(offsets))

    def prefilter(self, frequencies: NDArray[np.float64]) -> NDArray[np.float64]:
        """The inverse of the B-spline's response."""
        return np.sinc(np.minimum(frequencies / self.rate, 0.5)) ** -4


def spreading_kernel(offset: NDArray[np.float64]) -> NDArray[np.float64]:
    """The exponential of a semicircle, at offsets in grid points."""
    inside = 1 - (2 * offset / SPREAD_WIDTH) ** 2
    return np.where(inside > 0, np.exp(_SHAPE * (np.sqrt(np.maximum(inside, 0)) - 1)), 0)


def sufficient_rate(
    frequencies: NDArray[np.float64], power: NDArray[np.float64], snr: float
) -> float:
    """The lowest rate, in Hz, for signals whose SNR² is spread as the rows of ``power``."""
    power = power[power.sum(axis=1) > 0]
    shares = power / power.sum(axis=1, keepdims=True)
    loudness = snr / CERTIFIED_SNR
    for step in range(100):
        rate = 256 * 2 ** (step / 4)
        ratio = np.minimum(frequencies / rate, 0.5)
        alias = (ratio / (1 - ratio)) ** 4 + (ratio / (1 + ratio)) ** 4
        bias, variance = (loudness**2 * (shares @ part) for part in (alias, alias**2))
        if np.all(bias <= _MEAN_ALIAS) and np.all(variance <= _RMS_ALIAS**2):
            break
    return rate


class Spreader:
    """Sums y[set, function](t) = Σ_k terms[set, k] matrix[function, k] e^(−2πi f_k t)."""

    def __init__(self, grid: TimeGrid, sets: int) -> None:
        self.grid, self._sets = grid, sets
        self._memory: NDArray[np.complex64] = np.zeros(0, np.complex64)
        self._spectrum: NDArray[np.complex64] = self._memory.reshape(sets, 1, 0)

    def begin(self, functions: int) -> None:
        """Set the sums to zero. Their memory is used again, since fresh pages are slow to come."""
        size = self._sets * self.grid.fft_size * functions
        if size > len(self._memory):
            self._memory = np.zeros(3 * size // 2, np.complex64)  # only what is touched counts
        else:
            self._memory[:size] = 0
        self._spectrum = self._memory[:size].reshape(self._sets, -1, functions)

    def add(self, frequencies: NDArray[Any], terms: NDArray[Any], matrix: NDArray[Any]) -> None:
        """Add terms at roughly increasing frequencies."""
        size = self.grid.fft_size
        position = frequencies * (size / self.grid.rate)
        terms = (terms * self.grid.prefilter(frequencies)).astype(np.complex64)
        columns = np.asarray(matrix, np.complex64).T
        # Neighbouring terms reach the same few grid points, so each run is one small product.
        for start in range(0, len(position), _TERMS_AT_ONCE):
            run = slice(start, start + _TERMS_AT_ONCE)
            low = math.ceil(position[run].min() - SPREAD_WIDTH / 2)
            reached = np.arange(low, math.floor(position[run].max() + SPREAD_WIDTH / 2) + 1)
            kernel = spreading_kernel(reached[:, None] - position[run]).astype(np.float32)
            spread = (kernel * terms[:, None, run]) @ columns[run]
            while spread.shape[1]:
                low %= size
                part, spread = spread[:, : size - low], spread[:, size - low :]
                self._spectrum[:, low : low + part.shape[1]] += part
                low += part.shape[1]

    def write(self, index: int, blocks: NDArray[np.float32], first: int) -> None:
        """One set's B-spline coefficients, as (row, block, part, lane) from the block ``first``."""
        factors, lanes = self.grid.unspread.astype(np.float32), blocks.shape[3]
        # A block at a time, which stays in the cache.
        for block, start in enumerate(range(0, self._spectrum.shape[2], lanes), first):
            series = scipy.fft.fft(self._spectrum[index, :, start : start + lanes], axis=0)
            _write(series, factors, blocks, block)


@kernel
def _write(
    series: NDArray[np.complex64],
    factors: NDArray[np.float32],
    blocks: NDArray[np.float32],
    block: int,
) -> None:
    for row in range(len(blocks)):
        values, pair = series[row - len(blocks) // 2], blocks[row, block]
        for lane, value in enumerate(values):
            pair[0, lane], pair[1, lane] = factors[row] * value.real, factors[row] * value.imag


@inline
def spline_weights(offset: float) -> tuple[float, float, float, float]:
    """The weights of rows −1, 0, 1 and 2, at an offset from row 0 between 0 and 1."""
    rest = 1 - offset
    before, after = rest**3 * (1 / 6), offset**3 * (1 / 6)
    return before, rest - 2 * before + after, offset + before - 2 * after, after
