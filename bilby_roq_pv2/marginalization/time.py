"""Marginalisation over the time parameter, from each detector's (d|h) as a spline in time.

The prior's range is cut into cells a few time steps wide. A cell that matters is divided until
lnL changes little across each part, so the integral has converged at any SNR and needs no jitter.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel, routine
from bilby_roq_pv2.compiler.memory import Arena, doubles, records
from bilby_roq_pv2.marginalization.distance import marginalise, overlap_of, pick
from bilby_roq_pv2.weights.time_grid import TimeGrid, spline_weights

#: Time steps in a cell. A step is at most a thirtieth of a period where the SNR is.
STEPS_IN_A_CELL = 3
_DEPTH = 14.0  # cells whose mass is this far below the best, in lnL, are left out
_MOST_PARTS = 256
_DRAW_PARTS = 64
# With distance marginalised, lnL is interpolated in the matched-filter SNR, from a table that is
# filled as it is needed.
_SNR_STEP = 1 / 8
_TABLE_SIZE = 1024

TIMES = np.dtype(
    [
        ("cells", "i8"),  # 0 if time is not marginalised
        ("start", "f8"),  # seconds from the time grid's origin
        ("width", "f8"),  # of a cell
        ("density", "i8"),  # address: the prior at the cells' edges
        ("log_densest", "f8"),
        ("rate", "f8"),  # of the time grid
        ("rows", "i8"),
        ("series", "i8"),  # address: (detector, row) spline coefficients of (d|h)
        ("lags", "i8"),  # address: (detector, 2) the arrival time at the origin, and its drift
        ("workspace", "i8"),  # address
    ]
)


@dataclasses.dataclass(frozen=True, eq=False)
class TimePrior:
    """A density on even steps from ``start`` to ``end``, in seconds from the grid's origin."""

    start: float
    end: float
    density: NDArray[np.float64]


class Given(NamedTuple):
    """What lnL at a time depends on, beside the series."""

    margins: Any
    detectors: tuple[int, int]  # the first, and one past the last
    norm: float  # their (h|h)
    distance: float


class TimeWorkspace:
    """A `TIMES` record, and the arrays that whoever computes (d|h) fills in."""

    def __init__(self, prior: TimePrior | None, grid: TimeGrid, detectors: int) -> None:
        self.record = np.zeros(1, TIMES)
        self._arena = Arena()
        if prior is None:
            return
        self.series = np.zeros((detectors, grid.rows), complex)
        self.lags = np.zeros((detectors, 2))
        cells = len(prior.density) - 1
        width = (prior.end - prior.start) / cells
        mass = (prior.density[1:] + prior.density[:-1]).sum() * width / 2
        self.record[0] = (
            cells,
            prior.start,
            width,
            self._arena.address(prior.density / mass),
            math.log(prior.density.max() / mass),
            grid.rate,
            grid.rows,
            self.series.ctypes.data,
            self.lags.ctypes.data,
            self._arena.address(np.zeros(2 * cells + _TABLE_SIZE + _DRAW_PARTS)),
        )


@inline
def series_of(times: Any, detector: int) -> Any:
    """One detector's spline coefficients."""
    return records(times.series + 16 * detector * times.rows, times.rows, np.complex128)


@inline
def _d_inner_h(times: Any, detectors: tuple[int, int], cell: float) -> complex:
    """At a place counted in cells."""
    time = times.start + cell * times.width
    lags = doubles(times.lags, 2 * detectors[1])
    real = imag = 0.0
    for detector in range(detectors[0], detectors[1]):
        arrival = time + lags[2 * detector] + lags[2 * detector + 1] * time
        place = arrival * times.rate + times.rows // 2
        row = min(max(int(place), 1), times.rows - 3)
        weights, series = spline_weights(place - row), series_of(times, detector)
        for offset in range(4):
            value = series[np.uint64(row - 1 + offset)]
            real += weights[offset] * value.real
            imag += weights[offset] * value.imag
    return complex(real, imag)


@inline
def _interpolated(margins: Any, table: Any, overlap: float, norm: float, distance: float) -> float:
    step = _SNR_STEP * math.sqrt(norm)
    place = overlap / step + _TABLE_SIZE // 2
    if not 1 <= place < _TABLE_SIZE - 2:
        return marginalise(margins, overlap, norm, distance)
    entry = int(place)
    for index in range(entry - 1, entry + 3):
        if math.isnan(table[index]):
            value = (index - _TABLE_SIZE // 2) * step
            table[index] = marginalise(
                margins, abs(value) if margins.phase else value, norm, distance
            )
    x = place - entry
    before, here, after, beyond = table[entry - 1], table[entry], table[entry + 1], table[entry + 2]
    bend = (2 - x) * (before - 2 * here + after) + (1 + x) * (here - 2 * after + beyond)
    return here + x * (after - here) - x * (1 - x) * (1 / 6) * bend


@routine
def _log_likelihood(times: Any, given: Given, cell: float) -> float:
    margins, norm, distance = given.margins, given.norm, given.distance
    overlap = overlap_of(margins, _d_inner_h(times, given.detectors, cell))
    if margins.pieces and norm > 0:
        table = doubles(times.workspace + 16 * times.cells, _TABLE_SIZE)
        return _interpolated(margins, table, overlap, norm, distance)
    return marginalise(margins, overlap, norm, distance)


@inline
def _prior(times: Any, cell: int, offset: float) -> float:
    density = doubles(times.density, times.cells + 1)
    return density[cell] + (density[cell + 1] - density[cell]) * offset


@inline
def _shape(levels: Any, cell: int) -> tuple[float, float]:
    """Bounds on the first and second differences of lnL around a cell."""
    middle = min(max(cell, 1), len(levels) - 2)
    rise, next_rise = levels[middle] - levels[middle - 1], levels[middle + 1] - levels[middle]
    return max(abs(rise), abs(next_rise)), abs(next_rise - rise)


@inline
def _cell_log_mass(times: Any, given: Given, levels: Any, cell: int, floor: float) -> float:
    """ln of the mean of prior × likelihood over a cell; −∞ if that is surely below ``floor``."""
    slope, bend = _shape(levels, cell)
    bound = levels[cell] + slope / 2 + bend / 4
    if bound + times.log_densest < floor:
        return -math.inf
    parts = min(int(max(2 * slope, 4 * math.sqrt(bend))) + 1, _MOST_PARTS)
    if parts == 1:
        return levels[cell] + math.log(_prior(times, cell, 0.5))
    level, mass = levels[cell], 0.0
    for part in range(parts):
        offset = (part + 0.5) / parts
        value = _log_likelihood(times, given, cell + offset)
        if value > level:
            level, mass = value, mass * math.exp(level - value)
        mass += _prior(times, cell, offset) * math.exp(value - level)
    return level + math.log(mass / parts)


@inline
def _draw_time(times: Any, given: Given, masses: Any, level: float, uniform: float) -> float:
    cell, within = divmod(pick(masses, uniform), 1)
    fine = doubles(times.workspace + 8 * (2 * times.cells + _TABLE_SIZE), _DRAW_PARTS)
    for part in range(_DRAW_PARTS):
        offset = (part + 0.5) / _DRAW_PARTS
        value = _log_likelihood(times, given, cell + offset)
        fine[part] = _prior(times, int(cell), offset) * math.exp(value - level)
    return times.start + (cell + pick(fine, within) / _DRAW_PARTS) * times.width


@routine
def over_time(
    times: Any,
    margins: Any,
    detectors: tuple[int, int],
    norm: float,
    distance: float,
    uniform: float,
) -> tuple[float, float]:
    """The marginalised lnL of a range of detectors, whose (h|h) is ``norm``.

    If ``uniform`` is not negative, also a time drawn from the posterior, from the grid's origin.
    """
    cells, given = times.cells, Given(margins, detectors, norm, distance)
    workspace = doubles(times.workspace, 2 * cells + _TABLE_SIZE)
    levels, masses = workspace[:cells], workspace[cells : 2 * cells]
    for index in range(2 * cells, len(workspace)):
        workspace[index] = math.nan
    best = 0
    for cell in range(cells):
        levels[cell] = _log_likelihood(times, given, cell + 0.5)
        if math.isnan(levels[cell]):
            return math.nan, math.nan
        best = cell if levels[cell] > levels[best] else best
    largest = _cell_log_mass(times, given, levels, best, -math.inf)
    for cell in range(cells):
        masses[cell] = _cell_log_mass(times, given, levels, cell, largest - _DEPTH)
        largest = max(largest, masses[cell])
    mass = 0.0
    for cell in range(cells):
        masses[cell] = math.exp(masses[cell] - largest) if masses[cell] > -math.inf else 0.0
        mass += masses[cell]
    drawn = _draw_time(times, given, masses, largest, uniform) if uniform >= 0 else math.nan
    return largest + math.log(mass * times.width), drawn


@kernel
def marginalise_time(
    times: Any,
    margins: Any,
    detectors: tuple[int, int],
    norm: float,
    distance: float,
    uniform: float,
) -> tuple[float, float]:
    """`over_time`, from Python."""
    return over_time(times[0], margins[0], detectors, norm, distance, uniform)
