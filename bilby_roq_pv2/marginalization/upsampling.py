"""(d|h) at every row of the time grid, from only every few rows of weights.

With time marginalised, reading the weights is most of a call. But the series holds only frequencies
from 0 to where the signal or the band ends, far below the grid's rate, so a band-pass interpolator
gives the rows between.
"""

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, lane, load, single
from bilby_roq_pv2.compiler.memory import Complexes

_REACH = 12  # known rows used on each side; the error is a few parts in a million
_BANDWIDTH = 2 / 3  # of the rate of the known rows


def _filters() -> NDArray[np.float32]:
    """(stride − 1, tap, real or imaginary, row after a known one): least-squares interpolators."""
    taps = np.arange(1 - _REACH, _REACH + 1)
    lag = np.arange(LANES) / np.arange(1, LANES + 1)[:, None, None] - taps[:, None]
    gram = np.sinc(_BANDWIDTH * (taps[:, None] - taps))
    filters = np.linalg.solve(gram, np.sinc(_BANDWIDTH * lag)) * np.exp(
        -1j * np.pi * _BANDWIDTH * lag
    )
    return np.stack([filters.real, filters.imag], axis=2).astype(np.float32).ravel()


_FILTERS = _filters()


@inline
def row_stride(rate: float, highest_frequency: float) -> int:
    """How far apart the known rows may be."""
    return min(max(int(_BANDWIDTH * rate / highest_frequency), 1), LANES)


@inline
def interior(rows: int, stride: int) -> tuple[int, int]:
    """The rows that have enough known ones on both sides."""
    return (_REACH - 1) * stride, ((rows - 1) // stride - _REACH + 1) * stride


@inline
def next_known_row(row: int, inside: tuple[int, int], stride: int) -> int:
    """Beyond the `interior`, every row must be known."""
    return row + stride if inside[0] <= row < inside[1] else row + 1


@routine
def fill_between(series: Complexes, stride: int) -> None:
    """Interpolate the rows that `next_known_row` skips."""
    first, end = interior(len(series), stride)
    for row in range(first, end if stride > 1 else first, stride):
        real = imag = single(0.0)
        for tap in range(2 * _REACH):
            known = series[np.uint64(row + (tap + 1 - _REACH) * stride)]
            at = ((stride - 1) * 2 * _REACH + tap) * 2 * LANES
            along, across = load(_FILTERS, at), load(_FILTERS, at + LANES)
            real += along * known.real - across * known.imag
            imag += along * known.imag + across * known.real
        for offset in range(1, stride):
            series[np.uint64(row + offset)] = complex(lane(real, offset), lane(imag, offset))
