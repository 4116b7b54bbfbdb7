"""The orbital angular momentum at 3PN: L = (η / v) × a series in v.

The terms without spin are those of Bohé et al. 2013 (arXiv:1212.5520). LAL has three versions of
the two spin-orbit terms, each in its own place.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, polynomial
from bilby_roq_pv2.compiler.memory import Record

#: The coefficients of 1/v, v, v², v³, v⁴ and v⁵ in L.
Orbit = tuple[float, float, float, float, float, float]
#: What multiplies a body's χ at 1.5PN and 2.5PN: the coefficients of m and η, and of m, η, m η, η².
Coupling = tuple[tuple[float, float], tuple[float, float, float, float]]

#: For the opening angle of the MSA angles.
MSA_OPENING = ((-7 / 3, 5 / 6), (-11 / 2, 11 / 8, 133 / 72, -7 / 72))
#: For the direction of J at the reference frequency, with the MSA angles.
MSA_FRAME = ((-7 / 3, 5 / 6), (-11 / 2, 11 / 8, 511 / 300, 7 / 150))
#: For both, with the NNLO angles.
NNLO = ((-10 / 3, 5 / 6), (-7.0, 35 / 8, 217 / 72, -7 / 72))


@inline
def make_orbit(binary: Record, coupling: Coupling) -> Orbit:
    """For a `BINARY`."""
    eta, (low, high) = binary.eta, coupling
    weighted = binary.m1 * binary.chi_1 + binary.m2 * binary.chi_2
    plain = eta * (binary.chi_1 + binary.chi_2)
    third = (135 / 16, 41 / 24 * math.pi**2 - 6889 / 144, 31 / 24, 7 / 1296)
    return (
        eta,
        eta * (3 / 2 + eta / 6),
        eta * (low[0] * weighted + low[1] * plain),
        eta * polynomial(eta, (27 / 8, -19 / 8, 1 / 24)),
        eta * ((high[0] + high[2] * eta) * weighted + (high[1] + high[3] * eta) * plain),
        eta * polynomial(eta, third),
    )


@inline
def orbit_at(orbit: Orbit, v: Real, per_v: Real) -> Real:
    """L."""
    return orbit[0] * per_v + v * polynomial(v, orbit[1:])
