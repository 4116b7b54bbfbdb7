"""The precession angles, in turns. The total mass is 1; body 1 is the heavier.

α (the azimuth of L about J) and ε are at next-to-next-to-leading order, for a single spin on the
heavier body (Bohé et al. 2013, arXiv:1212.5520, as collected in the appendices of Pratten et al.
2021, arXiv:2004.06503). The waveform needs only α and α − ε, which is the part of α with χp in it.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, absolute, polynomial, sqrt
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import orbital_momentum, orbital_momentum_series

PI = math.pi


class Angle(NamedTuple):
    """A series in v. The constant is 0 until a reference frequency fixes it."""

    per_v3: float
    per_v2: float
    per_v: float
    log_v: float
    v: float
    constant: float


class Opening(NamedTuple):
    """What decides β, the angle between L and J."""

    orbit: tuple[float, float, float]
    spin_along: float
    spin_in_plane: float


@inline
def angle_at(angle: Angle, v: Real, per_v: Real, log_v: Real) -> Real:
    """Evaluate the series."""
    falling = polynomial(per_v, (angle.constant, angle.per_v, angle.per_v2, angle.per_v3))
    return falling + angle.log_v * log_v + angle.v * v


@inline
def short_angle_at(angle: Angle, v: Real, per_v: Real, log_v: Real) -> Real:
    """Evaluate a series that starts at 1/v, as α − ε does."""
    return angle.constant + angle.per_v * per_v + angle.log_v * log_v + angle.v * v


@inline
def pinned(angle: Angle, value: float, v: float, per_v: float, log_v: float) -> Angle:
    """The series with the constant that gives it ``value`` at ``v``."""
    constant = angle.constant + value - angle_at(angle, v, per_v, log_v)
    return Angle(angle.per_v3, angle.per_v2, angle.per_v, angle.log_v, angle.v, constant)


@inline
def _epsilon(eta: float, r: float, k: float, s: float) -> tuple[float, ...]:
    """The coefficients of 1/v³, 1/v², 1/v, ln v³ and v, in radians."""
    per_v = -5515 / 3072 - 4555 / 7168 * r - eta * polynomial(r, (515 / 384, 175 / 256, 15 / 256))
    log = 2995 / 9216 + 2035 / 21504 * r + eta * polynomial(r, (2545 / 1152, 5 / 3, 5 / 16))
    without_spin = (
        40121485 / 9289728 + 27895885 / 21676032 * r,
        polynomial(r, (39695 / 86016, -265 / 14336, 1615 / 28672)),
        polynomial(r, (955 / 576, 2725 / 3072, 35 / 256, 15 / 1024)),
    )
    with_spin = -5 * PI / 16 * k + eta * s * polynomial(r, (1645 / 192, 1815 / 256, 375 / 256))
    return (
        -5 / 192 * k,
        -5 / 128 * k * s,
        per_v,
        -5 * PI / 48 * k + s * log,
        polynomial(eta, without_spin) + s * with_spin,
    )


@inline
def precession_angles(m1: float, m2: float, chi_eff: float, chi_p: float) -> tuple[Angle, Angle]:
    """α and α − ε."""
    eta, per_eta = m1 * m2, 1 / (m1 * m2)
    r = m2 * m2 * per_eta - 1  # the mass difference over the heavier mass
    k = 7 + 3 * r
    s = m1 * chi_eff * per_eta  # the single spin along L, over η
    p = (m1 * m1 * chi_p * per_eta) ** 2  # the square of the single spin in the plane, over η²
    e = _epsilon(eta, r, k, s)
    mixed = 475 / 6144 - 485 / 14336 * r + eta * polynomial(r, (575 / 1536, 145 / 512, 15 / 256))
    unit = TURNS_PER_RADIAN
    per_v = -5 / 128 * unit * k * p
    log_v = per_v * s
    v = unit * p * (mixed + 5 / 128 * k * (s * s - p / 4))
    alpha = Angle(
        unit * e[0], unit * e[1], unit * e[2] + per_v, 3 * unit * e[3] + log_v, unit * e[4] + v, 0.0
    )
    return alpha, Angle(0.0, 0.0, per_v, log_v, v, 0.0)


@inline
def make_opening(m1: float, m2: float, chi_1: float, chi_2: float, chi_p: float) -> Opening:
    """Unlike α and ε, β uses both aligned spins."""
    along = chi_1 * m1 * m1 + chi_2 * m2 * m2
    return Opening(orbital_momentum_series(m1 * m2), along, chi_p * m1 * m1)


@inline
def half_opening_angle(opening: Opening, v: Real, per_v: Real) -> tuple[Real, Real]:
    """tan(β/2) and cos²(β/2). LAL ignores the sign of L + S_L: a kink where it crosses zero."""
    # The floor keeps J finite in float32 when an aligned binary has L + S_L = 0 exactly.
    along = absolute(orbital_momentum(opening.orbit, v, per_v) + opening.spin_along) + 1e-15
    momentum = sqrt(along * along + opening.spin_in_plane * opening.spin_in_plane)
    both = momentum + along
    inverse = 1 / (momentum * both)
    return opening.spin_in_plane * momentum * inverse, 0.5 * both * both * inverse
