"""Post-Newtonian series in v = (π M f)^(1/3). The total mass is 1.

Phase and amplitude are those that IMRPhenomD starts from (Khan et al. 2016, arXiv:1508.07253,
appendix B), written as a non-spinning part, a part for each body, and a spin-spin part.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, polynomial

PI = math.pi
#: The coefficient of v⁶ ln v in the phase.
PHASE_LOG_6 = -6848 / 21
_PHASE_6 = (
    11583231236531 / 4694215680
    - 640 / 3 * PI**2
    + PHASE_LOG_6 * (0.5772156649015329 + math.log(4)),
    -15737765635 / 3048192 + 2255 / 12 * PI**2,
    76055 / 1728,
    -127825 / 1296,
)


@inline
def _spin_phase(mass: float, chi: float, eta: float) -> tuple[float, float, float, float, float]:
    """One body's share of the coefficients of v³ to v⁷. The model has no spin-spin term at v⁶."""
    spin = mass * chi
    order_7 = polynomial(eta, (-170978035 / 48384, 2876425 / 672, 4735 / 144))
    order_7 += mass * polynomial(eta, (-7189233785 / 1524096, 458555 / 3024, -5345 / 72))
    return (
        spin * (25 + 38 / 3 * mass),
        -405 / 8 * spin * spin,
        -spin * (13915 / 84 - 10 / 3 * eta + mass * (12760 / 81 + 170 / 9 * eta)),
        spin * PI * (1490 / 3 + 260 * mass),
        spin * order_7,
    )


@inline
def phase_series(m1: float, m2: float, chi_1: float, chi_2: float) -> tuple[float, ...]:
    """TaylorF2's coefficients of v² to v⁷, relative to 3/(128 η v⁵).

    That of v⁵ ln v is three times that of v⁵.
    """
    eta = m1 * m2
    one, two = _spin_phase(m1, chi_1, eta), _spin_phase(m2, chi_2, eta)
    order_4 = polynomial(eta, (15293365 / 508032, 27145 / 504, 3085 / 72))
    order_7 = PI * polynomial(eta, (77096675 / 254016, 378515 / 1512, -74045 / 756))
    return (
        3715 / 756 + 55 / 9 * eta,
        -16 * PI + one[0] + two[0],
        order_4 + one[1] + two[1] - 395 / 4 * eta * chi_1 * chi_2,
        PI * (38645 / 756 - 65 / 9 * eta) + one[2] + two[2],
        polynomial(eta, _PHASE_6) + one[3] + two[3],
        order_7 + one[4] + two[4],
    )


@inline
def _spin_amplitude(mass: float, chi: float, eta: float) -> tuple[float, float, float, float]:
    """One body's share of the coefficients of v³ to v⁶."""
    excess = 2 * mass - 1
    order_5 = 570394 * mass - eta * (367608 + 6316 * excess + 35632 * eta)
    linear_6 = PI * (31 / 12 * mass - 7 / 6 * eta)
    square_6 = 1614569 / 64512 * mass + eta * (
        -372905 / 9216 - 165961 / 10752 * excess + 265483 / 16128 * eta
    )
    return (
        chi * (27 / 8 * mass - 11 / 12 * eta),
        chi * chi * 81 / 32 * (eta - mass),
        chi * order_5 * (1 / 32256),
        chi * (linear_6 + chi * square_6),
    )


@inline
def amplitude_series(m1: float, m2: float, chi_1: float, chi_2: float) -> tuple[float, ...]:
    """The amplitude's coefficients of v² to v⁶, relative to the leading f^(−7/6)."""
    eta = m1 * m2
    one, two = _spin_amplitude(m1, chi_1, eta), _spin_amplitude(m2, chi_2, eta)
    both = eta * chi_1 * chi_2
    order_4 = polynomial(eta, (-27312085 / 8128512, -1975055 / 338688, 105271 / 24192))
    order_6 = polynomial(
        eta,
        (
            -177520268561 / 8583708672,
            545384828789 / 5007163392 - 205 / 48 * PI**2,
            -3248849057 / 178827264,
            34473079 / 6386688,
        ),
    )
    return (
        -323 / 224 + 451 / 168 * eta,
        one[0] + two[0],
        order_4 + one[1] + two[1] - 47 / 16 * both,
        85 / 64 * PI * (4 * eta - 1) + one[2] + two[2],
        order_6 + one[3] + two[3] + both * (1136951 / 32256 - 150581 / 8064 * eta),
    )


@inline
def orbital_momentum_series(eta: float) -> tuple[float, float, float]:
    """v L as a series in v²: non-spinning, at 2PN, with LAL's sign of the η² term."""
    return eta, eta * (3 / 2 + eta * (1 / 6)), eta * polynomial(eta, (27 / 8, -19 / 8, -1 / 24))


@inline
def orbital_momentum(series: tuple[float, float, float], v: Real, per_v: Real) -> Real:
    """The orbital angular momentum L."""
    return polynomial(v * v, series) * per_v
