"""The aligned-spin carrier's amplitude, relative to the leading f^(−7/6).

IMRPhenomD (Khan et al. 2016, arXiv:1508.07253, sections V and VI): an inspiral series, a quartic,
and a damped Lorentzian. Frequencies here are times the total mass.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, polynomial, where
from bilby_roq_pv2.compiler.maths import exponential
from bilby_roq_pv2.waveform.phenom_d.fits import Fits

#: The model is zero above this frequency.
CUTOFF = 0.2
INSPIRAL_END = 0.014
_V_END = (math.pi * INSPIRAL_END) ** (1 / 3)
_RHO_SCALES = tuple(math.pi ** (-power / 3) for power in (7, 8, 9))


class Lorentzian(NamedTuple):
    """height × exp(−decay x) / (1 + x²), with x = (f − ringdown) × per_width."""

    ringdown: float
    per_width: float
    decay: float
    height: float


class Amplitude(NamedTuple):
    """The three pieces."""

    inspiral: tuple[float, ...]  # coefficients of v² to v⁹
    middle: tuple[float, ...]  # a quartic in (f − centre) × per_half_width
    centre: float
    per_half_width: float
    peak: float  # where the last piece starts
    merger: Lorentzian


@inline
def _inspiral(series: tuple[float, ...], v: Real) -> Real:
    """Equation 30."""
    return 1 + v * v * polynomial(v, series)


@inline
def _merger(shape: Lorentzian, above_ringdown: Real) -> Real:
    """Equation 19."""
    x = above_ringdown * shape.per_width
    return shape.height * exponential(x * -shape.decay) / (1 + x * x)


@inline
def _quartic(low: float, slope_low: float, mid: float, high: float, slope_high: float) -> tuple:
    """The quartic with these values at −1, 0 and 1, and these slopes at the ends (equation 21)."""
    even, odd = (high + low) / 2 - mid, (high - low) / 2
    cubic = (slope_high + slope_low) / 4 - odd / 2
    quartic = (slope_high - slope_low) / 4 - even
    return mid, odd - cubic, even - quartic, cubic, quartic


@inline
def make_amplitude(pn: tuple[float, ...], fits: Fits, ringdown: float, damping: float) -> Amplitude:
    """Join the pieces, given the post-Newtonian series."""
    rho, gamma = fits.rho, fits.gamma
    fitted = (rho[0] * _RHO_SCALES[0], rho[1] * _RHO_SCALES[1], rho[2] * _RHO_SCALES[2])
    a = pn + fitted
    slopes = (2 * a[0], 3 * a[1], 4 * a[2], 5 * a[3], 6 * a[4], 7 * a[5], 8 * a[6], 9 * a[7])
    slope_low = polynomial(_V_END, slopes) * (_V_END**2 / (3 * INSPIRAL_END))

    width = damping * gamma[2]
    per_width = 1 / width
    merger = Lorentzian(ringdown, per_width, gamma[1], gamma[0] * per_width)
    # Equation 20; where the Lorentzian has no maximum, the root is dropped.
    peak = abs(ringdown + width * (math.sqrt(max(1 - gamma[1] ** 2, 0.0)) - 1) / gamma[1])
    x = (peak - ringdown) * per_width
    high = _merger(merger, peak - ringdown)
    slope_high = -high * per_width * (gamma[1] + 2 * x / (1 + x * x))

    half = (peak - INSPIRAL_END) / 2
    low = _inspiral(a, _V_END)
    middle = _quartic(low, slope_low * half, fits.middle_amplitude, high, slope_high * half)
    return Amplitude(a, middle, INSPIRAL_END + half, 1 / half, peak, merger)


@inline
def amplitude_at(amplitude: Amplitude, f: Real, v: Real) -> Real:
    """The amplitude at a block of increasing frequencies, in the precision of ``v``.

    Only the pieces that the block touches are evaluated.
    """
    first, last = lane(f, 0), lane(f, LANES - 1)
    value = like(0.0, v)
    if first < INSPIRAL_END:
        value = _inspiral(amplitude.inspiral, v)
    if last >= INSPIRAL_END and first < amplitude.peak:
        x = like(f - amplitude.centre, v) * amplitude.per_half_width
        value = where(f < INSPIRAL_END, value, polynomial(x, amplitude.middle))
    if last >= amplitude.peak:
        # Clamped so that lanes far past the cutoff do not make slow subnormal numbers.
        above_ringdown = like(where(f > CUTOFF, CUTOFF, f) - amplitude.merger.ringdown, v)
        value = where(f < amplitude.peak, value, _merger(amplitude.merger, above_ringdown))
        value = where(f > CUTOFF, 0, value)
    return value
