"""The precession-averaged motion: the secular part of the MSA angles, and the nutation's phase.

MSA is the multiple-scale analysis of Chatziioannou et al. 2017 (arXiv:1703.03967, section IV and
appendices A to F), as Pratten et al. 2021 (arXiv:2004.06503) use it. Their φ_z is our α, and their
ζ our ε. The rates are power series in v, which are kept as tuples from v⁰ to v⁴.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import polynomial
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.binary import (
    chi_effective,
    spins_along,
    spins_in_plane,
    spins_squared,
)

Series = tuple[float, float, float, float, float]
PI = math.pi
# LAL gives the MSA up if the first term that it leaves out of ⟨Ω_z⟩ is larger than this.
_LARGEST_REMAINDER = 1000.0


class Spin(NamedTuple):
    """The total spin, averaged over the nutation. Then J² = L² + 2 L along + squared."""

    along: float  # the paper's c1 / η
    squared: float  # S_av²
    gap: float  # S₊² − S₋² at the reference frequency


class Alpha(NamedTuple):
    """In turns: J × (a series from 1/v² to v²), and two logarithms."""

    falling: tuple[float, float, float]  # the coefficients of 1, 1/v and 1/v²
    rising: tuple[float, float]  # of v and v²
    orbit_log: float  # of ln |J + L + along|
    spin_log: float  # of ln |η along + v S_av (J + S_av)|


class Epsilon(NamedTuple):
    """In turns."""

    falling: tuple[float, float, float]  # the coefficients of 1/v, 1/v² and 1/v³
    log_v: float
    v: float


@inline
def _product(a: Series, b: Series) -> Series:
    return (
        a[0] * b[0],
        a[0] * b[1] + a[1] * b[0],
        a[0] * b[2] + a[1] * b[1] + a[2] * b[0],
        a[0] * b[3] + a[1] * b[2] + a[2] * b[1] + a[3] * b[0],
        a[0] * b[4] + a[1] * b[3] + a[2] * b[2] + a[3] * b[1] + a[4] * b[0],
    )


@inline
def radiation_reaction(binary: Record) -> Series:
    """The g_n of dv/dt = v⁹ / (3 Σ g_n vⁿ), with the initial spins (appendix A)."""
    eta, q = binary.eta, binary.m2 / binary.m1
    (z1, z2), (p1, p2), (s1, s2) = (
        spins_along(binary),
        spins_in_plane(binary),
        spins_squared(binary),
    )
    spin_orbit = z1 * (113 / 12 + 25 / 4 * q) + z2 * (113 / 12 + 25 / 4 / q)
    mutual = (247 * (z1 * z2 + p1 * p2 * binary.cos_12) - 721 * z1 * z2) / 48
    own = (q * (233 * s1 - 719 * z1 * z1) + (233 * s2 - 719 * z2 * z2) / q) / 96
    a2, a3 = -743 / 336 - 11 / 4 * eta, 4 * PI - spin_orbit
    a4 = polynomial(eta, (34103 / 18144, 13661 / 2016, 59 / 18)) - (mutual + own) / eta
    g0 = 5 / (96 * eta)
    return g0, 0.0, -g0 * a2, -g0 * a3, g0 * (a2 * a2 - a4)


@inline
def precession_rates(binary: Record, spin: Spin) -> tuple[Series, Series, bool]:
    """⟨Ω_z⟩ / (J v⁶), ⟨Ω_ζ⟩ / (η v⁵), and whether LAL trusts them (appendices D and F).

    The average is a rational function of v, with the paper's a, c, d, f, g and h, here over its d.
    """
    eta, xi, along, gap = binary.eta, chi_effective(binary), spin.along, spin.gap
    one, two = spins_squared(binary)
    upper = spin.squared + gap / 2 - along * along  # the most spin in the plane, squared
    mean = math.sqrt(abs(upper * (upper - gap)))
    second, per_d = upper - mean, 1 / (4 * eta * eta * mean)
    fourth = upper * second - gap * mean / 2
    a = 3 * eta * (along * (along - 2 * eta * xi) - binary.delta * (one - two)) * per_d
    c = 3 / 32 * gap * gap / eta * per_d
    f = (gap * second - fourth - gap * gap / 4) * per_d
    g = 2 * c * (along / eta - xi)
    h = -2 * (2 * second - gap) * eta * along * per_d
    # (1 − ξ v) / (1 + h v + f v²), term by term.
    e1 = -xi - h
    e2 = -h * e1 - f
    e3 = -h * e2 - f * e1
    e4 = -h * e3 - f * e2
    z = (1 / 2 + 3 / (4 * eta) + a, a * e1 - 3 * xi / (4 * eta), a * e2 + c, a * e3 + c * e1,
         a * e4 + c * e2)  # fmt: skip
    zeta = _product(z, (1.0, along / eta, 0.0, 0.0, 0.0))
    remainder = a * (-h * e4 - f * e3) + c * e3
    is_trusted = not abs(remainder) > _LARGEST_REMAINDER
    return z, (zeta[0], zeta[1], zeta[2], zeta[3] + g, zeta[4] + g * e1), is_trusted


@inline
def make_alpha(eta: float, spin: Spin, reaction: Series, rate: Series) -> Alpha:
    """Σ w_n ∫ J v^(n−4) dv, whose closed forms (appendix D) are gathered here by function."""
    w0, w1, w2, w3, w4 = _product(reaction, rate)
    c, squared, size, unit = spin.along, spin.squared, math.sqrt(spin.squared), 3 * TURNS_PER_RADIAN
    across = squared - c * c
    constant = w0 * (c * c / 2 - squared / 3) / eta**2 - w1 * c / (2 * eta) - w2
    orbit_log = (w0 * c / eta - w1) * across / (2 * eta) - w2 * c - w3 * eta
    spin_log = w2 * size + (w3 * c + w4 * eta * across / (2 * squared)) * eta / size
    return Alpha(
        (unit * constant, -unit * (w0 * c / (6 * eta) + w1 / 2), -unit * w0 / 3),
        (unit * (w3 + w4 * eta * c / (2 * squared)), unit * w4 / 2),
        unit * orbit_log,
        unit * spin_log,
    )


@inline
def make_epsilon(eta: float, reaction: Series, rate: Series) -> Epsilon:
    """η Σ w_n ∫ v^(n−4) dv (appendix F)."""
    w0, w1, w2, w3, w4 = _product(reaction, rate)
    unit = 3 * eta * TURNS_PER_RADIAN
    return Epsilon((-unit * w2, -unit * w1 / 2, -unit * w0 / 3), unit * w3, unit * w4)


@inline
def nutation_phase(binary: Record, spin: Spin, reaction: Series) -> tuple[float, float, float]:
    """ψ / π: the coefficients of 1/v, 1/v² and 1/v³ (appendix C), for unequal masses."""
    q, xi, c = binary.m2 / binary.m1, chi_effective(binary), spin.along
    (one, two), k = spins_squared(binary), (1 - q * q) ** 2
    # Each body's average spin in the plane, squared, times k.
    across_1 = k * one - ((1 + q) * c - q * xi) ** 2
    across_2 = k * two - (q * ((1 + q) * c - xi)) ** 2
    along = 2 * (7 + q * (6 + 7 * q)) * c * xi - 10 * ((1 + q) * c) ** 2
    along -= (3 + q * (4 + 3 * q)) * xi * xi
    sizes = q * (2 + q) * one + (1 + 2 * q) * two - 2 * q * spin.squared
    spins = q * q * along + k * sizes + 2 * q * math.sqrt(abs(across_1 * across_2))
    psi_1 = 3 * (2 * binary.eta * xi - c) / binary.delta**2
    psi_2 = 3 * reaction[2] / reaction[0] + 3 / 2 * spins * ((1 + q) / (1 - q) ** 2) ** 2
    leading = -3 / (4 * PI) * reaction[0] * binary.delta
    return leading * psi_2, leading * psi_1, leading
