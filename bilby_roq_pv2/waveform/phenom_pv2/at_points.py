"""IMRPhenomPv2 at the points of a basis: in the frame of J, with α_0 taken at M f = 0.01."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel
from bilby_roq_pv2.compiler.lanes import (
    LANES,
    Real,
    double,
    lane,
    like,
    single,
    store,
    store_complex,
)
from bilby_roq_pv2.compiler.maths import (
    TURNS_PER_RADIAN,
    Pair,
    cos_sin,
    fraction,
    phasor,
    product,
    project,
    scaled,
    squared,
)
from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.model import REFERENCE, total_mass
from bilby_roq_pv2.waveform.phenom_d.tides import Tides
from bilby_roq_pv2.waveform.phenom_pv2.timing import arrival_span
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    Intrinsic,
    View,
    Waveform,
    end_frequency,
    make_waveform,
    mass_scale,
    polarisations,
)

_V_REFERENCE = (math.pi * REFERENCE) ** (1 / 3)
_LOG_V_REFERENCE = math.log(_V_REFERENCE)
Strain = NDArray[np.complexfloating]
#: Kernels with the arguments of `fill_single` and of `fill_times`.
Filler = Callable[[Doubles, Doubles, Doubles, int, Strain], None]
Timer = Callable[[Doubles, Doubles, Doubles, Doubles, Doubles], None]


def strain(fill: Filler, points: Doubles, frequencies: ArrayLike, dtype: DTypeLike) -> Strain:
    """As `WaveformModel.strain`."""
    size = np.size(frequencies)
    # A row's last block spills into the next row, which is written afterwards.
    flat = np.empty(len(points) * size + LANES, dtype)
    fill(points, total_mass(points), frequency_table(frequencies), size, flat)
    return flat[: len(points) * size].reshape(len(points), size)


def arrival_times(fill: Timer, points: Doubles, frequencies: ArrayLike) -> tuple[Doubles, Doubles]:
    """As `WaveformModel.arrival_times`."""
    table = frequency_table(frequencies)
    times = np.empty((2, len(points), len(table) * LANES))
    fill(points, total_mass(points), table, times[0], times[1])
    return times[0, :, : np.size(frequencies)], times[1, :, : np.size(frequencies)]


@kernel
def _waveform_of(point: Doubles, mass: float, tides: Tides | None) -> Waveform:
    m1 = 1 / (1 + point[1])
    body = Intrinsic(m1, point[1] * m1, point[2], point[3], point[4])
    cos_half, sin_half = cos_sin(point[5] / 2)
    view = View(cos_half, sin_half, cos_sin(point[6]))
    return make_waveform(mass_scale(mass), body, view, _V_REFERENCE, _LOG_V_REFERENCE, tides)


@inline
def _ripple(point: Doubles, log_frequency: Real, precision: Real) -> Pair:
    turns = (point[9] * log_frequency + point[10]) * TURNS_PER_RADIAN
    real, imag = scaled(phasor(like(fraction(turns), precision)), point[8])
    return 1 + real, imag


@inline
def fill_point(
    point: Doubles,
    mass: float,
    table: Doubles,
    start: int,
    flat: Strain,
    precision: Real,
    tides: Tides | None,
) -> None:
    """Write a point's strain from ``start`` on."""
    waveform = _waveform_of(point, mass, tides)
    seconds = waveform.scale.seconds
    log_seconds, end = math.log(seconds), end_frequency(waveform.scale, tides)
    factor = scaled(squared(waveform.sight.alpha_0), (seconds / REFERENCE) ** (-7 / 6))
    pattern = cos_sin(2 * point[7])
    for index in range(len(table)):
        block = load_block(table, index)
        strain = (like(0.0, precision), like(0.0, precision))
        if lane(block.frequency, 0) <= end:
            plus, cross = polarisations(waveform, block, precision, tides)
            strain = product(factor, project(pattern, plus, cross))
            if point[8] != 0:
                log_frequency = 3 * block.log_cube_root + log_seconds
                strain = product(strain, _ripple(point, log_frequency, precision))
        store_complex(flat, start + index * LANES, strain[0], strain[1])


@inline
def time_point(
    point: Doubles,
    mass: float,
    table: Doubles,
    earliest: Doubles,
    latest: Doubles,
    tides: Tides | None,
) -> None:
    """Write a point's arrival times."""
    waveform = _waveform_of(point, mass, tides)
    for index in range(len(table)):
        early, late = arrival_span(waveform, load_block(table, index), tides)
        store(earliest, index * LANES, early)
        store(latest, index * LANES, late)


@kernel
def fill_double(points: Doubles, masses: Doubles, table: Doubles, size: int, flat: Strain) -> None:
    for row, point in enumerate(points):
        fill_point(point, masses[row], table, row * size, flat, double(0.0), None)


@kernel
def fill_single(points: Doubles, masses: Doubles, table: Doubles, size: int, flat: Strain) -> None:
    for row, point in enumerate(points):
        fill_point(point, masses[row], table, row * size, flat, single(0.0), None)


@kernel
def fill_times(
    points: Doubles, masses: Doubles, table: Doubles, earliest: Doubles, latest: Doubles
) -> None:
    for row, point in enumerate(points):
        time_point(point, masses[row], table, earliest[row], latest[row], None)
