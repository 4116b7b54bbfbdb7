"""The non-uniform FFT of `time_grid`, inside the compiled call.

With time marginalised, the fallback needs (d|h) at every row of the time grid. numba has no FFT,
and calling out for one would take the GIL, so there is a small one here.
"""

import math
from typing import Any

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, lane, load, single, store, where
from bilby_roq_pv2.compiler.maths import phasor
from bilby_roq_pv2.compiler.memory import Arena, doubles, singles
from bilby_roq_pv2.marginalization.time import series_of
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.weights.time_grid import SPREAD_WIDTH, TimeGrid, spreading_kernel

_OFFSETS = 512  # the kernel is tabulated at this many offsets between grid points
_BEFORE = SPREAD_WIDTH // 2 - 1  # grid points reached below the one under a term


def spread_record(grid: TimeGrid, detectors: int, arena: Arena) -> tuple[Any, ...]:
    """A `SPREAD` record's fields."""
    size = grid.fft_size
    offsets = np.arange(LANES) - _BEFORE - np.arange(_OFFSETS + 1)[:, None] / _OFFSETS
    angles = -2 * np.pi * np.arange(size // 2) / size
    return (
        size,
        arena.address(np.zeros((detectors, 2, size + LANES), np.float32)),
        arena.address(spreading_kernel(offsets), np.float32),
        arena.address(np.stack([np.cos(angles), np.sin(angles)], axis=1), np.float32),
        arena.address(grid.unspread),
    )


@inline
def _spectrum(spread: Any, detector: int) -> tuple[Any, Any]:
    length = spread.size + LANES
    start = spread.spectrum + 8 * detector * length
    return singles(start, length), singles(start + 4 * length, length)


@routine
def spread_terms(context: Any, detector: int, table: Any, terms: Any, count: int) -> None:
    """Add blocks of complex terms to a detector's spectrum."""
    spread = context.spread
    real, imag = _spectrum(spread, detector)
    kernel = singles(spread.kernel, 0)
    for block in range(count):
        ratio = load_block(table, block).frequency / context.rate
        half_turns = single(where(ratio < 0.5, ratio, 0.5)) * 0.5
        response = phasor(half_turns)[1] / (half_turns * (2 * math.pi))
        prefilter = 1 / (response * response * response * response)
        term_real = load(terms, 2 * LANES * block) * prefilter
        term_imag = load(terms, 2 * LANES * block + LANES) * prefilter
        for index in range(LANES):
            place = int(lane(ratio, index) * spread.size * _OFFSETS)
            between = lane(ratio, index) * spread.size * _OFFSETS - place
            at = (place & (_OFFSETS - 1)) * LANES
            shape = load(kernel, at) + between * (load(kernel, at + LANES) - load(kernel, at))
            start = (place // _OFFSETS - _BEFORE) & (spread.size - 1)
            store(real, start, load(real, start) + shape * lane(term_real, index))
            store(imag, start, load(imag, start) + shape * lane(term_imag, index))


@inline
def _fft(real: Any, imag: Any, size: int, twiddles: Any) -> None:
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
def finish_series(context: Any, detector: int) -> None:
    """Turn a detector's spectrum into its series, and clear it for the next call."""
    size, series = context.spread.size, series_of(context.times, detector)
    real, imag = _spectrum(context.spread, detector)
    store(real, 0, load(real, 0) + load(real, size))
    store(imag, 0, load(imag, 0) + load(imag, size))
    _fft(real, imag, size, singles(context.spread.twiddles, size))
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
        store(real, start, single(0.0))
        store(imag, start, single(0.0))
