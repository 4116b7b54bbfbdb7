"""The phases of IMRPhenomXHM's higher modes (García-Quirós et al. 2020, arXiv:2001.10914).

The intermediate piece's slope is fitted outright, and the other two pieces are joined to it. That
join also undoes the paper's term Λ f in the inspiral, which is therefore left out.
"""

import math

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN
from bilby_roq_pv2.compiler.memory import Doubles, Record
from bilby_roq_pv2.waveform.phenom_x.carrier_phase import peak_delay
from bilby_roq_pv2.waveform.phenom_x.collocation import require, solve
from bilby_roq_pv2.waveform.phenom_x.phase import (
    LORENTZIAN,
    ONE,
    PER_X,
    PER_X2,
    PER_X3,
    PER_X4,
    add_to_inspiral,
    curvature_terms,
    inspiral_tangent,
    join,
    line_between,
    mask,
    piece_tangent,
    slope_terms,
    start_piece,
    tangent,
)
from bilby_roq_pv2.waveform.phenom_x.variables import point_at

#: Below this η, about 18 to 1, the model places some of its points otherwise.
_EXTREME_ETA = 0.05
# The intermediate points, as fractions of the way from the inspiral to the ringdown.
_POINTS = (0.0, 0.5 - math.sqrt(3) / 4, 0.25, 0.5, 0.75, 0.875)
_MIXED_POINTS = (*_POINTS[:4], 1.0)
_TERMS = mask(ONE, PER_X, PER_X2, PER_X4, LORENTZIAN)
_MIXED_TERMS = _TERMS | mask(PER_X3)
_V_OF_SIGN = (2 * math.pi * 0.008) ** (1 / 3)


@inline
def _first_point(carrier: Record, m: int) -> float:
    return (1 + 0.001 * (0.25 / carrier.binary.eta - 1)) * m / 2 * carrier.fits.meco


@inline
def _fitted_slope(carrier: Record, fit: float) -> float:
    return fit * TURNS_PER_RADIAN + peak_delay(carrier.fits)


@inline
def _chosen_points(binary: Record, m: int) -> tuple[int, int, int, int, int]:
    """Five of the six."""
    is_spinning = binary.total_spin >= 0.8
    if binary.eta < _EXTREME_ETA or (m > 1 and is_spinning) or (m == 3 and binary.total_spin < 0):
        return 0, 1, 3, 4, 5
    return (0, 1, 2, 4, 5) if is_spinning else (0, 1, 2, 3, 5)


@inline
def _follow_carrier(slopes: Doubles, carrier: Record, start: float, length: float) -> None:
    """At high spin the (2,1) mode's first two fits give way to the carrier's change of slope.

    LAL takes that before the carrier's ringdown is joined on.
    """
    for k in range(3):
        x = 2 * (start + _POINTS[k] * length)
        is_ringdown = x >= max(carrier.phase.ringdown_start, carrier.phase.inspiral_end)
        slope = tangent(carrier.phase, x)[1] - (carrier.joining_slope if is_ringdown else 0.0)
        if k < 2:
            slopes[k] = slope
        else:
            slopes[0] += slopes[2] - slope
            slopes[1] += slopes[2] - slope


@inline
def set_unmixed(phase: Record, carrier: Record, fits: Record, index: int, m: int) -> None:
    """The intermediate piece (equations 5.5 and 5.6) and the ringdown (6.5) of a pure mode."""
    ringdown, damping = carrier.remnant.ringdown[index], carrier.remnant.damping[index]
    piece, system, start = phase.intermediate, carrier.system, _first_point(carrier, m)
    slopes = system.spare
    for k in range(6):
        slopes[k] = _fitted_slope(carrier, fits.intermediate_slope[index - 1, k])
    if m == 1 and carrier.binary.total_spin >= 0.8:
        _follow_carrier(slopes, carrier, start, ringdown - start)
    start_piece(piece, ringdown, damping)
    chosen = _chosen_points(carrier.binary, m)
    for row in range(5):
        x = start + _POINTS[chosen[row]] * (ringdown - start)
        require(system, row, slope_terms(piece, x, 0.0), slopes[chosen[row]])
    solve(system, _TERMS, piece.terms)

    phase.ringdown_start = ringdown - damping
    start_piece(phase.ringdown, ringdown, damping)
    terms = phase.ringdown.terms
    terms[PER_X2] = (1 / 3 if m == 1 else 2.0) * fits.ringdown_alpha_2 * TURNS_PER_RADIAN
    terms[LORENTZIAN] = fits.ringdown_alpha_l / carrier.binary.eta * TURNS_PER_RADIAN
    join(phase.ringdown, phase.ringdown_start, piece_tangent(piece, phase.ringdown_start))


@inline
def set_mixed_intermediate(
    phase: Record, carrier: Record, fits: Record, end: float, ringdown: tuple[float, float, float]
) -> None:
    """The (3,2) mode's piece, which meets the mixed ringdown's phase, slope and curvature."""
    piece, system, start = phase.intermediate, carrier.system, _first_point(carrier, 2)
    start_piece(piece, phase.ringdown.centre, phase.ringdown.width)
    for row in range(5):
        slope = _fitted_slope(carrier, fits.intermediate_slope[2, row])
        if row == 4 and carrier.binary.eta > _EXTREME_ETA:
            slope = ringdown[1]
        x = start + _MIXED_POINTS[row] * (end - start)
        require(system, row, slope_terms(piece, x, 0.0), slope)
    require(system, 5, curvature_terms(piece, phase.ringdown_start), ringdown[2])
    solve(system, _MIXED_TERMS, piece.terms)
    join(piece, phase.ringdown_start, (ringdown[0], ringdown[1]))


@inline
def _stretch(inspiral: Record, carrier: Record, m: int) -> None:
    """m/2 times the carrier's inspiral at 2x/m."""
    stretch = point_at(2 / math.pi / m)
    rising = falling = m / 2
    for k in range(7):
        inspiral.rising[k] = rising * carrier.rising[k]
        if k < 6:
            inspiral.falling[k] = falling * carrier.falling[k]
        if k < 4:
            inspiral.logarithmic[k] = rising * carrier.logarithmic[k]
            inspiral.rising[k] += inspiral.logarithmic[k] * stretch.log_v
        rising *= stretch.v
        falling *= stretch.per_v


@inline
def _is_21_reversed(binary: Record) -> bool:
    """The sign of the time-domain (2,1) amplitude at x = 0.008, to its third term."""
    v, delta = _V_OF_SIGN, binary.delta
    spin = binary.chi_1 - binary.chi_2 + delta * (binary.chi_1 + binary.chi_2)
    return delta * (1 + v * v * (5 / 7 * binary.eta - 17 / 28)) - 0.75 * v * spin <= 0


@routine
def add_inspiral(phase: Record, carrier: Record, m: int) -> None:
    """Join the inspiral on, and turn the whole mode to match the carrier (equation 4.13)."""
    inspiral, meco = phase.inspiral, carrier.fits.meco
    end = phase.inspiral_end = m / 2 * meco
    _stretch(inspiral, carrier.phase.inspiral, m)
    wanted = piece_tangent(phase.intermediate, end)
    add_to_inspiral(inspiral, line_between(end, wanted, inspiral_tangent(inspiral, end)))

    x = 0.6 * meco if carrier.binary.eta > _EXTREME_ETA else meco
    turn = m / 2 * tangent(carrier.phase, x)[0] - 3 / 8 * (1 - m / 2)
    turn -= inspiral_tangent(inspiral, m / 2 * x)[0]
    if m == 1 and _is_21_reversed(carrier.binary):
        turn += 0.5
    inspiral.rising[0] += turn
    phase.intermediate.constant += turn
    phase.ringdown.constant += turn
