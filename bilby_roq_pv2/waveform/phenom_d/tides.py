"""What NRTidal adds to the carrier. The total mass is 1; body 1 is the heavier; v = (π f)^(1/3).

Version 1 is that of Dietrich et al. 2017 and 2018 (arXiv:1706.02969, 1804.02235), and version 2
that of Dietrich et al. 2019 (arXiv:1905.06011). The relations between a star's Λ and its
spin-induced moments are those of Yagi & Yunes (arXiv:1303.1528, 1608.02582).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, load, polynomial, total, where
from bilby_roq_pv2.compiler.maths import TURNS_PER_RADIAN, exponential
from bilby_roq_pv2.waveform.phenom_d.phase import Phase, delayed, phase_at

PI = math.pi
#: The taper runs from the merger frequency to this multiple of it.
TAPER_END = 1.2
# Within this share of either end, the taper is 1 or 0 to 1e-12.
_TAPER_EDGE = 0.035
# The phase's rational function of v, for each version: its terms from v² on, above and below.
_NUMERATORS = (
    (-17.428, 31.867, -26.414, 62.362, 0.0),
    (
        *(-12.615214237993088, 19.0537346970349, -21.166863146081035),
        *(90.55082156324926, -60.25357801943598),
    ),
)
_DENOMINATORS = (
    (-19.924, 36.089, 0.0),
    (-15.111207827736678, 22.195327350624694, 8.064109635305156),
)
# LAL takes the time shift from a natural spline through ten samples of the phase, at these
# multiples of the merger frequency. Its slope there is a weighted sum of the samples.
_SAMPLES = np.linspace(0.8, TAPER_END, 10)
_SLOPE_WEIGHTS = np.pad(
    CubicSpline(_SAMPLES, np.eye(len(_SAMPLES)), bc_type="natural")(1.0, 1),
    (0, LANES - len(_SAMPLES)),
)
_RATIOS = np.pad(_SAMPLES, (0, LANES - len(_SAMPLES)), "edge")
_ROOTS, _PER_ROOTS, _LOG_ROOTS = np.cbrt(_RATIOS), 1 / np.cbrt(_RATIOS), np.log(_RATIOS) / 3


class Tides(NamedTuple):
    """Phases are in turns, but for `series`."""

    series: tuple[float, float]  # added to the terms in v⁴ and v⁶ of `phase_series`
    phase: float  # of v⁵ times the rational function
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    spin_phase: float  # of v²
    amplitude: float  # of v¹⁰ times a rational function
    merger: float  # the frequency at which the taper starts
    per_taper: float  # 1 / the taper's width


@inline
def _coupling(mass: float, deformability: float) -> float:
    """One body's share of κ, which is 3/16 of Λ̃."""
    return 3 / 13 * (12 - 11 * mass) * (mass * mass) ** 2 * deformability


@inline
def _moments(deformability: float) -> tuple[float, float]:
    """By how much the quadrupole and the octupole exceed a black hole's. Both jump at Λ = 0.5."""
    log_q = 0.0
    if deformability >= 0.5:
        log_q = polynomial(math.log(deformability), (0.194, 0.0936, 0.0474, -0.00421, 0.000123))
    log_o = polynomial(log_q, (0.003131, 2.071, -0.7152, 0.2458, -0.03309))
    return math.exp(log_q) - 1, math.exp(log_o) - 1


@inline
def _spin_terms(
    mass: float, spin: float, other_spin: float, deformability: float
) -> tuple[float, float, float]:
    """One body's share of the phase's terms in v⁴, v⁶ and v⁷. Each spin is mass × χ."""
    quadrupole, octupole = _moments(deformability)
    square = quadrupole * spin * spin
    cubic = -400 * PI + 10 * ((mass + 308 / 3) * spin + (1 - mass - 89 / 3) * other_spin)
    return (
        -50 * square,
        square * polynomial(mass, (47035 / 84, 2935 / 6, -120.0)),
        square * cubic - 440 * octupole * spin * spin * spin,
    )


@inline
def _merger_frequency(mass_ratio: float, kappa: float) -> float:
    above = polynomial(kappa, (1.0, 3.35411203e-2, 4.31460284e-5))
    below = polynomial(kappa, (1.0, 7.54224145e-2, 2.23626859e-4))
    return 0.3586 * TURNS_PER_RADIAN * math.sqrt(mass_ratio) * above / below


@inline
def make_tides(
    masses: tuple[float, float],
    spins: tuple[float, float],
    lambdas: tuple[float, float],
    version: float,
) -> Tides:
    """For the spins along L. Version 1 has no term in the amplitude, and none in v⁷."""
    (m1, m2), is_second = masses, version == 2
    eta, s1, s2 = m1 * m2, m1 * spins[0], m2 * spins[1]
    unit = TURNS_PER_RADIAN / eta
    kappa = _coupling(m1, lambdas[0]) + _coupling(m2, lambdas[1])
    one, two = _spin_terms(m1, s1, s2, lambdas[0]), _spin_terms(m2, s2, s1, lambdas[1])
    merger = _merger_frequency(m2 / m1, kappa)
    return Tides(
        (one[0] + two[0], one[1] + two[1]),
        -39 / 16 * kappa * unit,
        _NUMERATORS[1] if is_second else _NUMERATORS[0],
        _DENOMINATORS[1] if is_second else _DENOMINATORS[0],
        3 / 128 * unit * (one[2] + two[2]) * is_second,
        -9 * kappa * math.sqrt(6 / (5 * PI * eta)) * is_second,
        merger,
        1 / ((TAPER_END - 1) * merger),
    )


@inline
def with_quadrupoles(pn: tuple[float, ...], tides: Tides) -> tuple[float, ...]:
    """`phase_series` for stars."""
    return pn[0], pn[1], pn[2] + tides.series[0], pn[3], pn[4] + tides.series[1], pn[5]


@inline
def tidal_turns(tides: Tides, v: Real) -> Real:
    """What is added to `phase_at`, at every frequency."""
    x = v * v
    ratio = (1 + x * polynomial(v, tides.numerator)) / (1 + x * polynomial(v, tides.denominator))
    return x * (tides.spin_phase + tides.phase * (x * v) * ratio)


@inline
def merging_at_zero(phase: Phase, tides: Tides) -> Phase:
    """The phase, shifted so that with `tidal_turns` the merger is near t = 0."""
    log_v = math.log(PI * tides.merger) * (1 / 3)
    root = math.exp(log_v)
    root += (PI * tides.merger / (root * root) - root) * (1 / 3)
    f, v = tides.merger * load(_RATIOS, 0), root * load(_ROOTS, 0)
    per_v, logs = load(_PER_ROOTS, 0) * (1 / root), log_v + load(_LOG_ROOTS, 0)
    samples = phase_at(phase, f, v, per_v, logs, f) + tidal_turns(tides, v)
    return delayed(phase, -total(load(_SLOPE_WEIGHTS, 0) * samples) / tides.merger)


@inline
def tidal_amplitude(tides: Tides, point_mass: Real, f: Real, v: Real, log_v: Real) -> Real:
    """`amplitude_at` for stars, in the precision of ``v``. It can be negative in the taper."""
    size, x = point_mass, v * v
    if tides.amplitude != 0:
        fourth = (x * x) * (x * x)
        above = 1 + 449 / 108 * x + 22672 / 9 * exponential(2 * 2.89 * like(log_v, v))
        size += tides.amplitude * fourth * x * above / (1 + 13477.8073677 * fourth)
    if lane(f, LANES - 1) > tides.merger:
        u = like((f - tides.merger) * tides.per_taper, v)
        is_over = u > 1 - _TAPER_EDGE
        u = where(is_over, 1 - _TAPER_EDGE, where(u < _TAPER_EDGE, _TAPER_EDGE, u))
        size = where(is_over, 0, size / (1 + exponential((2 * u - 1) / (u * (1 - u)))))
    return size
