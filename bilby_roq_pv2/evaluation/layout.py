"""Which value is which parameter, for the parametrisations that compiled code converts itself.

Where names overlap, the one that counts is the one that counts in bilby's
``convert_to_lal_binary_black_hole_parameters``.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import cos_sin
from bilby_roq_pv2.waveform.phenom_pv2.frames import Source, Spin, tilted_spin
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import LARGEST_MASS_RATIO

ABSENT = -1
SKY_NAMES = ("ra", "dec", "zenith", "azimuth", "psi", "geocent_time")
_BINARY_NAMES = (
    *("mass_1", "mass_2", "total_mass", "chirp_mass", "mass_ratio", "symmetric_mass_ratio"),
    *("phi_12", "phi_jl", "theta_jn", "cos_theta_jn", "phase", "delta_phase"),
    "luminosity_distance",
)
_NAMES = (*_BINARY_NAMES, *SKY_NAMES, "reference_time")
_SPIN_NAMES = {
    "a": "a_{}",
    "tilt": "tilt_{}",
    "cos_tilt": "cos_tilt_{}",
    "chi": "chi_{}",
    "in_plane": "chi_{}_in_plane",
}
_SPIN = np.dtype([(field, "i8") for field in _SPIN_NAMES])
LAYOUT = np.dtype([*((name, "i8") for name in _NAMES), ("spin_1", _SPIN), ("spin_2", _SPIN)])
#: Every name that compiled code may read a source parameter from.
SOURCE_NAMES = frozenset(
    [*_BINARY_NAMES, *(name.format(body) for name in _SPIN_NAMES.values() for body in (1, 2))]
)


def _has_masses(names: set[str]) -> bool:
    if {"mass_1", "mass_2"} <= names:
        return True
    scale = names & {"mass_1", "mass_2", "total_mass", "chirp_mass"}
    return scale in ({"mass_1"}, {"total_mass"}, {"chirp_mass"}) and bool(
        names & {"mass_ratio", "symmetric_mass_ratio"}
    )


def _has_spin(names: set[str], body: int) -> bool:
    tilts = {f"tilt_{body}", f"cos_tilt_{body}"}
    return f"chi_{body}" in names or (f"a_{body}" in names and bool(names & tilts))


def has_source(names: Sequence[str]) -> bool:
    """Whether compiled code can make the source parameters from these."""
    given = set(names)
    return (
        not any(name.endswith("_source") for name in given)
        and _has_masses(given)
        and _has_spin(given, 1)
        and _has_spin(given, 2)
        and "luminosity_distance" in given
        and bool(given & {"theta_jn", "cos_theta_jn"})
        and bool(given & {"phase", "delta_phase"})
    )


def make_layout(names: Sequence[str], time_name: str, detector_frame: bool) -> tuple[Any, ...]:
    """A `LAYOUT` record's fields. As in bilby, ra, dec and geocent_time are the second choice."""
    place = {name: index for index, name in enumerate(names)}
    if not (detector_frame and "zenith" in place and "azimuth" in place):
        place.pop("zenith", None)
    place.pop("reference_time", None)
    if time_name != "geocent_time" and time_name in place:
        place["reference_time"] = place[time_name]
    spins = (
        tuple(place.get(name.format(body), ABSENT) for name in _SPIN_NAMES.values())
        for body in (1, 2)
    )
    return (*(place.get(name, ABSENT) for name in _NAMES), *spins)


@inline
def _masses(layout: Any, values: Any) -> tuple[float, float]:
    if layout.mass_2 != ABSENT:
        return values[layout.mass_1], values[layout.mass_2]
    if layout.mass_ratio != ABSENT:
        q = values[layout.mass_ratio]
    else:
        excess = 1 / (2 * values[layout.symmetric_mass_ratio]) - 1
        q = excess - math.sqrt(excess * excess - 1)
    if layout.mass_1 != ABSENT:
        mass_1 = values[layout.mass_1]
    elif layout.total_mass != ABSENT:
        mass_1 = values[layout.total_mass] / (1 + q)
    else:
        mass_1 = values[layout.chirp_mass] * ((1 + q) / (q * q * q)) ** 0.2
    return mass_1, q * mass_1


@inline
def _spin(layout: Any, values: Any) -> Spin:
    if layout.chi != ABSENT and layout.in_plane != ABSENT:
        return Spin(values[layout.chi], abs(values[layout.in_plane]))
    if layout.a == ABSENT:
        return Spin(values[layout.chi], 0.0)
    magnitude = values[layout.a]
    if magnitude < 0:
        return Spin(math.nan, math.nan)
    if layout.chi != ABSENT:
        cosine = values[layout.chi] / magnitude if magnitude != 0 else 1.0
    elif layout.cos_tilt != ABSENT:
        cosine = values[layout.cos_tilt]
    else:
        return tilted_spin(magnitude, values[layout.tilt])
    return Spin(magnitude * cosine, magnitude * math.sqrt((1 - cosine) * (1 + cosine)))


@inline
def read_source(layout: Any, values: Any) -> Source:
    """The source parameters."""
    mass_1, mass_2 = _masses(layout, values)
    if layout.cos_theta_jn != ABSENT:
        cosine = values[layout.cos_theta_jn]
        theta_jn = (cosine, math.sqrt((1 - cosine) * (1 + cosine)))
    else:
        theta_jn = cos_sin(values[layout.theta_jn])
    if layout.delta_phase != ABSENT:
        phase = values[layout.delta_phase] - math.copysign(1.0, theta_jn[0]) * values[layout.psi]
    else:
        phase = values[layout.phase]
    return Source(
        mass_1,
        mass_2,
        values[layout.luminosity_distance],
        _spin(layout.spin_1, values),
        _spin(layout.spin_2, values),
        values[layout.phi_12] if layout.phi_12 != ABSENT else 0.0,
        values[layout.phi_jl] if layout.phi_jl != ABSENT else 0.0,
        theta_jn,
        phase,
    )


@inline
def spin_magnitude(spin: Spin) -> float:
    """From its two components."""
    return math.sqrt(spin.along * spin.along + spin.in_plane * spin.in_plane)


@inline
def is_physical(source: Source) -> bool:
    """Whether the model has such a binary. NaN has none."""
    return (
        0 < source.mass_1 <= LARGEST_MASS_RATIO * source.mass_2
        and source.mass_2 <= LARGEST_MASS_RATIO * source.mass_1 < math.inf
        and 0 < source.distance < math.inf
        and spin_magnitude(source.spin_1) <= 1 + 1e-14
        and spin_magnitude(source.spin_2) <= 1 + 1e-14
        and math.isfinite(source.phi_12 + source.phi_jl + source.theta_jn[1] + source.phase)
    )
