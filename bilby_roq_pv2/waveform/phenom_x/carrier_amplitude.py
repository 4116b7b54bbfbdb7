"""IMRPhenomXAS's amplitude (Pratten et al. 2020, arXiv:2001.11412, sections V and VI)."""

import math

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, where
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.amplitude import (
    PEAK,
    peak_at,
    peak_log_slope,
    pseudo_slope,
    pseudo_terms,
    set_peak,
    set_pseudo_terms,
    set_span,
    span_at,
    span_dtype,
)
from bilby_roq_pv2.waveform.phenom_x.collocation import interpolate, interpolator
from bilby_roq_pv2.waveform.phenom_x.post_newtonian import amplitude_series
from bilby_roq_pv2.waveform.phenom_x.variables import Point, point_at, series, series_slope

CARRIER_AMPLITUDE = np.dtype(
    [
        ("inspiral_end", "f8"),
        ("ringdown_start", "f8"),
        ("series", "f8", 7),  # in v; this and the next two are relative to x^(−7/6)
        ("pseudo", "f8", 3),
        ("peak", PEAK),
        ("intermediate", span_dtype(5)),  # of 1/amplitude
    ]
)
_QUARTIC = interpolator((-1.0, 0.0, 1.0), (-1.0, 1.0))


@inline
def _inspiral(amplitude: Record, v: Real) -> Real:
    return series(v, amplitude.series) + pseudo_terms(amplitude.pseudo, v)


@inline
def _set_inspiral(amplitude: Record, binary: Record, fits: Record, end: Point) -> None:
    norm, pn, fitted = binary.norm, amplitude_series(binary), fits.inspiral_amplitude
    for k in range(7):
        amplitude.series[k] = norm * pn[k]
    set_pseudo_terms(amplitude.pseudo, (norm * fitted[0], norm * fitted[1], norm * fitted[2]), end)


@inline
def _set_ringdown(amplitude: Record, binary: Record, fits: Record, remnant: Record) -> None:
    """It starts where it is highest (equation 5.14), and the fit gives that height."""
    asymmetry, width = fits.ringdown_lambda, fits.ringdown_sigma * remnant.damping[0]
    offset = width * (math.sqrt(max(1 - asymmetry * asymmetry, 0.0)) - 1) / asymmetry
    amplitude.ringdown_start = abs(remnant.ringdown[0] + offset)
    set_peak(amplitude.peak, 1.0, remnant.ringdown[0], width, asymmetry)
    height = peak_at(amplitude.peak, amplitude.ringdown_start)
    amplitude.peak.size = binary.norm * fits.ringdown_amplitude / height


@inline
def _set_intermediate(amplitude: Record, binary: Record, fits: Record, start: Point) -> None:
    """The inverse of a quartic that meets both neighbours smoothly, and a fit midway."""
    end = point_at(amplitude.ringdown_start)
    half = set_span(amplitude.intermediate, start.x, end.x)
    inspiral = _inspiral(amplitude, start.v)
    in_v = series_slope(start.v, amplitude.series) + pseudo_slope(amplitude.pseudo, start.v)
    first = 1 / (start.leading * inspiral)
    first_slope = first * (7 / 6 - start.v * in_v / (3 * inspiral)) / start.x
    last = 1 / (end.leading * binary.norm * fits.ringdown_amplitude)
    last_slope = last * (7 / 6 / end.x - peak_log_slope(amplitude.peak, end.x))
    middle = 1 / (binary.norm * fits.intermediate_amplitude)
    values = (first, middle, last, first_slope * half, last_slope * half)
    interpolate(_QUARTIC, values, amplitude.intermediate.coefficients)


@routine
def set_carrier_amplitude(
    amplitude: Record, binary: Record, fits: Record, remnant: Record, isco: float
) -> None:
    """Fill in a `CARRIER_AMPLITUDE`."""
    amplitude.inspiral_end = fits.meco + (isco - fits.meco) / 4  # equation 5.7
    end = point_at(amplitude.inspiral_end)
    _set_inspiral(amplitude, binary, fits, end)
    _set_ringdown(amplitude, binary, fits, remnant)
    _set_intermediate(amplitude, binary, fits, end)


@inline
def carrier_amplitude_at(amplitude: Record, at: Point, precision: Real) -> Real:
    """On lanes like ``precision``. Only the pieces that they touch are evaluated."""
    first, last = lane(at.x, 0), lane(at.x, LANES - 1)
    x, leading = like(at.x, precision), like(at.leading, precision)
    value = like(0.0, precision)
    if last >= amplitude.inspiral_end:
        if first < amplitude.ringdown_start:
            value = 1 / span_at(amplitude.intermediate, x)
        if last >= amplitude.ringdown_start:
            value = where(x < amplitude.ringdown_start, value, leading * peak_at(amplitude.peak, x))
    if first < amplitude.inspiral_end:
        inspiral = leading * _inspiral(amplitude, like(at.v, precision))
        value = where(x <= amplitude.inspiral_end, inspiral, value)
    return value
