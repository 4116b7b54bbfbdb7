"""The normal distribution and χ², a vector at a time: libm's calls were a tenth of a step."""

import math

import numpy as np
from scipy.special import erfcx, ndtri_exp

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, absolute, load, polynomial, sqrt, store, where
from bilby_roq_pv2.compiler.logarithm import logarithm
from bilby_roq_pv2.compiler.maths import exponential, fit, fraction, phasor
from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.streams import Stream, uniform

#: `cumulative` serves up to so many standard deviations, where `exponential` ends.
REACH = 13.0
_KNEE, _PAIRS = 4.0, LANES // 2


def _tail_shape(u: Floats) -> Floats:
    x = np.asarray(_KNEE * (1 + u) / (1 - u), dtype=float)
    return erfcx(x / math.sqrt(2)) * (x + _KNEE) / 2


_TAIL = fit(_tail_shape, -1, (REACH - _KNEE) / (REACH + _KNEE), 18)


@inline
def cumulative(x: Real) -> Real:
    """Φ(x). Below zero its relative error is under 1e-12."""
    size = absolute(x)
    inverse = 1 / (size + _KNEE)
    tail = polynomial((size - _KNEE) * inverse, _TAIL) * inverse * exponential(x * x * -0.5)
    return where(x < 0, tail, 1 - tail)


def _quantile_shape(u: Floats) -> Floats:
    depth = np.asarray(1 / u, dtype=float)
    return ndtri_exp(-(depth**2) / 2) / depth


_LEAST = math.exp(-(REACH**2) / 2)
_QUANTILE = fit(_quantile_shape, 1 / REACH, 1 / math.sqrt(2 * math.log(2)), 12)


@inline
def quantile(p: Real) -> Real:
    """The inverse of `cumulative`, within its reach: a polynomial, then a step of Halley's."""
    tail = where(p < 0.5, p, 1 - p)
    tail = where(tail > _LEAST, tail, _LEAST)
    depth = sqrt(logarithm(tail, tail) * -2)
    x = polynomial(1 / depth, _QUANTILE) * depth
    step = (cumulative(x) - tail) * math.sqrt(2 * math.pi) * exponential(x * x * 0.5)
    x -= step / (1 + x * step * 0.5)
    return where(p < 0.5, x, -x)


@inline
def fill_normal(stream: Stream, values: Floats, count: int) -> None:
    """At least ``count`` standard normal draws (Box & Muller 1958, Ann. Math. Stat. 29, 610).

    ``values`` must have room for them in whole blocks of lanes, and for one block more.
    """
    for start in range(0, count, LANES):
        for lane in range(np.uint64(start), np.uint64(start + _PAIRS)):
            other = lane + np.uint64(_PAIRS)
            values[lane] = values[other] = uniform(stream)
            turns = uniform(stream)
            values[lane + np.uint64(LANES)], values[other + np.uint64(LANES)] = turns, turns + 0.25
        radii = load(values, start)
        radii = sqrt(logarithm(radii, radii) * -2)
        store(values, start, radii * phasor(fraction(load(values, start + LANES)))[0])


@inline
def chi_squared(stream: Stream, degrees: int, normal: float) -> float:
    """A draw. Each two degrees are an exponential one; an odd one takes an unused normal draw."""
    product = 1.0
    for _ in range(degrees // 2):
        product *= uniform(stream)
    return degrees % 2 * normal * normal - 2 * math.log(product)
