"""From bilby's angles to the model's frame, with vectors and no inverse trigonometry.

Work in the frame with L along z and the total in-plane spin along x. bilby's θ_JN and φ_JL place
the line of sight N about a J whose L is at 1PN; the model then measures its own angles about a J
whose L is at 2PN. Both lie in the x-z plane.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import Pair, cos_sin, product, scaled, squared
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import orbital_momentum, orbital_momentum_series
from bilby_roq_pv2.waveform.phenom_d.tides import Tides
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    Intrinsic,
    View,
    Waveform,
    make_waveform,
    mass_scale,
    strain_unit,
)
from bilby_roq_pv2.waveform.signal import by_mass

Vector = tuple[float, float, float]
# LAL takes a binary as aligned when its in-plane spin is below this, in solar masses squared.
_ALIGNED = 1e-15


class Signal(NamedTuple):
    """A waveform in the frame of J, and what turns it into LAL's polarisations."""

    waveform: Waveform
    factor: Pair  # multiplies both polarisations: distance and constant phases
    rotation: Pair  # exp(2iζ): multiplies the antenna pattern F+ + i F×


@inline
def _direction(x: float, y: float) -> tuple[Pair, float]:
    """The unit vector (along x if there is none) and the length."""
    length = math.sqrt(x * x + y * y)
    return (scaled((x, y), 1 / length) if length > 0 else (1.0, 0.0)), length


@inline
def intrinsic_parameters(source: Record) -> Intrinsic:
    """With the heavier body first."""
    _, chi_1, chi_2, chi_p = by_mass(source)
    per_total = 1 / (source.mass_1 + source.mass_2)
    m1 = max(source.mass_1, source.mass_2) * per_total
    m2 = min(source.mass_1, source.mass_2) * per_total
    return Intrinsic(m1, m2, chi_1, chi_2, chi_p)


@inline
def _total_spin(source: Record) -> tuple[float, float]:
    """Along L and in the plane, for total mass 1."""
    per_total = 1 / (source.mass_1 + source.mass_2)
    one, two = (source.mass_1 * per_total) ** 2, (source.mass_2 * per_total) ** 2
    x, y = scaled(cos_sin(source.phi_12), two * source.spin_2.in_plane)
    x += one * source.spin_1.in_plane
    return one * source.spin_1.along + two * source.spin_2.along, math.sqrt(x * x + y * y)


@inline
def _line_of_sight(source: Record, along: float, in_plane: float) -> Vector:
    """N, given J's components."""
    cos_theta, sin_theta = source.cos_theta_jn, source.sin_theta_jn
    if source.spin_1.in_plane == 0 and source.spin_2.in_plane == 0:
        return sin_theta, 0.0, cos_theta  # bilby then takes θ_JN for the inclination
    (j_z, j_x), _ = _direction(along, in_plane)
    cos_phi, sin_phi = cos_sin(source.phi_jl)
    across = -sin_theta * sin_phi
    x, y = across * j_z + cos_theta * j_x, -sin_theta * cos_phi
    z = cos_theta * j_z - across * j_x
    if in_plane * (source.mass_1 + source.mass_2) ** 2 < _ALIGNED:
        return math.sqrt(x * x + y * y), 0.0, z
    return x, y, z


@inline
def _half_angle(cosine: float, sine: float) -> Pair:
    """Without cancellation at either pole."""
    larger = math.sqrt((1 + abs(cosine)) / 2)
    smaller = sine / (2 * larger)
    return (larger, smaller) if cosine >= 0 else (smaller, larger)


@inline
def _model_frame(sight: Vector, along: float, in_plane: float) -> tuple[View, Pair, Pair]:
    """The view from J, the azimuth of N about L, and the angle ζ between the two sky frames."""
    n_x, n_y, n_z = sight
    (j_z, j_x), _ = _direction(along, in_plane)
    cos_theta = n_x * j_x + n_z * j_z
    about_j, sin_theta = _direction(n_x * j_z - n_z * j_x, n_y)
    about_l, sin_iota = _direction(n_x, n_y)
    # LAL's first polarisation axis is L projected on the sky. Here it is in J's axes.
    x, y = scaled(about_l, -n_z)
    axis = (x * j_z - sin_iota * j_x, y, x * j_x + sin_iota * j_z)
    polar = cos_theta * (axis[0] * about_j[0] + axis[1] * about_j[1]) - sin_theta * axis[2]
    azimuthal = axis[1] * about_j[0] - axis[0] * about_j[1]
    cos_half, sin_half = _half_angle(cos_theta, sin_theta)
    return View(cos_half, sin_half, (-about_j[0], about_j[1])), about_l, (-azimuthal, polar)


@inline
def make_signal(
    source: Record, reference_root: float, log_reference_root: float, tides: Tides | None
) -> Signal:
    """For a `SOURCE` record, the cube root of the reference frequency in Hz, and its logarithm."""
    scale = mass_scale(source.mass_1 + source.mass_2)
    body = intrinsic_parameters(source)
    eta, v = body.m1 * body.m2, scale.v * reference_root
    orbit, per_v = orbital_momentum_series(eta), 1 / v
    along, in_plane = _total_spin(source)
    sight = _line_of_sight(source, along + (orbit[0] + orbit[1] * v * v) * per_v, in_plane)
    view, about_l, zeta = _model_frame(sight, along + orbital_momentum(orbit, v, per_v), in_plane)
    angle = product(product(cos_sin(source.phase), about_l), view.alpha_0)
    return Signal(
        make_waveform(scale, body, view, v, scale.log_v + log_reference_root, tides),
        scaled(squared(angle), -strain_unit(scale, eta, source.distance)),
        squared(zeta),
    )
