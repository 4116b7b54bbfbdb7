"""From bilby's angles to a precessing model's frame, with vectors and no inverse trigonometry.

Work in the frame with L along z and the total in-plane spin along x. bilby's θ_JN and φ_JL place
the line of sight N about a J whose L is at 1PN; a model then measures its own angles about a J
whose L is at a higher order. Both lie in the x-z plane.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import Pair, cos_sin, scaled
from bilby_roq_pv2.compiler.memory import Record

Vector = tuple[float, float, float]


class Orientation(NamedTuple):
    """Each angle as its cosine and sine."""

    half_theta: Pair  # half the angle between N and J
    alpha: Pair  # the azimuth of L about J, from N
    about_l: Pair  # the azimuth of N about L
    zeta: Pair  # of LAL's first polarisation axis, from J's meridian


@inline
def _direction(x: float, y: float) -> tuple[Pair, float]:
    """The unit vector (along x if there is none) and the length."""
    length = math.sqrt(x * x + y * y)
    return (scaled((x, y), 1 / length) if length > 0 else (1.0, 0.0)), length


@inline
def line_of_sight(source: Record, along: float, in_plane: float) -> Vector:
    """N, given the components of bilby's J."""
    cos_theta, sin_theta = source.cos_theta_jn, source.sin_theta_jn
    if source.spin_1.in_plane == 0 and source.spin_2.in_plane == 0:
        return sin_theta, 0.0, cos_theta  # bilby then takes θ_JN for the inclination
    (j_z, j_x), _ = _direction(along, in_plane)
    cos_phi, sin_phi = cos_sin(source.phi_jl)
    across = -sin_theta * sin_phi
    return across * j_z + cos_theta * j_x, -sin_theta * cos_phi, cos_theta * j_z - across * j_x


@inline
def half_angle(cosine: float, sine: float) -> Pair:
    """Without cancellation at either pole."""
    larger = math.sqrt((1 + abs(cosine)) / 2)
    smaller = sine / (2 * larger)
    return (larger, smaller) if cosine >= 0 else (smaller, larger)


@inline
def orientation_of(sight: Vector, along: float, in_plane: float) -> Orientation:
    """Given N, and the components of the model's J."""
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
    alpha = (-about_j[0], about_j[1])
    return Orientation(half_angle(cos_theta, sin_theta), alpha, about_l, (polar, azimuthal))
