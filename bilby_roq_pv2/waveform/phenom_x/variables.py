"""What every piece of an aligned-spin mode is made from: the binary, and powers of a frequency.

Frequencies called x are times the total mass, and v = (π x)^(1/3).
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, like
from bilby_roq_pv2.compiler.memory import Doubles, Record

#: Body 1 is the heavier, and the masses sum to 1.
BINARY = np.dtype(
    [
        *((name, "f8") for name in ("m1", "m2", "eta", "delta", "chi_1", "chi_2")),
        ("total_spin", "f8"),  # the papers' Ŝ
        ("reduced_spin", "f8"),  # their normalised χ_PN
        ("norm", "f8"),  # of the leading amplitude x^(−7/6)
    ]
)


class Point(NamedTuple):
    """One frequency, or lanes of increasing ones."""

    x: Real
    v: Real
    per_v: Real
    log_v: Real
    leading: Real  # x^(−7/6)


@inline
def total_spin(m1: float, m2: float, chi_1: float, chi_2: float) -> float:
    """The sum of the spins, over its largest value."""
    return (m1 * m1 * chi_1 + m2 * m2 * chi_2) / (m1 * m1 + m2 * m2)


@inline
def set_binary(binary: Record, m1: float, m2: float, chi_1: float, chi_2: float) -> None:
    """Fill in a `BINARY`."""
    eta = m1 * m2
    binary.m1, binary.m2, binary.eta, binary.delta = m1, m2, eta, m1 - m2
    binary.chi_1, binary.chi_2 = chi_1, chi_2
    binary.total_spin = total_spin(m1, m2, chi_1, chi_2)
    chi_pn = m1 * chi_1 + m2 * chi_2 - 38 / 113 * eta * (chi_1 + chi_2)
    binary.reduced_spin = chi_pn / (1 - 76 / 113 * eta)
    binary.norm = math.sqrt(2 / 3 * eta) * math.pi ** (-1 / 6)


@inline
def point_at(x: float) -> Point:
    """The powers of one frequency."""
    log_v = math.log(math.pi * x) * (1 / 3)
    v = math.exp(log_v)
    per_v = 1 / v
    return Point(x, v, per_v, log_v, math.pi ** (7 / 6) * per_v * per_v * per_v * math.sqrt(per_v))


@inline
def times(point: Point, factor: Point) -> Point:
    """The powers of a product. Only one of the two may have the π of v in it."""
    return Point(
        point.x * factor.x,
        point.v * factor.v,
        point.per_v * factor.per_v,
        point.log_v + factor.log_v,
        point.leading * factor.leading,
    )


@inline
def series(z: Real, coefficients: Doubles) -> Real:
    """Σ coefficients[k] z^k, for a record's array, whose length the compiler knows."""
    last = len(coefficients) - 1
    value = like(coefficients[last], z)
    for k in range(last):
        value = value * z + coefficients[last - 1 - k]
    return value


@inline
def series_slope(z: Real, coefficients: Doubles) -> Real:
    """d/dz of `series`."""
    last = len(coefficients) - 1
    value = like(last * coefficients[last], z)
    for k in range(1, last):
        value = value * z + (last - k) * coefficients[last - k]
    return value
