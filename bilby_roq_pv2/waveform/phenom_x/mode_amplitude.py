"""The amplitudes of IMRPhenomXHM's higher modes (García-Quirós et al. 2020, arXiv:2001.10914).

Release 122022 departs from the paper. Its intermediate piece is a polynomial, not the inverse of
one, and its ringdown is found from three fitted values and ends in an exponential tail.
"""

import math

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, polynomial, sqrt, where
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.amplitude import (
    INSPIRAL_POINTS,
    INSPIRAL_ROOTS,
    PEAK,
    peak_log_slope,
    pseudo_slope,
    pseudo_terms,
    set_peak,
    set_pseudo_terms,
    set_span,
    span_at,
    span_dtype,
    tailed_peak_at,
)
from bilby_roq_pv2.waveform.phenom_x.collocation import interpolate, interpolator
from bilby_roq_pv2.waveform.phenom_x.post_newtonian import mode_series
from bilby_roq_pv2.waveform.phenom_x.variables import Point, point_at, series, series_slope

MODE_AMPLITUDE = np.dtype(
    [
        ("inspiral_end", "f8"),
        ("ringdown_start", "f8"),
        ("tail_start", "f8"),
        ("real", "f8", 6),  # of v to v⁶; this and the next three are relative to x^(−7/6)
        ("imag", "f8", 3),  # of v⁴ to v⁶
        ("pseudo", "f8", 3),
        ("intermediate", span_dtype(8)),
        ("peak", PEAK),
    ]
)
_INSPIRAL_WEIGHTS = tuple(point ** (7 / 6) for point in INSPIRAL_POINTS)
_SIX_POINTS = (-1.0, -0.6, -0.2, 0.2, 0.6, 1.0)
_SEPTIC = interpolator(_SIX_POINTS, (-1.0, 1.0))
# The (2,1) mode leaves out two of the points and the first slope.
_QUARTIC = np.zeros_like(_SEPTIC)
_QUARTIC[:5, [0, 1, 3, 5, 7]] = interpolator((-1.0, -0.6, 0.2, 1.0), (1.0,))


@inline
def _inspiral_end(binary: Record, meco: float, m: int) -> float:
    """The mode's share of the minimum-energy orbit, which gives way to a fit beyond 20 to 1."""
    if binary.m1 < 20 * binary.m2:
        return m / 2 * meco
    chi = binary.chi_1
    fit = polynomial(chi, (0.011671068725758493, -0.0000858396080377194, 0.000316707064291237))
    fit *= 0.8447212540381764 + 6.2873167352395125 * binary.eta
    fit /= 1.2857082764038923 - 0.9977728883419751 * chi
    weight = 0.5 + 0.5 * math.tanh((binary.eta - 0.0192234) / 0.004)
    return m * (weight * meco / 2 + (1 - weight) * 1.25 * fit)


@inline
def _post_newtonian(amplitude: Record, v: Real) -> Real:
    real, imag = series(v, amplitude.real), v * v * v * series(v, amplitude.imag)
    return v * sqrt(real * real + imag * imag)


@inline
def _inspiral(amplitude: Record, v: Real) -> Real:
    return _post_newtonian(amplitude, v) + pseudo_terms(amplitude.pseudo, v)


@inline
def _inspiral_slope(amplitude: Record, at: Point) -> float:
    """d/dx of `_inspiral`."""
    v = at.v
    real, reduced = series(v, amplitude.real), series(v, amplitude.imag)
    imag, imag_slope = v**3 * reduced, v * v * (3 * reduced + v * series_slope(v, amplitude.imag))
    size = math.sqrt(real * real + imag * imag)
    in_v = size + v * (real * series_slope(v, amplitude.real) + imag * imag_slope) / size
    return (in_v + pseudo_slope(amplitude.pseudo, v)) * v / (3 * at.x)


@routine
def set_inspiral(
    amplitude: Record, binary: Record, fits: Record, meco: float, index: int, m: int
) -> Point:
    """The size of the complex series, and three more terms that take it through the fits."""
    amplitude.inspiral_end = _inspiral_end(binary, meco, m)
    end, stretch = point_at(amplitude.inspiral_end), point_at(2 / math.pi / m)
    factor, (real, imag) = mode_series(binary, index)
    factor *= binary.norm * stretch.leading * math.pi ** (-7 / 6)
    for k in range(6):
        factor *= stretch.v
        amplitude.real[k] = factor * real[k]
        if k >= 3:
            amplitude.imag[k - 3] = factor * imag[k - 3]
    for k in range(3):
        fitted = abs(fits.inspiral_amplitude[index - 1, k]) * _INSPIRAL_WEIGHTS[k] / end.leading
        amplitude.pseudo[k] = fitted - _post_newtonian(amplitude, end.v * INSPIRAL_ROOTS[k])
    missing = amplitude.pseudo
    set_pseudo_terms(amplitude.pseudo, (missing[0], missing[1], missing[2]), end)
    return end


@inline
def set_ringdown(
    amplitude: Record, fits: Record, remnant: Record, index: int
) -> tuple[float, float]:
    """The peak through fits at its centre and a damping frequency to each side.

    The last of them is lowered where no such peak exists. Return the first, and the slope there.
    """
    ringdown, damping, fitted = (
        remnant.ringdown[index],
        remnant.damping[index],
        fits.ringdown_amplitude,
    )
    before, centre = abs(fitted[index - 1, 0]), abs(fitted[index - 1, 1])
    after = abs(fitted[index - 1, 2])
    if after >= centre * centre / before:
        after = centre * centre / before / 2
    if after > centre:
        after = centre / 2
    if before < centre and after > before:
        after = before
    sigma_squared = before / centre / max(math.sqrt(before / after) - before / centre, 1e-16)
    sigma = math.sqrt(sigma_squared)
    size = centre * sigma_squared * damping * damping
    set_peak(amplitude.peak, size, ringdown, sigma * damping, sigma * math.log(before / after) / 2)
    amplitude.ringdown_start, amplitude.tail_start = ringdown - damping, ringdown + 2 * damping
    return before, before * peak_log_slope(amplitude.peak, amplitude.ringdown_start)


@routine
def set_intermediate(
    amplitude: Record, fits: Record, index: int, start: Point, ringdown: tuple[float, float]
) -> None:
    """Through evenly spaced fits, from the inspiral to the ringdown's first value and slope."""
    span, end = amplitude.intermediate, point_at(amplitude.ringdown_start)
    half = set_span(span, start.x, end.x)
    inner = span.coefficients
    for k in range(4):
        leading = point_at(span.centre + half * _SIX_POINTS[k + 1]).leading
        inner[k] = abs(fits.intermediate_amplitude[index - 1, k]) / leading
    first, last = _inspiral(amplitude, start.v), ringdown[0] / end.leading
    first_slope = half * _inspiral_slope(amplitude, start)
    last_slope = half * (ringdown[1] / end.leading + 7 / 6 * last / end.x)
    values = (first, inner[0], inner[1], inner[2], inner[3], last, first_slope, last_slope)
    interpolate(_QUARTIC if index == 1 else _SEPTIC, values, span.coefficients)


@inline
def set_silent(amplitude: Record) -> None:
    """An amplitude of 0: an endless inspiral without terms."""
    amplitude.inspiral_end = amplitude.ringdown_start = math.inf
    for k in range(3):
        amplitude.real[k] = amplitude.real[k + 3] = amplitude.imag[k] = amplitude.pseudo[k] = 0.0


@inline
def ringdown_at(amplitude: Record, x: Real) -> Real:
    """The last piece, without any mixing."""
    return tailed_peak_at(amplitude.peak, amplitude.tail_start, x)


@inline
def mode_amplitude_at(amplitude: Record, at: Point, ringdown: Real) -> Real:
    """On lanes like ``ringdown``, which has the last piece wherever that is wanted."""
    first, last = lane(at.x, 0), lane(at.x, LANES - 1)
    x, leading, value = like(at.x, ringdown), like(at.leading, ringdown), ringdown
    if last >= amplitude.inspiral_end and first < amplitude.ringdown_start:
        intermediate = leading * span_at(amplitude.intermediate, x)
        value = where(x <= amplitude.ringdown_start, intermediate, value)
    if first < amplitude.inspiral_end:
        inspiral = leading * _inspiral(amplitude, like(at.v, ringdown))
        value = where(x <= amplitude.inspiral_end, inspiral, value)
    return where(value < 0, 0.0, value)
