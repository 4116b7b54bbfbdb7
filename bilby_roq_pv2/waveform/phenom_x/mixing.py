"""The (3,2) mode's ringdown, a mixture of two spheroidal modes (arXiv:2001.10914, section VI).

The mode's own phase and amplitude records describe the spheroidal (3,2) mode, and the carrier's
ringdown stands for the spheroidal (2,2) mode.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, absolute, lane, like, load, sqrt, where
from bilby_roq_pv2.compiler.maths import (
    TURNS_PER_RADIAN,
    Pair,
    arctangent,
    fraction,
    modulus_squared,
    phasor,
    product,
    scaled,
)
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.frequencies import frequency_table
from bilby_roq_pv2.waveform.phenom_x.amplitude import (
    peak_at,
    peak_log_slope,
    set_peak,
    set_span,
    span_at,
    span_dtype,
)
from bilby_roq_pv2.waveform.phenom_x.collocation import (
    TERMS,
    interpolate,
    interpolator,
    require,
    solve,
)
from bilby_roq_pv2.waveform.phenom_x.mode_amplitude import ringdown_at
from bilby_roq_pv2.waveform.phenom_x.mode_phase import set_mixed_intermediate
from bilby_roq_pv2.waveform.phenom_x.phase import (
    LORENTZIAN,
    ONE,
    PER_X2,
    PER_X4,
    curvature_terms,
    mask,
    piece_tangent,
    piece_turns,
    slope_terms,
    start_piece,
    tangent,
    turns_at,
)
from bilby_roq_pv2.waveform.phenom_x.variables import Point, point_at, times

#: The (3,2) mode's place among the modes.
MIXED = 3
MIXING = np.dtype(
    [
        ("bridge", span_dtype(4)),  # the spheroidal amplitude on its way up to the peak
        ("bridge_end", "f8"),
        ("constant", "f8"),  # of the spheroidal phase, before the whole mode was turned
    ]
)
_CUBIC = interpolator((-1.0, 0.0, 1.0), (1.0,))
_TERMS = mask(ONE, PER_X2, PER_X4, LORENTZIAN)
# Relative. LAL's step is 30 times smaller, and its curvature is mostly rounding noise.
_STEP = 3e-5
_STENCIL = frequency_table([1 - _STEP, 1, 1 + _STEP])


@routine
def mixture_at(
    mixing: Record, amplitude: Record, phase: Record, carrier: Record, at: Point, precision: Real
) -> Pair:
    """The spherical mode's amplitude, and the turns by which it leads the spheroidal one."""
    x, shares = like(at.x, precision), carrier.remnant.mixing
    own = where(x < mixing.bridge_end, span_at(mixing.bridge, x), ringdown_at(amplitude, x))
    other = like(at.leading, precision) * peak_at(carrier.amplitude.peak, x)
    lead = turns_at(carrier.phase, at, precision) - piece_turns(phase.ringdown, at, precision)
    lead += phase.ringdown.constant - mixing.constant
    # The model takes the shares conjugated, and with the opposite sign.
    borrowed = scaled(phasor(like(fraction(lead), precision)), other)
    real, imag = product(borrowed, (-shares[0], shares[1]))
    real, imag = real - own * shares[2], imag + own * shares[3]
    turns = arctangent(imag / (absolute(real) + 1e-30)) * TURNS_PER_RADIAN
    return sqrt(modulus_squared((real, imag))), where(real < 0, 0.5 - turns, turns)


@inline
def _set_spheroidal_phase(piece: Record, carrier: Record, fits: Record) -> None:
    """Equation 6.8. Its time and phase are fitted relative to the carrier's."""
    remnant, system = carrier.remnant, carrier.system
    start_piece(piece, remnant.ringdown[MIXED], remnant.damping[MIXED])
    for row in range(4):
        x = piece.centre + (row - 2.5) * piece.width if row else remnant.ringdown[0]
        value = fits.spheroidal_slope[row] * TURNS_PER_RADIAN
        require(system, row, slope_terms(piece, x, 0.0), value)
    solve(system, _TERMS, piece.terms)
    x = remnant.ringdown[0] + remnant.damping[0]
    slope = tangent(carrier.phase, x)[1] + fits.spheroidal_slope_shift * TURNS_PER_RADIAN
    piece.terms[ONE] += slope - piece_tangent(piece, x)[1]
    x = remnant.ringdown[0]
    turns = tangent(carrier.phase, x)[0] + fits.spheroidal_phase_shift * TURNS_PER_RADIAN
    piece.constant += turns - piece_tangent(piece, x)[0]


@inline
def _set_spheroidal_amplitude(
    mixing: Record, amplitude: Record, remnant: Record, fits: Record
) -> None:
    """A fitted peak (equation 6.2), reached by a cubic through two more fits."""
    ringdown, damping, peak = remnant.ringdown[MIXED], remnant.damping[MIXED], amplitude.peak
    size, width = abs(fits.spheroidal_size) * damping, fits.spheroidal_sigma * damping
    set_peak(peak, size, ringdown, width, fits.spheroidal_lambda)
    amplitude.tail_start = ringdown + 2 * damping
    end = mixing.bridge_end = ringdown - damping
    half = set_span(mixing.bridge, amplitude.ringdown_start, end)
    fitted, last = fits.spheroidal_amplitude, peak_at(peak, end)
    values = (abs(fitted[0]), abs(fitted[1]), last, half * last * peak_log_slope(peak, end))
    interpolate(_CUBIC, values, mixing.bridge.coefficients)


@routine
def _derivatives(
    mixing: Record, amplitude: Record, phase: Record, carrier: Record, x: float
) -> tuple[tuple[float, float], tuple[float, float, float]]:
    """The mixture's amplitude with its slope, and its phase with its slope and curvature."""
    steps = Point(
        load(_STENCIL, 0),
        load(_STENCIL, LANES),
        load(_STENCIL, 2 * LANES),
        load(_STENCIL, 3 * LANES),
        load(_STENCIL, 4 * LANES),
    )
    size, lead = mixture_at(mixing, amplitude, phase, carrier, times(steps, point_at(x)), steps.x)
    per_step = 1 / (x * _STEP)
    before, after = fraction(lane(lead, 1) - lane(lead, 0)), fraction(lane(lead, 2) - lane(lead, 1))
    turns, slope = piece_tangent(phase.ringdown, x)
    curvature, terms = (after - before) * per_step * per_step, curvature_terms(phase.ringdown, x)
    for term in range(TERMS):
        curvature += phase.ringdown.terms[term] * terms[term]
    return (
        (lane(size, 1), (lane(size, 2) - lane(size, 0)) * per_step / 2),
        (turns + lane(lead, 1), slope + (before + after) * per_step / 2, curvature),
    )


@routine
def set_mixed(
    mixing: Record, amplitude: Record, phase: Record, carrier: Record, fits: Record
) -> tuple[float, float]:
    """Set the ringdown and the intermediate phase. Return the first amplitude and its slope."""
    remnant, binary = carrier.remnant, carrier.binary
    start = remnant.ringdown[0] - remnant.damping[0] / 2
    amplitude.ringdown_start = phase.ringdown_start = start
    _set_spheroidal_phase(phase.ringdown, carrier, fits)
    mixing.constant = phase.ringdown.constant
    _set_spheroidal_amplitude(mixing, amplitude, remnant, fits)
    size, turns = _derivatives(mixing, amplitude, phase, carrier, start)
    if binary.eta < 0.01 and binary.chi_1 < 0:
        phase.ringdown_start *= 1.2 - binary.chi_1 / 4
        _, turns = _derivatives(mixing, amplitude, phase, carrier, phase.ringdown_start)
    set_mixed_intermediate(phase, carrier, fits, start, turns)
    return size
