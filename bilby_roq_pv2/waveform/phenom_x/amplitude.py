"""The forms from which every mode's amplitude is made.

They are in section VI of arXiv:2001.11412, and sections IV to VI of arXiv:2001.10914.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, like, where
from bilby_roq_pv2.compiler.maths import exponential
from bilby_roq_pv2.compiler.memory import Doubles, Record
from bilby_roq_pv2.waveform.phenom_x.collocation import interpolate, interpolator
from bilby_roq_pv2.waveform.phenom_x.variables import Point, series, series_slope

#: The inspiral is fitted at these fractions of its last frequency, and so at these of its last v.
INSPIRAL_POINTS = (0.5, 0.75, 1.0)
INSPIRAL_ROOTS = tuple(point ** (1 / 3) for point in INSPIRAL_POINTS)
_PSEUDO = interpolator(INSPIRAL_ROOTS) / np.array(INSPIRAL_ROOTS) ** 7

#: A Lorentzian times a decaying exponential (equation 6.17 of arXiv:2001.11412).
PEAK = np.dtype([(name, "f8") for name in ("size", "centre", "width_squared", "decay")])


def span_dtype(count: int) -> np.dtype:
    """A polynomial in a variable that goes from −1 to 1 between two frequencies."""
    return np.dtype([("centre", "f8"), ("per_half", "f8"), ("coefficients", "f8", count)])


@inline
def set_span(span: Record, start: float, end: float) -> float:
    """Place a `span_dtype`, and return half its length: the factor on slopes for its variable."""
    half = (end - start) / 2
    span.centre, span.per_half = start + half, 1 / half
    return half


@inline
def span_at(span: Record, x: Real) -> Real:
    """The polynomial at a frequency."""
    return series((x - span.centre) * span.per_half, span.coefficients)


@inline
def set_pseudo_terms(pseudo: Doubles, values: tuple[float, float, float], end: Point) -> None:
    """The coefficients of v⁷, v⁸ and v⁹ whose sum takes these values at `INSPIRAL_POINTS`."""
    interpolate(_PSEUDO, values, pseudo)
    scale = end.per_v**7
    for k in range(3):
        pseudo[k] *= scale
        scale *= end.per_v


@inline
def pseudo_terms(pseudo: Doubles, v: Real) -> Real:
    """The fitted terms that follow the post-Newtonian amplitude."""
    cube = v * v * v
    return cube * cube * v * series(v, pseudo)


@inline
def pseudo_slope(pseudo: Doubles, v: float) -> float:
    """d/dv of `pseudo_terms`."""
    return v**6 * (7 * series(v, pseudo) + v * series_slope(v, pseudo))


@inline
def set_peak(peak: Record, size: float, centre: float, width: float, asymmetry: float) -> None:
    """``width`` is the paper's σ times the damping frequency, and ``asymmetry`` is its λ."""
    peak.size, peak.centre = size, centre
    peak.width_squared, peak.decay = width * width, asymmetry / width


@inline
def peak_at(peak: Record, x: Real) -> Real:
    """The peak's height at a frequency."""
    offset = x - peak.centre
    return exponential(offset * -peak.decay) * peak.size / (offset * offset + peak.width_squared)


@inline
def peak_log_slope(peak: Record, x: float) -> float:
    """d/dx of the logarithm of `peak_at`."""
    offset = x - peak.centre
    return -peak.decay - 2 * offset / (offset * offset + peak.width_squared)


@inline
def tailed_peak_at(peak: Record, tail_start: float, x: Real) -> Real:
    """`peak_at`, which from ``tail_start`` on is a pure exponential with the same slope."""
    held = where(x < tail_start, x, like(tail_start, x))
    offset = held - peak.centre
    exponent = offset * -peak.decay + (x - held) * peak_log_slope(peak, tail_start)
    return exponential(exponent) * peak.size / (offset * offset + peak.width_squared)
