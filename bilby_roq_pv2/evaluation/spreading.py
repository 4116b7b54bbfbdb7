"""The non-uniform FFT of `time_grid`, inside the compiled call.

With time marginalised, the fallback needs (d|h) at every row of the time grid. numba has no FFT,
and calling out for one would take the GIL, so there is a small one here.
"""

import math

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import (
    LANES,
    Real,
    by_precision,
    lane,
    like,
    load,
    store,
    where,
)
from bilby_roq_pv2.compiler.maths import phasor
from bilby_roq_pv2.compiler.memory import Address, Arena, Doubles, Record, doubles, records
from bilby_roq_pv2.marginalization.time import series_of
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.weights.time_grid import SPREAD_WIDTH, TimeGrid, spreading_kernel

# The kernel is tabulated at this many offsets between grid points, in single and double precision.
_OFFSETS = (512, 4096)
Floats = NDArray[np.floating]
_BEFORE = SPREAD_WIDTH // 2 - 1  # grid points reached below the one under a term


def spread_record(
    grid: TimeGrid, detectors: int, dtype: DTypeLike, arena: Arena
) -> tuple[int, ...]:
    """A `SPREAD` record's fields."""
    size, count = grid.fft_size, _OFFSETS[np.dtype(dtype) == np.float64]
    offsets = np.arange(LANES) - _BEFORE - np.arange(count + 1)[:, None] / count
    angles = -2 * np.pi * np.arange(size // 2) / size
    return (
        size,
        arena.address(np.zeros((detectors, 2, size + LANES), dtype)),
        arena.address(spreading_kernel(offsets), dtype),
        arena.address(np.stack([np.cos(angles), np.sin(angles)], axis=1), dtype),
        arena.address(grid.unspread),
    )


@inline
def _numbers(address: Address, precision: Real) -> Floats:
    return records(address, 0, by_precision(precision, np.float32, np.float64))


@inline
def _spectrum(spread: Record, detector: int, precision: Real) -> tuple[Floats, Floats]:
    size = by_precision(precision, 4, 8) * (spread.size + LANES)
    start = spread.spectrum + 2 * detector * size
    return _numbers(start, precision), _numbers(start + size, precision)


@routine
def spread_terms(
    context: Record, detector: int, table: Doubles, count: int, precision: Real
) -> None:
    """Add the blocks of complex terms in the workspace to a detector's spectrum."""
    spread, offsets = context.spread, by_precision(precision, _OFFSETS[0], _OFFSETS[1])
    real, imag = _spectrum(spread, detector, precision)
    kernel, terms = _numbers(spread.kernel, precision), _numbers(context.strain, precision)
    for block in range(count):
        ratio = load_block(table, block).frequency / context.rate
        half_turns = like(where(ratio < 0.5, ratio, 0.5), precision) * 0.5
        response = phasor(half_turns)[1] / (half_turns * (2 * math.pi))
        prefilter = 1 / (response * response * response * response)
        term_real = load(terms, 2 * LANES * block) * prefilter
        term_imag = load(terms, 2 * LANES * block + LANES) * prefilter
        for index in range(LANES):
            cell = int(lane(ratio, index) * spread.size)
            place = (lane(ratio, index) * spread.size - cell) * offsets
            at, between = int(place) * LANES, place - int(place)
            shape = load(kernel, at) + between * (load(kernel, at + LANES) - load(kernel, at))
            start = (cell - _BEFORE) & (spread.size - 1)
            store(real, start, load(real, start) + shape * lane(term_real, index))
            store(imag, start, load(imag, start) + shape * lane(term_imag, index))


@inline
def _fft(real: Floats, imag: Floats, size: int, twiddles: Floats) -> None:
    """Radix 2, decimated in frequency: the result is in bit-reversed order."""
    half = size // 2
    while half:
        stride = size // half
        for start in range(0, size, 2 * half):
            for offset in range(half):
                low, high = np.uint64(start + offset), np.uint64(start + offset + half)
                c, s = (
                    twiddles[np.uint64(offset * stride)],
                    twiddles[np.uint64(offset * stride + 1)],
                )
                x, y = real[low] - real[high], imag[low] - imag[high]
                real[low] += real[high]
                imag[low] += imag[high]
                real[high], imag[high] = x * c - y * s, x * s + y * c
        half //= 2


@routine
def finish_series(context: Record, detector: int, precision: Real) -> None:
    """Turn a detector's spectrum into its series, and clear it for the next call."""
    size, series = context.spread.size, series_of(context.times, detector)
    real, imag = _spectrum(context.spread, detector, precision)
    store(real, 0, load(real, 0) + load(real, size))
    store(imag, 0, load(imag, 0) + load(imag, size))
    _fft(real, imag, size, _numbers(context.spread.twiddles, precision))
    unspread = doubles(context.spread.unspread, len(series))
    reversed_index = 0
    for index in range(size):
        row = (index + context.half_rows) & (size - 1)
        if row < len(series):
            series[row] = complex(real[reversed_index], imag[reversed_index]) * unspread[row]
        bit = size >> 1
        while reversed_index & bit:
            reversed_index, bit = reversed_index ^ bit, bit >> 1
        reversed_index |= bit
    for start in range(0, size + LANES, LANES):
        store(real, start, like(0.0, precision))
        store(imag, start, like(0.0, precision))
