"""Which value is which parameter, for the parametrisations that compiled code converts itself.

Where names overlap, the one that counts is the one that counts in bilby's conversions for black
holes and for neutron stars.
"""

import math
from collections.abc import Sequence

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import cos_sin
from bilby_roq_pv2.compiler.memory import Doubles, Record
from bilby_roq_pv2.parameters import (
    TIDAL_NAMES,
    mass_ratio_of,
    primary_per_chirp_mass,
    read_lambdas,
)
from bilby_roq_pv2.waveform.signal import magnitude_of, set_tilted

ABSENT = -1
SKY_NAMES = ("ra", "dec", "zenith", "azimuth", "psi", "geocent_time")
_BINARY_NAMES = (
    *("mass_1", "mass_2", "total_mass", "chirp_mass", "mass_ratio", "symmetric_mass_ratio"),
    *("phi_12", "phi_jl", "theta_jn", "cos_theta_jn", "phase", "delta_phase"),
    "luminosity_distance",
)
_NAMES = (*_BINARY_NAMES, *TIDAL_NAMES, *SKY_NAMES, "reference_time")
_SPIN_NAMES = {
    "a": "a_{}",
    "tilt": "tilt_{}",
    "cos_tilt": "cos_tilt_{}",
    "chi": "chi_{}",
    "in_plane": "chi_{}_in_plane",
}
_SPIN = np.dtype([(field, "i8") for field in _SPIN_NAMES])
LAYOUT = np.dtype([*((name, "i8") for name in _NAMES), ("spin_1", _SPIN), ("spin_2", _SPIN)])
#: Every name that compiled code may read a source parameter from, beside `TIDAL_NAMES`.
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


def make_layout(names: Sequence[str], time_name: str, detector_frame: bool) -> tuple[object, ...]:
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
def _masses(layout: Record, values: Doubles) -> tuple[float, float]:
    if layout.mass_2 != ABSENT:
        return values[layout.mass_1], values[layout.mass_2]
    if layout.mass_ratio != ABSENT:
        q = values[layout.mass_ratio]
    else:
        q = mass_ratio_of(values[layout.symmetric_mass_ratio])
    if layout.mass_1 != ABSENT:
        mass_1 = values[layout.mass_1]
    elif layout.total_mass != ABSENT:
        mass_1 = values[layout.total_mass] / (1 + q)
    else:
        mass_1 = values[layout.chirp_mass] * primary_per_chirp_mass(q)
    return mass_1, q * mass_1


@inline
def _read_spin(layout: Record, values: Doubles, spin: Record) -> None:
    magnitude = values[layout.a] if layout.a != ABSENT else 0.0
    if layout.chi != ABSENT and layout.in_plane != ABSENT:
        spin.along, spin.in_plane = values[layout.chi], abs(values[layout.in_plane])
    elif layout.a == ABSENT:
        spin.along, spin.in_plane = values[layout.chi], 0.0
    elif magnitude < 0:
        spin.along = math.nan
    elif layout.chi == ABSENT and layout.cos_tilt == ABSENT:
        set_tilted(spin, magnitude, values[layout.tilt])
    else:
        if layout.chi != ABSENT:
            cosine = values[layout.chi] / magnitude if magnitude != 0 else 1.0
        else:
            cosine = values[layout.cos_tilt]
        spin.along = magnitude * cosine
        spin.in_plane = magnitude * math.sqrt((1 - cosine) * (1 + cosine))


@inline
def read_source(layout: Record, values: Doubles, source: Record) -> None:
    """Fill in a `SOURCE` record."""
    source.mass_1, source.mass_2 = _masses(layout, values)
    places = layout.lambda_1, layout.lambda_2, layout.lambda_tilde, layout.delta_lambda_tilde
    source.lambda_1, source.lambda_2 = read_lambdas(source.mass_2 / source.mass_1, values, places)
    source.distance = values[layout.luminosity_distance]
    _read_spin(layout.spin_1, values, source.spin_1)
    _read_spin(layout.spin_2, values, source.spin_2)
    source.phi_12 = values[layout.phi_12] if layout.phi_12 != ABSENT else 0.0
    source.phi_jl = values[layout.phi_jl] if layout.phi_jl != ABSENT else 0.0
    if layout.cos_theta_jn != ABSENT:
        cosine = values[layout.cos_theta_jn]
        source.cos_theta_jn, source.sin_theta_jn = cosine, math.sqrt((1 - cosine) * (1 + cosine))
    else:
        source.cos_theta_jn, source.sin_theta_jn = cos_sin(values[layout.theta_jn])
    if layout.delta_phase != ABSENT:
        turn = math.copysign(1.0, source.cos_theta_jn) * values[layout.psi]
        source.phase = values[layout.delta_phase] - turn
    else:
        source.phase = values[layout.phase]


@inline
def is_physical(source: Record) -> bool:
    """Whether there is such a binary. NaN has none."""
    return (
        source.mass_1 > 0
        and source.mass_2 > 0
        and source.distance > 0
        and source.lambda_1 >= 0
        and source.lambda_2 >= 0
        and magnitude_of(source.spin_1) <= 1 + 1e-14
        and magnitude_of(source.spin_2) <= 1 + 1e-14
        and math.isfinite(source.mass_1 + source.mass_2 + source.lambda_1 + source.lambda_2)
        and math.isfinite(source.phi_12 + source.phi_jl + source.sin_theta_jn + source.phase)
        and math.isfinite(source.distance)
    )
