"""Branch-free elementary functions and complex products, for numbers and for lanes.

Each polynomial is a Chebyshev interpolant, of a degree that reaches the rounding error of float32
or of float64.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import (
    Real,
    absolute,
    by_precision,
    nearest_integer,
    polynomial,
    power_of_two,
    where,
)

#: A complex number or complex lanes, as (real part, imaginary part).
Pair = tuple[Real, Real]
TURNS_PER_RADIAN = 1 / (2 * math.pi)


def fit(function: Callable[..., Any], low: float, high: float, degree: int) -> tuple[float, ...]:
    """Power-series coefficients of the Chebyshev interpolant of ``function`` on [low, high]."""
    # Extended precision where there is any: the change of basis loses a few digits.
    count = degree + 1
    angles = (np.arange(count, dtype=np.longdouble) + 0.5) * (_PI / count)
    values = function((high + low) / 2 + (high - low) / 2 * np.cos(angles))
    series = np.cos(np.outer(np.arange(count), angles)) @ values * 2 / count
    series[0] /= 2
    chebyshev = np.polynomial.Chebyshev(series, domain=[low, high])
    return tuple(float(c) for c in chebyshev.convert(kind=np.polynomial.Polynomial).coef)


_PI = 4 * np.arctan(np.longdouble(1))
_SINE_32, _SINE_64 = (
    fit(lambda u: np.sin(_PI * np.sqrt(u)) / np.sqrt(u), 0, 0.25, degree) for degree in (4, 8)
)
_COSINE_32, _COSINE_64 = (
    fit(lambda u: 2 * np.cos(_PI * np.sqrt(u)), 0, 0.25, degree) for degree in (5, 8)
)
_EXP2_32, _EXP2_64 = (fit(np.exp2, -0.5, 0.5, degree) for degree in (5, 11))
_TAN_PI_8 = math.sqrt(2) - 1
_ARCTAN_32, _ARCTAN_64 = (
    fit(lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u), 0, _TAN_PI_8**2, degree) for degree in (4, 10)
)
_LOG2_E = 1 / math.log(2)


@inline
def fraction(turns: Real) -> Real:
    """An angle less its whole turns: from −1/2 to 1/2."""
    return turns - nearest_integer(turns)


@inline
def phasor(turns: Real) -> Pair:
    """exp(2πi turns) for |turns| ≤ 1/2, from the half angle, where short series suffice."""
    square = turns * turns
    sine = turns * polynomial(square, by_precision(turns, _SINE_32, _SINE_64))
    twice_cosine = polynomial(square, by_precision(turns, _COSINE_32, _COSINE_64))
    return 1 - (sine + sine) * sine, sine * twice_cosine


@inline
def cos_sin(radians: Real) -> Pair:
    """The cosine and sine of any angle."""
    return phasor(fraction(radians * TURNS_PER_RADIAN))


@inline
def exponential(x: Real) -> Real:
    """exp(x) for x < 88; below −87 it stays at about 1e-38."""
    exponent = where(x > -87, x, -87) * _LOG2_E
    whole = nearest_integer(exponent)
    return polynomial(exponent - whole, by_precision(x, _EXP2_32, _EXP2_64)) * power_of_two(whole)


@inline
def arctangent(x: Real) -> Real:
    """arctan(x), reduced about 0, π/4 or π/2 with one division."""
    size = absolute(x)
    middle, far = size > _TAN_PI_8, size > 1 / _TAN_PI_8
    one = size * 0 + 1
    numerator = where(far, -one, where(middle, size - 1, size))
    reduced = numerator / where(far, size, where(middle, size + 1, one))
    angle = reduced * polynomial(reduced * reduced, by_precision(x, _ARCTAN_32, _ARCTAN_64))
    angle += where(far, math.pi / 2, where(middle, one * (math.pi / 4), 0))
    return where(x < 0, -angle, angle)


@inline
def product(a: Pair, b: Pair) -> Pair:
    """The complex product."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def squared(a: Pair) -> Pair:
    """The complex square."""
    return a[0] * a[0] - a[1] * a[1], (a[0] + a[0]) * a[1]


@inline
def scaled(a: Pair, factor: Real) -> Pair:
    """The product with a real factor."""
    return a[0] * factor, a[1] * factor


@inline
def modulus_squared(a: Pair) -> Real:
    """|a|²."""
    return a[0] * a[0] + a[1] * a[1]


@inline
def project(pattern: Pair, plus: Pair, cross: Pair) -> Pair:
    """F+ h+ + F× h×, for a real pair of antenna patterns."""
    real = pattern[0] * plus[0] + pattern[1] * cross[0]
    return real, pattern[0] * plus[1] + pattern[1] * cross[1]
