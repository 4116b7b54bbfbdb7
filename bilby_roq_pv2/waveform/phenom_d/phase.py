"""The aligned-spin carrier's phase, in turns, shifted so that the ringdown is near t = 0.

IMRPhenomD (Khan et al. 2016, arXiv:1508.07253, sections V and VI): three pieces, joined with a
continuous slope. Frequencies here are times the total mass, and v = (π f)^(1/3).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import (
    LANES,
    Real,
    double,
    lane,
    like,
    load,
    polynomial,
    sqrt,
    total,
    where,
)
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN, arctangent
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_d.fits import Fits
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import PHASE_LOG_6

PI = math.pi
INSPIRAL_END = 0.018
_V_END = (PI * INSPIRAL_END) ** (1 / 3)
_LOG_V_END = math.log(_V_END)
_SIGMA_SCALES = tuple(3 / power * PI ** (-power / 3) for power in (3, 4, 5, 6))

# LAL takes the time shift from a natural spline through ten samples of the phase. Its slope is
# linear in the samples: (interval, power of the offset within it from the highest, sample).
_SAMPLES = 10
_SLOPE_WEIGHTS = np.zeros((_SAMPLES - 1, 3, LANES))
_SLOPE_WEIGHTS[:, :, :_SAMPLES] = (
    CubicSpline(np.arange(_SAMPLES), np.eye(_SAMPLES), bc_type="natural").derivative().c
).transpose(1, 0, 2)
_STEPS = np.arange(LANES, dtype=float)


class Merger(NamedTuple):
    """Equation 14, less its constant and linear terms."""

    inverse: float
    three_quarters: float
    arctangent: float
    centre: float
    per_damping: float


class Phase(NamedTuple):
    """The three pieces. The later two each start with a constant and a coefficient of f."""

    falling: tuple[float, ...]  # the inspiral's coefficients of 1/v to 1/v⁵
    rising: tuple[float, ...]  # of 1 to v⁶
    logarithmic: tuple[float, float]  # of ln v and v ln v
    middle: tuple[float, float, float, float]  # of 1, f, ln v and 1/v⁹
    merger_start: float
    merger_line: tuple[float, float]
    merger: Merger


@inline
def _inspiral(
    falling: tuple, rising: tuple, logs: tuple, v: Real, per_v: Real, log_v: Real
) -> Real:
    """Equation 28."""
    return per_v * polynomial(per_v, falling) + polynomial(v, rising) + log_v * polynomial(v, logs)


@inline
def _inspiral_end_slope(a: tuple, b: tuple, logs: tuple) -> float:
    """d/df of `_inspiral` where it ends."""
    v = _V_END
    falling = polynomial(1 / v, (a[0], 2 * a[1], 3 * a[2], 4 * a[3], 5 * a[4])) * (1 / v)
    rising = polynomial(v, (b[1], 2 * b[2], 3 * b[3], 4 * b[4], 5 * b[5], 6 * b[6])) * v
    return (rising - falling + logs[0] + logs[1] * (v * (1 + _LOG_V_END))) * (1 / 3 / INSPIRAL_END)


@inline
def _merger(merger: Merger, f: Real, per_f: Real, precision: Real) -> Real:
    """The small terms need no more than the precision of the result."""
    root = sqrt(like(f, precision))
    small = merger.three_quarters * root * sqrt(root)
    small += merger.arctangent * arctangent(like(f - merger.centre, precision) * merger.per_damping)
    return merger.inverse * per_f + like(small, f)


@inline
def _merger_slope(merger: Merger, f: float, per_f: float) -> float:
    x = (f - merger.centre) * merger.per_damping
    return (
        -merger.inverse * per_f * per_f
        + 0.75 * merger.three_quarters * math.sqrt(math.sqrt(per_f))
        + merger.arctangent * merger.per_damping / (1 + x * x)
    )


@inline
def _spline_slope_at_ringdown(merger: Merger, ringdown: float) -> float:
    """The slope of `_merger` as LAL's spline over 0.8 to 1.2 of the ringdown frequency sees it."""
    step = (min(1.2 * ringdown, CUTOFF) - 0.8 * ringdown) * (1 / (_SAMPLES - 1))
    per_step = 1 / step
    position = 0.2 * ringdown * per_step
    interval = min(max(int(position), 0), _SAMPLES - 2)
    weights = double(0.0)
    for power in range(3):
        at = (3 * interval + power) * LANES
        weights = weights * (position - interval) + load(_SLOPE_WEIGHTS, at)
    f = 0.8 * ringdown + step * load(_STEPS, 0)
    return total(weights * _merger(merger, f, 1 / f, f)) * per_step


@inline
def make_phase(eta: float, pn: tuple, fits: Fits, ringdown: float, damping: float) -> Phase:
    """Join the pieces, given the post-Newtonian series."""
    unit = TURNS_PER_RADIAN / eta
    newtonian = 3 / 128 * unit
    sigma, beta, alpha = fits.sigma, fits.beta, fits.alpha
    falling = (newtonian * pn[2], newtonian * pn[1], newtonian * pn[0], 0.0, newtonian)
    logs = (3 * newtonian * pn[3], newtonian * PHASE_LOG_6)
    low = (newtonian * pn[3] - 1 / 8, newtonian * pn[4], newtonian * pn[5])
    linear = unit * sigma[0] * _SIGMA_SCALES[0]
    high = (
        unit * sigma[1] * _SIGMA_SCALES[1],
        unit * sigma[2] * _SIGMA_SCALES[2],
        unit * sigma[3] * _SIGMA_SCALES[3],
    )
    rising = low + (linear,) + high  # noqa: RUF005 (numba cannot unpack into a tuple)

    # Equation 16. Its linear term, like the merger's, is fixed by the slope at the join.
    log_term, cubic_term = 3 * unit * beta[1], -unit * beta[2] * (PI**3 / 3)
    end_cubic = cubic_term * _V_END**-9
    slope = _inspiral_end_slope(falling, rising, logs)
    slope -= (log_term * (1 / 3) - 3 * end_cubic) * (1 / INSPIRAL_END)
    constant = _inspiral(falling, rising, logs, _V_END, 1 / _V_END, _LOG_V_END)
    constant -= slope * INSPIRAL_END + log_term * _LOG_V_END + end_cubic

    start = ringdown / 2
    per_start = 1 / start
    merger = Merger(
        -unit * alpha[1], 4 / 3 * unit * alpha[2], unit * alpha[3], alpha[4] * ringdown, 1 / damping
    )
    start_cubic = cubic_term * (per_start * (1 / PI)) ** 3
    merger_slope = slope + (log_term * (1 / 3) - 3 * start_cubic) * per_start
    merger_slope -= _merger_slope(merger, start, per_start)
    merger_constant = constant + log_term * (1 / 3) * math.log(PI * start) + start_cubic
    merger_constant += (slope - merger_slope) * start - _merger(merger, start, per_start, start)

    middle, line = (constant, slope, log_term, cubic_term), (merger_constant, merger_slope)
    phase = Phase(falling, rising, logs, middle, start, line, merger)
    return delayed(phase, -(merger_slope + _spline_slope_at_ringdown(merger, ringdown)))


@inline
def delayed(phase: Phase, time: float) -> Phase:
    """The phase plus ``time`` × f."""
    a, b, line = phase.rising, phase.middle, phase.merger_line
    return Phase(
        phase.falling,
        (a[0], a[1], a[2], a[3] + time * (1 / PI), a[4], a[5], a[6]),
        phase.logarithmic,
        (b[0], b[1] + time, b[2], b[3]),
        phase.merger_start,
        (line[0], line[1] + time),
        phase.merger,
    )


@inline
def phase_at(phase: Phase, f: Real, v: Real, per_v: Real, log_v: Real, precision: Real) -> Real:
    """The phase at a block of increasing frequencies, as float64 lanes.

    Only the pieces that the block touches are evaluated.
    """
    first, last = lane(f, 0), lane(f, LANES - 1)
    value = double(0.0)
    if first < INSPIRAL_END:
        value = _inspiral(phase.falling, phase.rising, phase.logarithmic, v, per_v, log_v)
    if last >= INSPIRAL_END:
        per_cube = per_v * per_v * per_v
        if first < phase.merger_start:
            b = phase.middle
            middle = b[0] + b[1] * f + b[2] * log_v + b[3] * per_cube * per_cube * per_cube
            value = where(f < INSPIRAL_END, value, middle)
        if last >= phase.merger_start:
            merger = _merger(phase.merger, f, PI * per_cube, precision)
            value = where(f < phase.merger_start, value, merger + polynomial(f, phase.merger_line))
    return value
