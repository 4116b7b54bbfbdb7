"""bilby's cubic-spline calibration model (Farr, Farr & Littenberg 2014, LIGO-T1400682).

δA and δφ are not-a-knot splines on nodes evenly spaced in log f, and the strain is multiplied by
(1 + δA)(2 + iδφ)/(2 − iδφ).

A basis may have nodes outside a detector's band. The factor there is ours to choose, and the
quadrature is the better the smoother it is: so the spline goes on, but its argument levels off.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, polynomial, sqrt, where
from bilby_roq_pv2.compiler.maths import Pair
from bilby_roq_pv2.compiler.memory import Arena, Doubles, Record, doubles, records

# How far beyond the band the argument goes, in spacings of the spline's nodes.
_OVERSHOOT = 0.7

SPLINE = np.dtype(
    [
        ("nodes", "i8"),  # 0 without calibration
        ("first", "f8"),  # ln f^(1/3) of the first node
        ("per_step", "f8"),
        ("band", "f8", 2),  # the detector's, in steps from the first node
        ("curvature", "i8"),  # address: node values → second derivatives
        ("places", "i8"),  # address: where the amplitudes, then the phases, are among the values
        ("cubics", "i8"),  # address: workspace (interval, amplitude or phase, power)
    ]
)


@dataclasses.dataclass(frozen=True)
class Spline:
    """One detector's model."""

    prefix: str
    minimum_frequency: float  # of the nodes, in Hz
    maximum_frequency: float
    nodes: int

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Its parameters."""
        kinds = ("amplitude", "phase")
        return tuple(f"{self.prefix}{kind}_{n}" for kind in kinds for n in range(self.nodes))

    def position(self, frequencies: ArrayLike) -> Doubles:
        """In steps from the first node."""
        span = math.log(self.maximum_frequency / self.minimum_frequency)
        return np.log(np.asarray(frequencies) / self.minimum_frequency) * (self.nodes - 1) / span

    def record(
        self, band: tuple[float, float], places: list[int], arena: Arena
    ) -> tuple[object, ...]:
        """A `SPLINE` record's fields."""
        steps = np.arange(self.nodes)
        return (
            self.nodes,
            math.log(self.minimum_frequency) / 3,
            3 * (self.nodes - 1) / math.log(self.maximum_frequency / self.minimum_frequency),
            self.position(band),
            arena.address(CubicSpline(steps, np.eye(self.nodes))(steps, 2)),
            arena.address(places, np.int64),
            arena.address(np.zeros(8 * self.nodes)),
        )


def levelled(position: NDArray[Any], low: float, high: float) -> NDArray[Any]:
    """Positions beyond the band, pulled smoothly back toward it."""
    inside = np.clip(position, low, high)
    return inside + (position - inside) / np.hypot(1, (position - inside) / _OVERSHOOT)


@inline
def fit_splines(spline: Record, values: Doubles) -> None:
    """Work out each interval's cubics for this call's parameters."""
    count = spline.nodes
    places = records(spline.places, 2 * count, np.int64)
    matrix, cubics = doubles(spline.curvature, count * count), doubles(spline.cubics, 8 * count)
    for node in range(count):
        amplitude = phase = 0.0
        for other in range(count):
            amplitude += matrix[node * count + other] * values[places[other]]
            phase += matrix[node * count + other] * values[places[count + other]]
        cubics[8 * node], cubics[8 * node + 2] = values[places[node]], amplitude / 2
        cubics[8 * node + 4], cubics[8 * node + 6] = values[places[count + node]], phase / 2
    for at in range(0, 8 * (count - 1), 4):
        cubics[at + 3] = (cubics[at + 10] - cubics[at + 2]) * (1 / 3)
        cubics[at + 1] = cubics[at + 8] - cubics[at] - cubics[at + 2] - cubics[at + 3]


@inline
def _position(spline: Record, log_cube_root: Real, precision: Real) -> Real:
    position = like((log_cube_root - spline.first) * spline.per_step, precision)
    low, high = spline.band[0], spline.band[1]
    if lane(position, 0) >= low and lane(position, LANES - 1) <= high:
        return position
    inside = where(position < low, low, where(position > high, high, position))
    beyond = position - inside
    return inside + beyond / sqrt(1 + beyond * beyond * _OVERSHOOT**-2)


@inline
def _cubic(cubics: Doubles, at: int, x: Real) -> Real:
    return polynomial(x, (cubics[at], cubics[at + 1], cubics[at + 2], cubics[at + 3]))


@inline
def calibration_factor(spline: Record, log_cube_root: Real, precision: Real) -> Pair:
    """The factor at a block of increasing frequencies."""
    position = _position(spline, log_cube_root, precision)
    cubics, last_interval = doubles(spline.cubics, 8 * spline.nodes), spline.nodes - 2
    first = min(max(int(lane(position, 0)), 0), last_interval)
    amplitude = _cubic(cubics, 8 * first, position - first)
    phase = _cubic(cubics, 8 * first + 4, position - first)
    for interval in range(first + 1, min(int(lane(position, LANES - 1)), last_interval) + 1):
        x = position - interval
        amplitude = where(x < 0, amplitude, _cubic(cubics, 8 * interval, x))
        phase = where(x < 0, phase, _cubic(cubics, 8 * interval + 4, x))
    size = (1 + amplitude) / (4 + phase * phase)
    return size * (4 - phase * phase), size * 4 * phase
