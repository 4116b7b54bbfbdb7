"""The small interface through which the builder and the weights see a waveform.

A point is a row with `COLUMNS`. Its strain is cos(2ψ) h+ + sin(2ψ) h× in the frame of J, times a
ripple 1 + amplitude × exp(i (rate × ln(M f) + phase)) that stands in for calibration error. α_0 is
taken at M f = 0.01, so that a point's strain depends on mass only through M f. Stored recipes rely
on these conventions: they can never change.
"""

import math
from typing import Any, Protocol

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
    scaled,
    squared,
)
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2.timing import arrival_span
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    SOLAR_MASS_SECONDS,
    Intrinsic,
    View,
    Waveform,
    end_frequency,
    make_waveform,
    mass_scale,
    polarisations,
    project,
)

COLUMNS = (
    "chirp_mass",
    "mass_ratio",
    "chi_1",
    "chi_2",
    "chi_p",
    "theta_j",
    "alpha_0",
    "psi",
    "ripple_amplitude",
    "ripple_rate",
    "ripple_phase",
)
#: M f at which α = α_0.
REFERENCE = 0.01
_V_REFERENCE = (math.pi * REFERENCE) ** (1 / 3)
_LOG_V_REFERENCE = math.log(_V_REFERENCE)
BACKENDS = ("numba", "lal")


class WaveformModel(Protocol):
    """Each method takes (n, `COLUMNS`) points; frequencies are in Hz, increasing."""

    name: str

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[Any]:
        """(n, frequencies), scaled to have the leading amplitude (M f / 0.01)^(−7/6)."""

    def arrival_times(
        self, points: ArrayLike, frequencies: ArrayLike
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """When each frequency is first and last emitted, in seconds after the merger."""

    def end_frequency(self, points: ArrayLike) -> NDArray[np.float64]:
        """Where each waveform ends."""


def get_model(name: str = "IMRPhenomPv2", backend: str = "numba") -> WaveformModel:
    """A waveform by its LAL name."""
    if name.lower() != "imrphenompv2":
        raise ValueError(f"The waveform {name!r} is not supported: use 'IMRPhenomPv2'.")
    check_backend(backend)
    if backend == "lal":
        from bilby_roq_pv2.waveform.phenom_pv2.judge import LalPv2

        return LalPv2()
    return Pv2()


def check_backend(backend: str) -> None:
    """Refuse an unknown back end."""
    if backend not in BACKENDS:
        raise ValueError(f"The waveform back end is {backend!r}: it must be one of {BACKENDS}.")


def as_points(points: ArrayLike) -> NDArray[np.float64]:
    """A checked, writable copy, so that kernels see one array type."""
    rows = np.array(points, dtype=float, ndmin=2, order="C")
    if rows.ndim != 2 or rows.shape[1] != len(COLUMNS):
        raise ValueError(f"Points must have the columns {COLUMNS}; the shape is {rows.shape}.")
    if not (np.isfinite(rows).all() and (rows[:, :2] > 0).all()):
        raise ValueError("Points must be finite, with positive chirp mass and mass ratio.")
    return rows


def total_mass(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """In solar masses."""
    return points[:, 0] * ((1 + points[:, 1]) ** 2 / points[:, 1]) ** 0.6


class Pv2:
    """The compiled IMRPhenomPv2. In complex64 it is faster, and its phases are still float64."""

    name = "IMRPhenomPv2"

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[Any]:
        rows, size = as_points(points), np.size(frequencies)
        fill = {"complex128": _fill_double, "complex64": _fill_single}[np.dtype(dtype).name]
        # A row's last block spills into the next row, which is written afterwards.
        flat = np.empty(len(rows) * size + LANES, dtype)
        fill(rows, total_mass(rows), frequency_table(frequencies), size, flat)
        return flat[: len(rows) * size].reshape(len(rows), size)

    def arrival_times(
        self, points: ArrayLike, frequencies: ArrayLike
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        rows, table = as_points(points), frequency_table(frequencies)
        times = np.empty((2, len(rows), len(table) * LANES))
        _fill_times(rows, total_mass(rows), table, times[0], times[1])
        return times[0, :, : np.size(frequencies)], times[1, :, : np.size(frequencies)]

    def end_frequency(self, points: ArrayLike) -> NDArray[np.float64]:
        return CUTOFF / (total_mass(as_points(points)) * SOLAR_MASS_SECONDS)


@kernel
def _waveform_of(point: NDArray[np.float64], mass: float) -> Waveform:
    m1 = 1 / (1 + point[1])
    body = Intrinsic(m1, point[1] * m1, point[2], point[3], point[4])
    cos_half, sin_half = cos_sin(point[5] / 2)
    view = View(cos_half, sin_half, cos_sin(point[6]))
    return make_waveform(mass_scale(mass), body, view, _V_REFERENCE, _LOG_V_REFERENCE)


@inline
def _ripple(point: NDArray[np.float64], log_frequency: Real, precision: Real) -> Pair:
    turns = (point[9] * log_frequency + point[10]) * TURNS_PER_RADIAN
    real, imag = scaled(phasor(like(fraction(turns), precision)), point[8])
    return 1 + real, imag


@inline
def _fill(points: Any, masses: Any, table: Any, size: int, flat: Any, precision: Real) -> None:
    for row in range(len(points)):
        point = points[row]
        waveform = _waveform_of(point, masses[row])
        seconds = waveform.scale.seconds
        log_seconds, end = math.log(seconds), end_frequency(waveform.scale)
        factor = scaled(squared(waveform.sight.alpha_0), (seconds / REFERENCE) ** (-7 / 6))
        pattern = cos_sin(2 * point[7])
        for index in range(len(table)):
            block = load_block(table, index)
            strain = (like(0.0, precision), like(0.0, precision))
            if lane(block.frequency, 0) <= end:
                plus, cross = polarisations(waveform, block, precision)
                strain = product(factor, project(pattern, plus, cross))
                if point[8] != 0:
                    log_frequency = 3 * block.log_cube_root + log_seconds
                    strain = product(strain, _ripple(point, log_frequency, precision))
            store_complex(flat, row * size + index * LANES, strain[0], strain[1])


@kernel
def _fill_double(points: Any, masses: Any, table: Any, size: int, flat: Any) -> None:
    _fill(points, masses, table, size, flat, double(0.0))


@kernel
def _fill_single(points: Any, masses: Any, table: Any, size: int, flat: Any) -> None:
    _fill(points, masses, table, size, flat, single(0.0))


@kernel
def _fill_times(points: Any, masses: Any, table: Any, earliest: Any, latest: Any) -> None:
    for row in range(len(points)):
        waveform = _waveform_of(points[row], masses[row])
        for index in range(len(table)):
            early, late = arrival_span(waveform, load_block(table, index))
            store(earliest, (row * len(table) + index) * LANES, early)
            store(latest, (row * len(table) + index) * LANES, late)
