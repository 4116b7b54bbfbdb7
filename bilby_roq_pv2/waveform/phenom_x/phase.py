"""The form of every mode's phase, in turns: an inspiral series and two later pieces.

The papers give the later pieces by their slopes. One list of terms holds them all: equations 7.6
and 7.11 of arXiv:2001.11412, and sections V and VI of arXiv:2001.10914.
"""

import math

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, double, lane, like, polynomial, where
from bilby_roq_pv2.compiler.maths import arctangent
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.collocation import TERMS
from bilby_roq_pv2.waveform.phenom_x.variables import Point, point_at, series, series_slope

#: The terms of a piece's slope: 1, 1/x, 1/x², 1/x³, 1/x⁴, 1/v, and a Lorentzian.
ONE, PER_X, PER_X2, PER_X3, PER_X4, PER_V, LORENTZIAN = range(TERMS)
PIECE = np.dtype([("constant", "f8"), ("terms", "f8", TERMS), ("centre", "f8"), ("width", "f8")])
#: Series in 1/v and in v, and one in v that multiplies ln v.
INSPIRAL = np.dtype([("falling", "f8", 6), ("rising", "f8", 7), ("logarithmic", "f8", 4)])
PHASE = np.dtype(
    [
        ("inspiral_end", "f8"),
        ("ringdown_start", "f8"),
        ("inspiral", INSPIRAL),
        ("intermediate", PIECE),
        ("ringdown", PIECE),
    ]
)


def mask(*terms: int) -> int:
    """A set of terms, for `collocation.solve`."""
    return sum(1 << term for term in terms)


@inline
def inspiral_turns(inspiral: Record, at: Point) -> Real:
    """TaylorF2 and the fitted terms that follow it."""
    powers = series(at.per_v, inspiral.falling) + series(at.v, inspiral.rising)
    return powers + at.log_v * series(at.v, inspiral.logarithmic)


@inline
def inspiral_slope(inspiral: Record, at: Point) -> float:
    """d/dx of `inspiral_turns`."""
    in_v = series_slope(at.v, inspiral.rising) + at.log_v * series_slope(at.v, inspiral.logarithmic)
    in_log_v = at.v * in_v - at.per_v * series_slope(at.per_v, inspiral.falling)
    return (in_log_v + series(at.v, inspiral.logarithmic)) / (3 * at.x)


@inline
def start_piece(piece: Record, centre: float, width: float) -> None:
    """Place the Lorentzian, and set every coefficient to 0."""
    piece.constant, piece.centre, piece.width = 0.0, centre, width
    for term in range(TERMS):
        piece.terms[term] = 0.0


@inline
def slope_terms(piece: Record, x: float, per_v: float) -> tuple[float, ...]:
    """Each term of a piece's slope, without its coefficient."""
    per_x, offset = 1 / x, x - piece.centre
    square = per_x * per_x
    lorentzian = piece.width / (piece.width * piece.width + offset * offset)
    return 1.0, per_x, square, square * per_x, square * square, per_v, lorentzian


@inline
def curvature_terms(piece: Record, x: float) -> tuple[float, ...]:
    """d/dx of `slope_terms`, for a piece without the term 1/v."""
    _, per_x, square, cube, fourth, _, lorentzian = slope_terms(piece, x, 0.0)
    peak = -2 * (x - piece.centre) / piece.width * lorentzian * lorentzian
    return 0.0, -square, -2 * cube, -3 * fourth, -4 * fourth * per_x, 0.0, peak


@inline
def piece_slope(piece: Record, at: Point) -> float:
    """d/dx of `piece_turns`."""
    terms, slope = slope_terms(piece, at.x, at.per_v), 0.0
    for term in range(TERMS):
        slope += piece.terms[term] * terms[term]
    return slope


@inline
def piece_turns(piece: Record, at: Point, precision: Real) -> Real:
    """The arctangent is small, and needs no more than the precision of the result."""
    c, per_x = piece.terms, math.pi * at.per_v * at.per_v * at.per_v
    angle = arctangent(like(at.x - piece.centre, precision) * (1 / piece.width))
    turns = polynomial(per_x, (piece.constant, -c[PER_X2], -c[PER_X3] / 2, c[PER_X4] * (-1 / 3)))
    turns += c[ONE] * at.x + 3 * c[PER_X] * at.log_v + 1.5 / math.pi * c[PER_V] * at.v * at.v
    return turns + c[LORENTZIAN] * like(angle, at.x)


@routine
def inspiral_tangent(inspiral: Record, x: float) -> tuple[float, float]:
    """The phase and its slope at one frequency."""
    at = point_at(x)
    return inspiral_turns(inspiral, at), inspiral_slope(inspiral, at)


@routine
def piece_tangent(piece: Record, x: float) -> tuple[float, float]:
    """The phase and its slope at one frequency."""
    at = point_at(x)
    return piece_turns(piece, at, x), piece_slope(piece, at)


@routine
def tangent(phase: Record, x: float) -> tuple[float, float]:
    """The phase and its slope at one frequency, in whichever piece."""
    if x < phase.inspiral_end:
        return inspiral_tangent(phase.inspiral, x)
    return piece_tangent(phase.intermediate if x < phase.ringdown_start else phase.ringdown, x)


@inline
def line_between(
    x: float, wanted: tuple[float, float], found: tuple[float, float]
) -> tuple[float, float]:
    """The constant and slope that, added to a phase, turn one tangent at ``x`` into another."""
    slope = wanted[1] - found[1]
    return wanted[0] - found[0] - slope * x, slope


@inline
def add_to_inspiral(inspiral: Record, line: tuple[float, float]) -> None:
    """Add a constant and a multiple of x."""
    inspiral.rising[0] += line[0]
    inspiral.rising[3] += line[1] * (1 / math.pi)


@inline
def add_to_piece(piece: Record, line: tuple[float, float]) -> None:
    """Add a constant and a multiple of x."""
    piece.constant += line[0]
    piece.terms[ONE] += line[1]


@routine
def join(piece: Record, x: float, wanted: tuple[float, float]) -> float:
    """Give a piece this tangent at ``x``, and return how much its slope changed."""
    line = line_between(x, wanted, piece_tangent(piece, x))
    add_to_piece(piece, line)
    return line[1]


@inline
def turns_at(phase: Record, at: Point, precision: Real) -> Real:
    """The phase on float64 lanes. Only the pieces that they touch are evaluated."""
    first, last = lane(at.x, 0), lane(at.x, LANES - 1)
    turns = double(0.0)
    if last >= phase.inspiral_end:
        if first < phase.ringdown_start:
            turns = piece_turns(phase.intermediate, at, precision)
        if last >= phase.ringdown_start:
            ringdown = piece_turns(phase.ringdown, at, precision)
            turns = where(at.x < phase.ringdown_start, turns, ringdown)
    if first < phase.inspiral_end:
        turns = where(at.x < phase.inspiral_end, inspiral_turns(phase.inspiral, at), turns)
    return turns
