"""The range of the total spin, which nutates between two roots of a cubic in S².

(dS²/dt)² ∝ −(S⁶ + B S⁴ + C S² + D) = −(S² − S₊²)(S² − S₋²)(S² − S₃²): Chatziioannou et al. 2017,
arXiv:1703.03967, equations 21 and 22 and appendix B. L is Newtonian, η / v.
"""

import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, by_precision, like, polynomial, sqrt, where
from bilby_roq_pv2.compiler.maths import fit
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.binary import chi_effective, spins_squared

#: LAL leaves out the nutation where S₊² − S₋² is below this.
LEAST_NUTATION = 1e-5
#: LAL's S₊² − S₋² where it does not solve the cubic. S₋ is then the initial spin.
NO_NUTATION = 1e-9

# cos φ, and sin φ / sin(3φ/2), as series in cos(3φ/2) − 1/2. Unlike in cos 3φ, both are smooth.
_COSINE_32, _COSINE_64 = (
    fit(lambda x: np.cos(np.arccos(x + 0.5) * 2 / 3), -0.5, 0.5, degree) for degree in (10, 18)
)
_SINE_32, _SINE_64 = (
    fit(lambda x: np.sin(np.arccos(x + 0.5) * 2 / 3) / np.sqrt(1 - (x + 0.5) ** 2), -0.5, 0.5, n)
    for n in (8, 18)
)
_ROOT_12 = math.sqrt(12)


class Cubic(NamedTuple):
    """The constants in B, C and D."""

    chi_eff: float
    unequal: float  # δ² / η
    weighted: float  # δ (S2² / m2 − S1² / m1)
    difference: float  # δ (S1² − S2²)
    in_c: float  # the coefficients of L² alone
    in_d: float


class Roots(NamedTuple):
    """In float64, the midpoint; in the caller's precision, two differences."""

    mean: Real  # (S₊² + S₋²) / 2
    gap: Real  # S₊² − S₋²
    depth: Real  # mean − S₃², which is 0 if the cubic is monotonic


@inline
def make_cubic(binary: Record) -> Cubic:
    """For a `BINARY`."""
    (one, two), chi_eff = spins_squared(binary), chi_effective(binary)
    eta, delta = binary.eta, binary.delta
    unequal, difference = delta * delta / eta, delta * (one - two)
    return Cubic(
        chi_eff,
        unequal,
        delta * (two / binary.m2 - one / binary.m1),
        difference,
        4 * eta * chi_eff**2 - 2 * unequal * (one + two),
        difference**2 / eta,
    )


@inline
def _coefficients(cubic: Cubic, orbit: Real, excess: Real) -> tuple[Real, Real, Real]:
    """B, C and D, given L and J² − L²."""
    square, spin_orbit = orbit * orbit, 2 * cubic.chi_eff * orbit
    b = cubic.unequal * square + spin_orbit + (cubic.weighted - 2 * excess)
    c = excess * (excess - spin_orbit - 2 * cubic.weighted) - cubic.difference * spin_orbit
    d = excess * (cubic.weighted * excess + cubic.difference * spin_orbit)
    return b, c + cubic.in_c * square, d + cubic.in_d * square


@inline
def roots_at(cubic: Cubic, orbit: Real, excess: Real, precision: Real) -> Roots:
    """By Viète's trisection. As in LAL, two complex roots count as one double root."""
    b, c, d = _coefficients(cubic, orbit, excess)
    third = b * (1 / 3)
    square = third * third - c * (1 / 3)
    radius = sqrt(where(square > 1e-60, square, 1e-60))
    cosine = (third * (third * third - 0.5 * c) + 0.5 * d) / (radius * square)  # of 3φ
    cosine = where(cosine < 1, where(cosine > -1, cosine, -1.0), 1.0)
    place = sqrt(0.5 + 0.5 * cosine) - 0.5
    offset = radius * polynomial(place, by_precision(precision, _COSINE_32, _COSINE_64))
    ratio = polynomial(like(place, precision), by_precision(precision, _SINE_32, _SINE_64))
    sine = sqrt(like(0.5 - 0.5 * cosine, precision)) * ratio
    depth = like(where(square > 0, 3 * offset, 0.0), precision)
    return Roots(offset - third, _ROOT_12 * like(radius, precision) * sine, depth)
