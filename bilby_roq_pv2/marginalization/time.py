"""Marginalisation over the time parameter, from each detector's (d|h) as a spline in time.

The prior's range is cut into cells a few time steps wide. A cell that matters is divided until
prior × likelihood changes little across each part, so the integral has converged at any SNR
and needs no jitter.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles, Record, doubles, records
from bilby_roq_pv2.marginalization.distance import NOTHING, log_table, marginalise, overlap_of, pick
from bilby_roq_pv2.weights.time_grid import TimeGrid, spline_weights

#: Time steps in a cell. A step is at most a thirtieth of a period where the SNR is.
STEPS_IN_A_CELL = 3
#: Steps of the prior's table in a cell.
PRIOR_STEPS = 16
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
        ("log_density", "i8"),  # address: of the prior
        ("rate", "f8"),  # of the time grid
        ("rows", "i8"),
        ("series", "i8"),  # address: (detector, row) spline coefficients of (d|h)
        ("lags", "i8"),  # address: (detector, 2) the arrival time at the origin, and its drift
        ("workspace", "i8"),  # address
    ]
)


@dataclasses.dataclass(frozen=True, eq=False)
class TimePrior:
    """A density on `PRIOR_STEPS` a cell. Its ends are in seconds from the grid's origin."""

    start: float
    end: float
    density: Doubles


class Given(NamedTuple):
    """What lnL at a time depends on, beside the series."""

    margins: Record
    detectors: tuple[int, int]  # the first, and one past the last
    norm: float  # their (h|h)
    distance: float


def times_record(
    prior: TimePrior, grid: TimeGrid, detectors: int, arena: Arena
) -> tuple[float, ...]:
    """A `TIMES` record's fields. Whoever computes (d|h) fills in its series and lags."""
    cells = (len(prior.density) - 1) // PRIOR_STEPS
    width = (prior.end - prior.start) / cells
    return (
        cells,
        prior.start,
        width,
        arena.address(
            log_table(prior.density / np.trapezoid(prior.density, dx=width / PRIOR_STEPS))
        ),
        grid.rate,
        grid.rows,
        arena.address(np.zeros((detectors, grid.rows), complex)),
        arena.address(np.zeros((detectors, 2))),
        arena.address(np.zeros(3 * cells + _TABLE_SIZE + _DRAW_PARTS)),
    )


@inline
def series_of(times: Record, detector: int) -> Complexes:
    """One detector's spline coefficients."""
    return records(times.series + 16 * detector * times.rows, times.rows, np.complex128)


@inline
def _d_inner_h(times: Record, detectors: tuple[int, int], cell: float) -> complex:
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
def _interpolated(
    margins: Record, table: Doubles, overlap: float, norm: float, distance: float
) -> float:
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


@inline
def _log_prior(times: Record, cell: float) -> float:
    logs, step = doubles(times.log_density, 0), int(cell * PRIOR_STEPS)
    return logs[step] + (logs[step + 1] - logs[step]) * (cell * PRIOR_STEPS - step)


@inline
def _ceiling(times: Record, given: Given, cell: float) -> float:
    """Above `_log_posterior`, and far cheaper: no distance or phase beats SNR² / 2."""
    z = _d_inner_h(times, given.detectors, cell)
    square = z.real * z.real + (z.imag * z.imag if given.margins.phase else 0.0)
    return _log_prior(times, cell) + square * (0.5 / given.norm if given.norm > 0 else 0.0)


@routine
def _log_posterior(times: Record, given: Given, cell: float) -> float:
    """ln of prior × likelihood, at a place counted in cells."""
    margins, norm, distance = given.margins, given.norm, given.distance
    log_prior = _log_prior(times, cell)
    overlap = overlap_of(margins, _d_inner_h(times, given.detectors, cell))
    if margins.pieces and norm > 0:
        table = doubles(times.workspace + 24 * times.cells, _TABLE_SIZE)
        return log_prior + _interpolated(margins, table, overlap, norm, distance)
    return log_prior + marginalise(margins, overlap, norm, distance)


@inline
def _shape(levels: Doubles, cell: int) -> tuple[float, float]:
    """Bounds on the first and second differences of the levels around a cell."""
    middle = min(max(cell, 1), len(levels) - 2)
    rise, next_rise = levels[middle] - levels[middle - 1], levels[middle + 1] - levels[middle]
    return max(abs(rise), abs(next_rise)), abs(next_rise - rise)


@inline
def _highest_in(levels: Doubles, cell: int) -> float:
    slope, bend = _shape(levels, cell)
    # Beside a gap in the prior, a cell can hold far more than its middle shows.
    if slope > -NOTHING / 2:
        return max(levels[max(cell - 1, 0)], levels[cell], levels[min(cell + 1, len(levels) - 1)])
    return levels[cell] + slope / 2 + bend / 4


@routine
def _cell_log_mass(times: Record, given: Given, levels: Doubles, cell: int, floor: float) -> float:
    """ln of the mean of prior × likelihood over a cell; −∞ if that is surely below ``floor``.

    ``levels`` are those at the cells' middles, and are NaN until they are needed.
    """
    middle = min(max(cell, 1), len(levels) - 2)
    for near in range(middle - 1, middle + 2):
        if math.isnan(levels[near]):
            levels[near] = _log_posterior(times, given, near + 0.5)
            if math.isnan(levels[near]):
                return math.nan
    if _highest_in(levels, cell) < floor:
        return -math.inf
    slope, bend = _shape(levels, cell)
    parts = min(int(max(2 * slope, 4 * math.sqrt(bend))) + 1, _MOST_PARTS)
    if parts == 1:
        return levels[cell]
    level, mass = levels[cell], 0.0
    for part in range(parts):
        value = _log_posterior(times, given, cell + (part + 0.5) / parts)
        if value > level:
            level, mass = value, mass * math.exp(level - value)
        mass += math.exp(value - level)
    return level + math.log(mass / parts)


@inline
def _draw_time(times: Record, given: Given, masses: Doubles, level: float, uniform: float) -> float:
    cell, within = divmod(pick(masses, uniform), 1)
    fine = doubles(times.workspace + 8 * (3 * times.cells + _TABLE_SIZE), _DRAW_PARTS)
    for part in range(_DRAW_PARTS):
        offset = (part + 0.5) / _DRAW_PARTS
        value = _log_posterior(times, given, cell + offset)
        fine[part] = math.exp(value - level)
    return times.start + (cell + pick(fine, within) / _DRAW_PARTS) * times.width


@routine
def over_time(
    times: Record,
    margins: Record,
    detectors: tuple[int, int],
    norm: float,
    distance: float,
    uniform: float,
) -> tuple[float, float]:
    """The marginalised lnL of a range of detectors, whose (h|h) is ``norm``.

    If ``uniform`` is not negative, also a time drawn from the posterior, from the grid's origin.
    """
    cells, given = times.cells, Given(margins, detectors, norm, distance)
    workspace = doubles(times.workspace, 3 * cells + _TABLE_SIZE)
    ceilings, masses = workspace[:cells], workspace[cells : 2 * cells]
    levels = workspace[2 * cells : 3 * cells]
    for index in range(2 * cells, len(workspace)):
        workspace[index] = math.nan
    best, top = 0, -math.inf
    for cell in range(cells):
        ceilings[cell] = ceiling = _ceiling(times, given, cell + 0.5)
        if math.isnan(ceiling):
            return math.nan, math.nan
        if ceiling > top:
            best, top = cell, ceiling
    largest = _cell_log_mass(times, given, levels, best, -math.inf)
    if math.isnan(largest):
        return math.nan, math.nan
    for cell in range(cells):
        masses[cell] = -math.inf
        if _highest_in(ceilings, cell) >= largest - _DEPTH:
            masses[cell] = _cell_log_mass(times, given, levels, cell, largest - _DEPTH)
            largest = max(largest, masses[cell])
    mass = 0.0
    for cell in range(cells):
        masses[cell] = math.exp(masses[cell] - largest) if masses[cell] > -math.inf else 0.0
        mass += masses[cell]
    drawn = _draw_time(times, given, masses, largest, uniform) if uniform >= 0 else math.nan
    return largest + math.log(mass * times.width), drawn
