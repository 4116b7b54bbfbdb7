"""IMRPhenomPv2 in the frame of J: the aligned-spin carrier, twisted up.

The twisting (Hannam et al. 2014, arXiv:1308.3271) sums five Wigner terms for each polarisation.
With z = tan(β/2) exp(−iα), and c and s the cosine and sine of θ_J / 2, each sum is a fourth power:

    R = (c + s z)⁴     L = (s − c z)⁴     h+ = K (L + R)     h× = i K (L − R)
    K = A cos⁴(β/2) exp(−iΦ + 2i(α − ε))

Phases are always float64; everything else takes the precision of the caller's ``precision`` lanes.
Where ``tides`` is None, the compiler drops all that concerns them.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, like
from bilby_roq_pv2.compiler.maths import Pair, fraction, phasor, product, scaled, squared
from bilby_roq_pv2.parameters import MEGAPARSEC_METRES, SOLAR_MASS_METRES, SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.frequencies import Block
from bilby_roq_pv2.waveform.phenom_d.amplitude import (
    CUTOFF,
    Amplitude,
    amplitude_at,
    make_amplitude,
)
from bilby_roq_pv2.waveform.phenom_d.fits import fitted_coefficients
from bilby_roq_pv2.waveform.phenom_d.phase import Phase, make_phase, phase_at
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import amplitude_series, phase_series
from bilby_roq_pv2.waveform.phenom_d.remnant import ringdown_frequencies
from bilby_roq_pv2.waveform.phenom_d.tides import (
    TAPER_END,
    Tides,
    merging_at_zero,
    tidal_amplitude,
    tidal_turns,
    with_quadrupoles,
)
from bilby_roq_pv2.waveform.phenom_pv2.precession import (
    Angle,
    Opening,
    angle_at,
    half_opening_angle,
    make_opening,
    pinned,
    precession_angles,
    short_angle_at,
)

_STRAIN_FACTOR = math.sqrt(5 / 24) * math.pi ** (-2 / 3) * SOLAR_MASS_METRES / MEGAPARSEC_METRES
_STRAIN_FACTOR /= SOLAR_MASS_SECONDS * math.pi ** (5 / 6)


class Scale(NamedTuple):
    """The total mass, which turns f in Hz into M f and v."""

    seconds: float
    v: float  # at 1 Hz
    per_v: float
    log_v: float


class Intrinsic(NamedTuple):
    """The model's own parameters. Body 1 is the heavier, and the two masses sum to 1."""

    m1: float
    m2: float
    chi_1: float
    chi_2: float
    chi_p: float


class View(NamedTuple):
    """The line of sight in the frame of J."""

    cos_half_theta: float
    sin_half_theta: float
    alpha_0: Pair  # exp(iα) at the reference frequency


class Waveform(NamedTuple):
    """All that does not depend on frequency."""

    scale: Scale
    amplitude: Amplitude
    phase: Phase
    alpha: Angle  # α − α_0
    alpha_less_epsilon: Angle
    opening: Opening
    right: Pair  # the coefficient of tan(β/2) exp(−i(α − α_0)) in R^(1/4)
    left: Pair  # and in L^(1/4)
    sight: View


@inline
def mass_scale(total_mass: float) -> Scale:
    """For a total mass in solar masses."""
    seconds = total_mass * SOLAR_MASS_SECONDS
    log_v = math.log(math.pi * seconds) * (1 / 3)
    v = math.exp(log_v)
    # One Newton step: thousands of cycles magnify the rounding of the logarithm.
    v += (math.pi * seconds / (v * v) - v) * (1 / 3)
    return Scale(seconds, v, 1 / v, log_v)


@inline
def strain_unit(scale: Scale, eta: float, distance: float) -> float:
    """What `polarisations` must be multiplied by to be strain per Hz, at a distance in Mpc."""
    return _STRAIN_FACTOR * math.sqrt(eta * scale.v) * scale.v * scale.v / distance


@inline
def end_frequency(scale: Scale, tides: Tides | None) -> float:
    """The waveform is zero above this, in Hz."""
    if tides is not None:
        return TAPER_END * tides.merger / scale.seconds
    return CUTOFF / scale.seconds


@inline
def make_waveform(
    scale: Scale,
    body: Intrinsic,
    view: View,
    v_reference: float,
    log_v_reference: float,
    tides: Tides | None,
) -> Waveform:
    """Work out the coefficients. The constant factor exp(2iα_0) is left to the caller."""
    m1, m2, chi_1, chi_2, chi_p = body
    eta = m1 * m2
    opening = make_opening(m1, m2, chi_1, chi_2, chi_p)
    ringdown, damping = ringdown_frequencies(eta, opening.spin_along, opening.spin_in_plane)
    fits = fitted_coefficients(m1, m2, chi_1, chi_2)
    alpha, difference = precession_angles(m1, m2, m1 * chi_1 + m2 * chi_2, chi_p)
    series = phase_series(m1, m2, chi_1, chi_2)
    if tides is not None:
        series = with_quadrupoles(series, tides)
    phase = make_phase(eta, series, fits, ringdown, damping)
    if tides is not None:
        phase = merging_at_zero(phase, tides)
    per_v = 1 / v_reference
    back = (view.alpha_0[0], -view.alpha_0[1])
    return Waveform(
        scale,
        make_amplitude(amplitude_series(m1, m2, chi_1, chi_2), fits, ringdown, damping),
        phase,
        pinned(alpha, 0.0, v_reference, per_v, log_v_reference),
        pinned(difference, 0.0, v_reference, per_v, log_v_reference),
        opening,
        scaled(back, view.sin_half_theta),
        scaled(back, -view.cos_half_theta),
        view,
    )


@inline
def _velocity(scale: Scale, block: Block) -> tuple[Real, Real, Real]:
    """v, 1/v and ln v."""
    return (
        block.cube_root * scale.v,
        block.per_cube_root * scale.per_v,
        block.log_cube_root + scale.log_v,
    )


@inline
def precession_turns(waveform: Waveform, block: Block) -> Real:
    """α − α_0."""
    v, per_v, log_v = _velocity(waveform.scale, block)
    return angle_at(waveform.alpha, v, per_v, log_v)


@inline
def carrier_turns(waveform: Waveform, block: Block, precision: Real, tides: Tides | None) -> Real:
    """The phase of K."""
    v, per_v, log_v = _velocity(waveform.scale, block)
    f = block.frequency * waveform.scale.seconds
    twist = short_angle_at(waveform.alpha_less_epsilon, v, per_v, log_v)
    turns = 2 * twist - phase_at(waveform.phase, f, v, per_v, log_v, precision)
    if tides is not None:
        turns -= tidal_turns(tides, v)
    return turns


@inline
def opening_angle(waveform: Waveform, block: Block, precision: Real) -> tuple[Real, Real]:
    """tan(β/2) and cos²(β/2)."""
    v, per_v, _ = _velocity(waveform.scale, block)
    return half_opening_angle(waveform.opening, like(v, precision), like(per_v, precision))


@inline
def _fourth_power(constant: float, coefficient: Pair, z: Pair) -> Pair:
    real = constant + coefficient[0] * z[0] - coefficient[1] * z[1]
    return squared(squared((real, coefficient[0] * z[1] + coefficient[1] * z[0])))


@inline
def magnitudes(
    waveform: Waveform, block: Block, precision: Real, tides: Tides | None
) -> tuple[Real, Real]:
    """|K| and |z|."""
    tangent, cos_squared = opening_angle(waveform, block, precision)
    v, _, log_v = _velocity(waveform.scale, block)
    f = block.frequency * waveform.scale.seconds
    size = amplitude_at(waveform.amplitude, f, like(v, precision))
    if tides is not None:
        size = tidal_amplitude(tides, size, f, like(v, precision), log_v)
    return size * like(block.leading_amplitude, precision) * (cos_squared * cos_squared), tangent


@inline
def twisted(waveform: Waveform, z: Pair) -> tuple[Pair, Pair]:
    """h+ / K and h× / K, for z without its factor exp(−iα_0)."""
    right = _fourth_power(waveform.sight.cos_half_theta, waveform.right, z)
    left = _fourth_power(waveform.sight.sin_half_theta, waveform.left, z)
    return (left[0] + right[0], left[1] + right[1]), (right[1] - left[1], left[0] - right[0])


@inline
def polarisations(
    waveform: Waveform, block: Block, precision: Real, tides: Tides | None
) -> tuple[Pair, Pair]:
    """h+ and h× in the frame of J, in units of `strain_unit`."""
    size, tangent = magnitudes(waveform, block, precision, tides)
    alpha = like(fraction(precession_turns(waveform, block)), precision)
    plus, cross = twisted(waveform, scaled(phasor(-alpha), tangent))
    turns = like(fraction(carrier_turns(waveform, block, precision, tides)), precision)
    carrier = scaled(phasor(turns), size)
    return product(carrier, plus), product(carrier, cross)
