"""IMRPhenomXAS's phase (Pratten et al. 2020, arXiv:2001.11412, sections V and VII).

The fits give η times the slope, in radians, at a few frequencies in each piece. Most are
differences: ``d24`` is the value at the second point less that at the fourth.
"""

import math

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import PHASE_LOG_6
from bilby_roq_pv2.waveform.phenom_x.collocation import TERMS, require, solve
from bilby_roq_pv2.waveform.phenom_x.phase import (
    LORENTZIAN,
    ONE,
    PER_V,
    PER_X,
    PER_X2,
    PER_X3,
    PER_X4,
    add_to_inspiral,
    add_to_piece,
    inspiral_tangent,
    join,
    mask,
    piece_tangent,
    slope_terms,
    start_piece,
    tangent,
)
from bilby_roq_pv2.waveform.phenom_x.post_newtonian import phase_series
from bilby_roq_pv2.waveform.phenom_x.variables import point_at

# Gauss-Chebyshev points, as fractions of a range.
_FOUR_POINTS = (0.0, 0.25, 0.75, 1.0)
_FIVE_POINTS = (0.0, 0.5 - math.sqrt(1 / 8), 0.5, 0.5 + math.sqrt(1 / 8), 1.0)
_FIRST_INSPIRAL_POINT = 0.0026
_CUBIC = mask(0, 1, 2, 3)
_INTERMEDIATE_TERMS = mask(ONE, PER_X, PER_X2, PER_X3, PER_X4)
_RINGDOWN_TERMS = mask(ONE, PER_X2, PER_X4, PER_V, LORENTZIAN)


@inline
def _set_taylor_f2(inspiral: Record, binary: Record, unit: float) -> None:
    pn, newtonian = phase_series(binary), -3 / 128 * unit
    falling = (0.0, pn[2], pn[1], pn[0], 0.0, 1.0)
    rising = (0.0, pn[4], pn[5], -pn[6], 0.0, 0.0, 0.0)
    logarithmic = (3 * pn[3], PHASE_LOG_6, 0.0, 3 * pn[6])
    for k in range(6):
        inspiral.falling[k] = newtonian * falling[k]
    for k in range(7):
        inspiral.rising[k] = newtonian * rising[k]
    for k in range(4):
        inspiral.logarithmic[k] = newtonian * logarithmic[k]


@inline
def _add_pseudo_terms(inspiral: Record, fits: Record, system: Record, unit: float) -> None:
    """The fits add a cubic in v to TaylorF2's slope (equations 7.4 and 7.5 give the points)."""
    differences = (fits.inspiral_d13, fits.inspiral_d23, 0.0, fits.inspiral_d43)
    length = 1.02 * fits.meco - _FIRST_INSPIRAL_POINT
    for row in range(4):
        v = point_at(_FIRST_INSPIRAL_POINT + _FOUR_POINTS[row] * length).v
        value = fits.inspiral_v3 + differences[row]
        require(system, row, (1.0, v, v * v, v * v * v, 0.0, 0.0, 0.0), value)
    for k in range(TERMS):
        system.spare[k] = 0.0
    solve(system, _CUBIC, system.spare)
    for k in range(4):
        inspiral.rising[k + 3] += (
            unit * system.spare[k] * (15 / 128 * math.pi ** (-8 / 3) / (k + 3))
        )


@inline
def _set_ringdown(
    piece: Record, fits: Record, remnant: Record, system: Record, start: float, unit: float
) -> None:
    """Equations 7.11 to 7.13."""
    ringdown, damping = remnant.ringdown[0], remnant.damping[0]
    start_piece(piece, ringdown, damping)
    second = fits.ringdown_d24
    differences = (second + fits.ringdown_d12, second, fits.ringdown_d34, 0.0, fits.ringdown_d54)
    for row in range(5):
        x = start + _FIVE_POINTS[row] * (ringdown + 1.25 * damping - start)
        at = point_at(ringdown if row == 3 else x)
        value = unit * (fits.ringdown_v4 + differences[row])
        require(system, row, slope_terms(piece, at.x, at.per_v), value)
    solve(system, _RINGDOWN_TERMS, piece.terms)


@inline
def _set_intermediate(
    phase: Record, fits: Record, system: Record, first_slope: float, unit: float
) -> None:
    """Equations 7.6 to 7.8. The Lorentzian is the ringdown's, twice as wide."""
    piece, ringdown, last = phase.intermediate, phase.ringdown, fits.ringdown_v4
    start_piece(piece, ringdown.centre, 2 * ringdown.width)
    piece.terms[LORENTZIAN] = 2 * ringdown.terms[LORENTZIAN]
    third = last + fits.intermediate_d3
    values = (
        first_slope,
        unit * (0.75 * (last + fits.intermediate_d2) + 0.25 * fits.intermediate_v2),
        unit * third,
        unit * (third + fits.intermediate_d43),
        unit * (last + fits.ringdown_d24 + fits.ringdown_d12),
    )
    for row in range(5):
        x = phase.inspiral_end + _FIVE_POINTS[row] * (phase.ringdown_start - phase.inspiral_end)
        require(system, row, slope_terms(piece, x, 0.0), values[row])
    solve(system, _INTERMEDIATE_TERMS, piece.terms)


@inline
def peak_delay(fits: Record) -> float:
    """The slope that moves a fitted phase, whose ψ4 peaks 500 M early, to a strain peak at 0."""
    return -500 - fits.psi4_delay


@inline
def _align(phase: Record, fits: Record, reference: float) -> None:
    """Put the peak near t = 0, and the phase at the reference frequency to an eighth of a turn."""
    near_peak = phase.ringdown.centre - phase.ringdown.width
    slope = fits.peak_slope * TURNS_PER_RADIAN + peak_delay(fits) - tangent(phase, near_peak)[1]
    line = 1 / 8 - tangent(phase, reference)[0] - slope * reference, slope
    add_to_inspiral(phase.inspiral, line)
    add_to_piece(phase.intermediate, line)
    add_to_piece(phase.ringdown, line)


@routine
def set_carrier_phase(
    phase: Record,
    binary: Record,
    fits: Record,
    remnant: Record,
    system: Record,
    isco: float,
    reference: float,
) -> float:
    """Fill in a `PHASE`, and return the slope that joining added to the ringdown."""
    unit = TURNS_PER_RADIAN / binary.eta
    merger = 0.6 * (remnant.ringdown[0] / 2 + isco)
    margin = 0.03 * (merger - fits.meco)
    phase.inspiral_end, phase.ringdown_start = fits.meco - margin, merger + margin / 2

    _set_taylor_f2(phase.inspiral, binary, unit)
    _add_pseudo_terms(phase.inspiral, fits, system, unit)
    _set_ringdown(phase.ringdown, fits, remnant, system, merger, unit)
    inspiral = inspiral_tangent(phase.inspiral, phase.inspiral_end)
    _set_intermediate(phase, fits, system, inspiral[1], unit)

    join(phase.intermediate, phase.inspiral_end, inspiral)
    intermediate = piece_tangent(phase.intermediate, phase.ringdown_start)
    added = join(phase.ringdown, phase.ringdown_start, intermediate)
    _align(phase, fits, reference)
    return added
