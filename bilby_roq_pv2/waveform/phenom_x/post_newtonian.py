"""The post-Newtonian series that the inspirals start from. The masses sum to 1.

The (2,2) mode's are those of Pratten et al. 2020 (arXiv:2001.11412), and the other amplitudes those
of García-Quirós et al. 2020 (arXiv:2001.10914), each as LAL has it.
"""

import math

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import polynomial
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_d import post_newtonian as phenom_d

PI = math.pi
_LOG_2, _LOG_3_2 = math.log(2), math.log(1.5)
#: The real coefficients of v to v⁶, and the imaginary ones of v⁴ to v⁶.
ModeSeries = tuple[tuple[float, ...], tuple[float, float, float]]


@inline
def _added_phase(mass: float, chi: float, other: float) -> tuple[float, float, float]:
    """One body's share of what IMRPhenomD lacks at v⁶, v⁷ and v⁸. ``other`` is the other spin."""
    eta, excess = mass * (1 - mass), 2 * mass - 1
    square_6 = 30206 * mass - eta * (43366 + 13160 * excess + 9808 * eta)
    order_6 = 5 / 4032 * (7 * chi * square_6 + 10 * other * eta * (11763 + 12488 * eta))
    cube_7 = chi * (29170 * mass - eta * (44095 + 14925 * excess - 680 * eta))
    cube_7 += other * eta * (84390 * mass + 120 * eta)
    order_7 = chi * cube_7 * (1 / 48) - PI * (570 * mass * mass * chi + 550 * eta * other)
    order_8 = -5 * PI / 9072 * (2526282 * mass - eta * (1588150 + 357066 * excess - 94344 * eta))
    return chi * order_6, chi * order_7, chi * order_8


@inline
def phase_series(binary: Record) -> tuple[float, ...]:
    """TaylorF2's coefficients of v² to v⁷ and of v⁸ (3 ln v − 1), relative to 3/(128 η v⁵)."""
    pn = phenom_d.phase_series(binary.m1, binary.m2, binary.chi_1, binary.chi_2)
    one = _added_phase(binary.m1, binary.chi_1, binary.chi_2)
    two = _added_phase(binary.m2, binary.chi_2, binary.chi_1)
    order_6, order_7 = pn[4] + one[0] + two[0], pn[5] + one[1] + two[1]
    return pn[0], pn[1], pn[2], pn[3], order_6, order_7, one[2] + two[2]


@inline
def _added_amplitude(mass: float, chi: float, other: float) -> tuple[float, float]:
    """One body's share of what IMRPhenomD lacks at v⁵, and of all the spin terms at v⁶."""
    eta, excess = mass * (1 - mass), 2 * mass - 1
    square = -49039 / 7168 * mass + eta * (158633 - 282718 * excess + 652796 * eta) * (1 / 64512)
    mixed = -eta * (319321 / 64512 + 133249 / 16128 * eta)
    order_6 = PI * (5 / 3 * eta - 17 / 6 * mass) + chi * square + other * mixed
    return mass * mass * mass * chi * (1 + 3 * chi * chi) * (1 / 8), chi * order_6


@inline
def amplitude_series(binary: Record) -> tuple[float, ...]:
    """The (2,2) amplitude's coefficients of 1 to v⁶, relative to its leading term."""
    m1, m2 = binary.m1, binary.m2
    pn = phenom_d.amplitude_series(m1, m2, binary.chi_1, binary.chi_2)
    one = _added_amplitude(m1, binary.chi_1, binary.chi_2)
    two = _added_amplitude(m2, binary.chi_2, binary.chi_1)
    order_6 = phenom_d.amplitude_series(m1, m2, 0.0, 0.0)[4] + one[1] + two[1]
    return 1.0, 0.0, pn[0], pn[1], pn[2], pn[3] + one[0] + two[0], order_6


# Below, s and a are half the sum and half the difference of the spins.


@inline
def _series_21(eta: float, delta: float, s: float, a: float) -> ModeSeries:
    order_4 = a * (3427 - 8404 * eta) + delta * (s * (3427 - 3860 * eta) - 1344 * PI)
    order_5 = polynomial(eta, (-964357 / 8128512, -140897 / 48384, 128190 / 48384))
    order_5 += a * a * (10 * eta - 307 / 32) + s * s * (39 / 8 * eta - 307 / 32) + 3 * PI * s
    order_5 = delta * order_5 + a * (s * (213 / 4 * eta - 307 / 16) + 3 * PI)
    in_a = polynomial(eta, (143063173.0, -546199608.0, 128873808.0)) * (1 / 5419008)
    in_a += a * a * (243 / 64 - 15 * eta) + s * s * (729 / 64 - 489 / 16 * eta)
    in_s = polynomial(eta, (143063173.0, -169191096.0, -3859632.0)) * (1 / 5419008)
    in_s += a * a * (729 / 64 - 15 * eta) + s * s * (243 / 64 - 3 / 16 * eta)
    order_6 = a * in_a + delta * (s * in_s + PI * (417 / 112 * eta - 2455 / 1344))
    low = (delta, -1.5 * (a + s * delta), delta * (335 / 672 + 117 / 56 * eta))
    lag_6 = -335 / 1344 - 335 / 336 * _LOG_2 - eta * (1489 / 112 + 89 / 28 * _LOG_2)
    return (
        (low[0], low[1], low[2], order_4 * (1 / 1344), order_5, order_6),
        (delta * (-0.5 - 2 * _LOG_2), 0.0, delta * lag_6),
    )


@inline
def _series_33(eta: float, delta: float, s: float, a: float) -> ModeSeries:
    order_4 = a * (65 / 24 - 28 / 3 * eta) + delta * (s * (65 / 24 - 2 / 3 * eta) + PI)
    order_5 = polynomial(eta, (-1077664867.0, -5926068792.0, 2966264784.0)) * (1 / 447068160)
    order_5 += a * a * (10 * eta - 81 / 32) + s * s * (eta * (1 / 8) - 81 / 32)
    order_5 = delta * order_5 + a * s * (81 / 4 * eta - 81 / 16)
    order_6 = a * polynomial(eta, (22007835.0, -80190540.0, -12428640.0))
    order_6 += delta * s * polynomial(eta, (22007835.0, -31722300.0, -6078240.0))
    order_6 += delta * PI * (17826480 * eta - 9193500)
    lag_6 = 26467560 - 37810800 * _LOG_3_2 + eta * (37558080 * _LOG_3_2 - 98774368)
    order_3 = delta * (27 / 8 * eta - 1945 / 672)
    return (
        (delta, 0.0, order_3, order_4, order_5, order_6 * (1 / 2177280)),
        (delta * (6 * _LOG_3_2 - 21 / 5), 0.0, delta * lag_6 * (1 / 2177280)),
    )


@inline
def _series_32(eta: float, delta: float, s: float, a: float) -> ModeSeries:
    order_4 = polynomial(eta, (10471 / 10080, -61625 / 10080, 82460 / 10080))
    order_5 = s * polynomial(eta, (-113 / 24, 1081 / 84, -15.0))
    order_5 += 113 / 24 * a * delta * (3 * eta - 1)
    order_6 = polynomial(eta, (824173699.0, -26069649.0, -13202119896.0, 5907445488.0))
    order_6 = order_6 * (1 / 447068160) + 8 * PI * s * eta
    order_6 += a * s * delta * (81 / 16 - 1633 / 48 * eta)
    order_6 += a * a * polynomial(eta, (81 / 32, -563 / 32, 30.0))
    order_6 += s * s * polynomial(eta, (81 / 32, -2549 / 96, 313 / 24))
    return (0.0, 3 * eta - 1, -4 * s * eta, order_4, order_5, order_6), (0.0, 3 - 66 / 5 * eta, 0.0)


@inline
def _series_44(eta: float, delta: float, s: float, a: float) -> ModeSeries:
    leading = 1 - 3 * eta
    order_4 = polynomial(eta, (-158383 / 36960, 641105 / 36960, -446460 / 36960))
    order_5 = s * polynomial(eta, (113 / 24, -415 / 24, 19 / 2))
    order_5 += leading * (113 / 24 * a * delta + 2 * PI)
    order_6 = polynomial(eta, (7888301437.0, -745140957231.0, 2271682065240.0, -805075876080.0))
    order_6 = order_6 * (1 / 29059430400) - 81 / 16 * a * s * delta * leading
    order_6 += a * a * polynomial(eta, (-81 / 32, 563 / 32, -30.0))
    order_6 += s * s * polynomial(eta, (-81 / 32, 247 / 32, -3 / 8))
    lag_5 = 1193 / 40 * eta - 42 / 5 + 8 * _LOG_2 * leading
    return (0.0, leading, 0.0, order_4, order_5, order_6), (0.0, lag_5, 0.0)


@routine
def mode_series(binary: Record, index: int) -> tuple[float, ModeSeries]:
    """A factor and a series in (2π x/m)^(1/3), for the (2,1), (3,3), (3,2) or (4,4) amplitude.

    These have the indices 1 to 4. The product is relative to the leading (2,2) amplitude at 2x/m.
    """
    s, a = (binary.chi_1 + binary.chi_2) / 2, (binary.chi_1 - binary.chi_2) / 2
    if index == 1:
        return math.sqrt(2) / 3, _series_21(binary.eta, binary.delta, s, a)
    if index == 2:
        return 3 / 4 * math.sqrt(5 / 7), _series_33(binary.eta, binary.delta, s, a)
    if index == 3:
        return math.sqrt(5 / 7) / 3, _series_32(binary.eta, binary.delta, s, a)
    return 4 / 9 * math.sqrt(10 / 7), _series_44(binary.eta, binary.delta, s, a)
