"""Antenna patterns and arrival times, in the frame of the Earth."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import Pair, cos_sin, product
from bilby_roq_pv2.compiler.memory import Doubles, Record
from bilby_roq_pv2.evaluation.layout import ABSENT

SPEED_OF_LIGHT = 299792458.0  # m/s
SIDEREAL_RATE = 7.292115855e-5  # rad/s


@dataclasses.dataclass(frozen=True, eq=False)
class Site:
    """Where a detector is and how it points."""

    tensor: Doubles  # (3, 3)
    vertex: Doubles  # metres from the Earth's centre
    antenna_time: float | None = None  # GPS time of the antenna pattern, if not the signal's

    def record(self) -> tuple[object, ...]:
        """A `SITE` record's fields."""
        time = math.nan if self.antenna_time is None else self.antenna_time
        return self.tensor[np.triu_indices(3)], self.vertex / SPEED_OF_LIGHT, time


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What the sky and time parameters are measured from."""

    sidereal_time: float  # Greenwich mean, in radians, at the time grid's origin
    time_name: str = "geocent_time"
    time_vertex: Doubles | None = None  # of the detector that the time refers to
    rotation: Doubles | None = None  # from the frame of zenith and azimuth
    #: When bilby's sidereal time steps at a leap second, from the origin, and by how many radians.
    leap: tuple[float, float] = (0.0, 0.0)

    def record(self, origin: float) -> tuple[object, ...]:
        """A `FRAME` record's fields."""
        vertex = np.zeros(3) if self.time_vertex is None else self.time_vertex / SPEED_OF_LIGHT
        rotation = np.eye(3) if self.rotation is None else self.rotation
        return origin, self.sidereal_time, vertex, rotation, *self.leap


SITE = np.dtype([("tensor", "f8", 6), ("vertex", "f8", 3), ("antenna_time", "f8")])
FRAME = np.dtype(
    [
        ("origin", "f8"),
        ("sidereal_time", "f8"),
        ("vertex", "f8", 3),
        ("rotation", "f8", (3, 3)),
        ("leap_time", "f8"),
        ("leap", "f8"),
    ]
)


class Sky(NamedTuple):
    """The direction of the source, as cosines and sines."""

    declination: Pair
    longitude: Pair


@inline
def _earth_turn(frame: Record, start: float, end: float) -> float:
    """In radians, between two times that are counted from the origin."""
    leaps = int(end >= frame.leap_time) - int(start >= frame.leap_time)
    return SIDEREAL_RATE * (end - start) + leaps * frame.leap


@inline
def later(frame: Record, sky: Sky, start: float, end: float) -> Sky:
    """The direction after the Earth has turned."""
    return Sky(sky.declination, product(sky.longitude, cos_sin(-_earth_turn(frame, start, end))))


@inline
def delay(vertex: Doubles, sky: Sky) -> float:
    """How much later than at the Earth's centre the signal arrives, for a vertex in seconds."""
    equatorial = vertex[0] * sky.longitude[0] + vertex[1] * sky.longitude[1]
    return -(sky.declination[0] * equatorial + sky.declination[1] * vertex[2])


@inline
def delay_drift(vertex: Doubles, sky: Sky) -> float:
    """The rate of change of `delay`, for a source that is fixed among the stars."""
    across = vertex[1] * sky.longitude[0] - vertex[0] * sky.longitude[1]
    return SIDEREAL_RATE * sky.declination[0] * across


@inline
def antenna_pattern(tensor: Doubles, sky: Sky) -> Pair:
    """F+ + i F× at ψ = 0: (east + i south)ᵀ D (east + i south)."""
    xx, xy, xz, yy, yz, zz = tensor[0], tensor[1], tensor[2], tensor[3], tensor[4], tensor[5]
    cos_dec, sin_dec = sky.declination
    c, s = sky.longitude
    east_east = xx * s * s - 2 * xy * c * s + yy * c * c
    east_out = (yy - xx) * c * s + xy * (c * c - s * s)
    east_south = sin_dec * east_out - cos_dec * (yz * c - xz * s)
    south_south = sin_dec * (sin_dec * (xx + yy - east_east) - 2 * cos_dec * (xz * c + yz * s))
    return east_east - south_south - zz * cos_dec * cos_dec, 2 * east_south


@inline
def _from_zenith(rotation: Doubles, zenith: float, azimuth: float) -> Sky:
    up, across = cos_sin(zenith)
    c, s = cos_sin(azimuth)
    x = across * (rotation[0, 0] * c + rotation[0, 1] * s) + rotation[0, 2] * up
    y = across * (rotation[1, 0] * c + rotation[1, 1] * s) + rotation[1, 2] * up
    z = across * (rotation[2, 0] * c + rotation[2, 1] * s) + rotation[2, 2] * up
    radius = math.sqrt(x * x + y * y)
    return Sky((radius, z), (x / radius, y / radius) if radius > 0 else (1.0, 0.0))


@inline
def read_sky(frame: Record, layout: Record, values: Doubles, at_origin: bool) -> tuple[Sky, float]:
    """The direction when the signal passes the Earth's centre, and that time less the origin.

    With ``at_origin``, the time parameter is taken to be the origin, whatever its value.
    """
    at_detector = at_origin or layout.reference_time != ABSENT
    if at_origin:
        time = frame.origin
    else:
        time = values[layout.reference_time if at_detector else layout.geocent_time]
    if layout.zenith != ABSENT:
        sky = _from_zenith(frame.rotation, values[layout.zenith], values[layout.azimuth])
    else:
        sidereal_time = frame.sidereal_time + _earth_turn(frame, 0.0, time - frame.origin)
        sky = Sky(cos_sin(values[layout.dec]), cos_sin(values[layout.ra] - sidereal_time))
    if not at_detector:
        return sky, time - frame.origin
    lead = delay(frame.vertex, sky)
    # bilby rounds the geocentric time to a GPS float, a quarter of a microsecond; so do we.
    geocentric = -lead if at_origin else (time - lead) - frame.origin
    return later(frame, sky, time - frame.origin, geocentric), geocentric
