"""From bilby's parameters to the model's frame, whose J has an L at 2PN."""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import Pair, cos_sin, product, scaled, squared
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.orientation import line_of_sight, orientation_of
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

# LAL takes a binary as aligned when its in-plane spin is below this, in solar masses squared.
_ALIGNED = 1e-15


class Signal(NamedTuple):
    """A waveform in the frame of J, and what turns it into LAL's polarisations."""

    waveform: Waveform
    factor: Pair  # multiplies both polarisations: distance and constant phases
    rotation: Pair  # exp(2iζ): multiplies the antenna pattern F+ + i F×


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
def make_signal(
    source: Record, reference_root: float, log_reference_root: float, tides: Tides | None
) -> Signal:
    """For a `SOURCE` record, the cube root of the reference frequency in Hz, and its logarithm."""
    scale = mass_scale(source.mass_1 + source.mass_2)
    body = intrinsic_parameters(source)
    eta, v = body.m1 * body.m2, scale.v * reference_root
    orbit, per_v = orbital_momentum_series(eta), 1 / v
    along, in_plane = _total_spin(source)
    x, y, z = line_of_sight(source, along + (orbit[0] + orbit[1] * v * v) * per_v, in_plane)
    if in_plane * (source.mass_1 + source.mass_2) ** 2 < _ALIGNED and y != 0:
        x, y = math.sqrt(x * x + y * y), 0.0
    along += orbital_momentum(orbit, v, per_v)
    half_theta, alpha_0, about_l, (polar, azimuthal) = orientation_of((x, y, z), along, in_plane)
    view = View(half_theta[0], half_theta[1], alpha_0)
    angle = product(product(cos_sin(source.phase), about_l), view.alpha_0)
    return Signal(
        make_waveform(scale, body, view, v, scale.log_v + log_reference_root, tides),
        scaled(squared(angle), -strain_unit(scale, eta, source.distance)),
        squared((-azimuthal, polar)),
    )
