"""Jacobi's sn and its inverse, by Gauss's transformation (DLMF 22.7.1 and 19.8.19).

Each step of the arithmetic-geometric mean squares the modulus, until sn is a sine.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, like, sqrt
from bilby_roq_pv2.compiler.maths import Pair, fraction, phasor


@inline
def _means(pair: Pair) -> Pair:
    return 0.5 * (pair[0] + pair[1]), sqrt(pair[0] * pair[1])


@inline
def _step_back(sn_squared: Pair, means: Pair) -> Pair:
    """sn² for the modulus of ``means`` from sn² for the next, each as numerator and denominator."""
    (above, below), (a, b) = sn_squared, means
    divisor = 0.5 * ((a + b) * below + (a - b) * above)
    return a * a * above * below, divisor * divisor


@inline
def sn_squared(half_turns: Real, complement: Real) -> Real:
    """sn²(π half_turns | m), where ``complement`` is 1 − m and sets the precision.

    Four steps leave an error of 1e-9 at m = 0.99, and far less below.
    """
    one = like(1.0, complement)
    first = (one, sqrt(complement))
    second = _means(first)
    third = _means(second)
    fourth = _means(third)
    turns = half_turns * like(0.5 * (fourth[0] + fourth[1]), half_turns)
    sine_squared = 0.5 - 0.5 * phasor(like(fraction(turns), complement))[0]
    ratio = _step_back(_step_back((sine_squared, one), fourth), third)
    above, below = _step_back(_step_back(ratio, second), first)
    return above / below


@inline
def inverse_sn(sine: float, complement: float) -> float:
    """F(arcsin sine | m), for 0 ≤ sine ≤ 1."""
    a, b = 1.0, math.sqrt(complement)
    cosine = math.sqrt(1 - sine * sine)
    for _ in range(12):
        if a - b < 1e-14:
            break
        delta = math.sqrt((a * cosine) ** 2 + (b * sine) ** 2)
        sine, cosine = (
            (a + b) * sine,
            cosine * math.sqrt(2 * a * (a + b) * (delta + a) / (delta + b)),
        )
        sine, cosine = sine / (a + delta), cosine / (a + delta)
        a, b = _means((a, b))
    return math.atan2(sine, cosine) / a
