"""The MSA angles at an orbital velocity v, as LAL's version 223 has them.

They are the averages of `averages`, plus what the nutation adds to them. α and ε are in turns, and
lack the constants that the reference frequency fixes.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import (
    Real,
    absolute,
    by_precision,
    like,
    polynomial,
    sqrt,
    where,
)
from bilby_roq_pv2.compiler.logarithm import logarithm
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN, Pair, fit, fraction, phasor
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.averages import (
    Alpha,
    Epsilon,
    Spin,
    make_alpha,
    make_epsilon,
    nutation_phase,
    precession_rates,
    radiation_reaction,
)
from bilby_roq_pv2.waveform.phenom_x.binary import total_spin
from bilby_roq_pv2.waveform.phenom_x.cubic import (
    LEAST_NUTATION,
    NO_NUTATION,
    Cubic,
    make_cubic,
    roots_at,
)
from bilby_roq_pv2.waveform.phenom_x.elliptic import inverse_sn, sn_squared
from bilby_roq_pv2.waveform.phenom_x.orbit import MSA_OPENING, Orbit, make_orbit, orbit_at

_ARCTAN_32, _ARCTAN_64 = (
    fit(lambda u: np.arctan(np.sqrt(u)) / np.sqrt(u) * TURNS_PER_RADIAN, 0, 1, degree)
    for degree in (7, 15)
)


class Msa(NamedTuple):
    """All that does not depend on frequency."""

    is_trusted: bool  # if not, LAL takes the NNLO angles
    nutates: bool
    eta: float
    spin: Spin
    size: float  # S_av
    across: float  # S_av² − along²
    steady: float  # S² − S_av² where the cubic is not solved
    cubic: Cubic
    alpha: Alpha
    epsilon: Epsilon
    psi: tuple[float, float, float, float]  # ψ / π, as a series in 1/v
    orbit: Orbit


class Nutation(NamedTuple):
    """The range of S² at one frequency."""

    top: Real  # S₊² − S_av²
    gap: Real  # S₊² − S₋², or 0 where LAL leaves the nutation out
    span: Real  # S₊² − S₃²
    room: Real  # S₊² − (J − L)²
    width: Real  # (J + L)² − (J − L)²


@inline
def _is_aligned(along: float, in_plane: float) -> bool:
    return math.sqrt(along * along + in_plane * in_plane) == abs(along)


@inline
def make_msa(binary: Record) -> Msa:
    """For a `BINARY`. LAL solves the cubic only if neither spin is zero or exactly aligned."""
    eta, per_v, cubic = binary.eta, 1 / binary.v_reference, make_cubic(binary)
    along, across = total_spin(binary)
    orbit, initial = eta * per_v, along * along + across
    is_solved = not (
        _is_aligned(binary.chi_1, binary.in_plane_1) or _is_aligned(binary.chi_2, binary.in_plane_2)
    )
    mean, gap, depth = roots_at(cubic, orbit, 2 * orbit * along + initial, 0.0)
    if not (is_solved and depth > 0):
        mean, gap = initial + NO_NUTATION / 2, NO_NUTATION
    spin = Spin(along + (initial - mean) / (2 * orbit), mean, gap)
    reaction, nutates = radiation_reaction(binary), is_solved and binary.delta > 0
    rate_z, rate_zeta, is_trusted = precession_rates(binary, spin)
    psi, start = nutation_phase(binary, spin, reaction), 0.0
    if nutates and gap >= LEAST_NUTATION:
        # S² = S₊² − gap sn²ψ, and it grows or falls as L · (S1 × S2) says.
        sine = math.sqrt(min(max(0.5 + (mean - initial) / gap, 0.0), 1.0))
        start = inverse_sn(sine, max(2 * depth - gap, 0.0) / (2 * depth + gap))
        start = math.copysign(start, binary.sin_12) / math.pi - per_v * polynomial(per_v, psi)
    return Msa(
        is_trusted,
        nutates,
        eta,
        spin,
        math.sqrt(mean),
        mean - spin.along**2,
        initial + NO_NUTATION - mean,
        cubic,
        make_alpha(eta, spin, reaction, rate_z),
        make_epsilon(eta, reaction, rate_zeta),
        (start, psi[0], psi[1], psi[2]),
        make_orbit(binary, MSA_OPENING),
    )


@inline
def momentum_at(msa: Msa, per_v: Real) -> Real:
    """J, with the Newtonian L."""
    along = msa.eta * per_v + msa.spin.along
    return sqrt(absolute(along * along + msa.across))


@inline
def mean_alpha(msa: Msa, v: Real, per_v: Real, momentum: Real, precision: Real) -> Real:
    """The secular part of α."""
    alpha, along = msa.alpha, msa.spin.along
    series = polynomial(per_v, alpha.falling) + v * polynomial(v, alpha.rising)
    orbit_log = logarithm(absolute(momentum + msa.eta * per_v + along), precision)
    spin_log = logarithm(
        absolute(msa.eta * along + v * (momentum + msa.size) * msa.size), precision
    )
    return momentum * series + alpha.orbit_log * orbit_log + alpha.spin_log * spin_log


@inline
def mean_epsilon(msa: Msa, v: Real, per_v: Real, log_v: Real) -> Real:
    """The secular part of ε."""
    epsilon = msa.epsilon
    return per_v * polynomial(per_v, epsilon.falling) + epsilon.log_v * log_v + epsilon.v * v


@inline
def nutation_at(msa: Msa, per_v: Real, momentum: Real, precision: Real) -> Nutation:
    """Differences that cancel are taken in float64."""
    orbit, spin = msa.eta * per_v, msa.spin
    mean, gap, depth = roots_at(msa.cubic, orbit, 2 * spin.along * orbit + spin.squared, precision)
    half, lean = 0.5 * gap, momentum - orbit
    return Nutation(
        where(depth > 0, like(mean - spin.squared, precision) + half, msa.steady),
        where(gap > LEAST_NUTATION, gap, 0.0),
        depth + half + 1e-12,
        like(mean - lean * lean, precision) + half,
        4 * like(momentum * orbit, precision),
    )


@inline
def spin_excess(nutation: Nutation, half_turns: Real) -> Real:
    """S² − S_av², where S² = S₊² + (S₋² − S₊²) sn²(ψ | m) and m = gap / span."""
    complement = absolute(1 - nutation.gap / nutation.span)
    return nutation.top - nutation.gap * sn_squared(half_turns, complement)


@inline
def opening(msa: Msa, v: Real, per_v: Real, excess: Real) -> Pair:
    """J cos β and J² sin² β, in the triangle of J, S and the 3PN L.

    Written about the averages, the second keeps its digits as β goes to zero.
    """
    orbit, along = orbit_at(msa.orbit, v, per_v), msa.spin.along
    shift = 0.5 * excess / orbit
    return orbit + along - shift, msa.across + excess + shift * (2 * along - shift)


@inline
def _lag(near: Real, far: Real, double_angle: Pair) -> Real:
    """arctan(tan ψ) − arctan(√|far / near| tan ψ) in turns, from exp(2iψ), with no poles."""
    near, far = absolute(near), absolute(far)
    y = (near - far) * double_angle[1]
    x = near + far + 2 * sqrt(near * far) + (near - far) * double_angle[0] + 1e-30
    size = absolute(y)
    is_steep = size > x
    ratio = where(is_steep, x, size) / where(is_steep, size, x)
    angle = ratio * polynomial(ratio * ratio, by_precision(ratio, _ARCTAN_32, _ARCTAN_64))
    angle = where(is_steep, 0.25 - angle, angle)
    return where(y < 0, -angle, angle)


@inline
def corrections(msa: Msa, v: Real, nutation: Nutation, half_turns: Real) -> Pair:
    """The paper's two terms C and D. The nutation adds C + D to α, and C − D to ε.

    They are the residues of α's rate at S = |J − L| and S = J + L. There the cubic is a perfect
    square, which cancels the paper's c_n and d_n against each other and leaves these square roots.
    LAL takes the residues' absolute values, so they have the signs below and not the paper's.
    """
    _, gap, span, room, width = nutation
    double_angle, above = phasor(like(fraction(half_turns), v)), width - room
    per_span = where(msa.cubic.chi_eff * v < 1, like(1.0, v), -1.0) / sqrt(span)
    per_span = where(gap > 0, per_span, 0.0)
    c = sqrt(absolute(span - room)) * per_span * _lag(room, room - gap, double_angle)
    d = sqrt(absolute(span + above)) * per_span * _lag(above, above + gap, double_angle)
    return where(room < 0, -c, c), where(above < 0, d, -d)
