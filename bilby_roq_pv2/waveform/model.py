"""The seam: all that the rest of the package knows of a waveform.

The builder and the weights see a waveform at *points*. A point is a row that starts with `COLUMNS`.
Its strain is cos(2ψ) h+ + sin(2ψ) h×, times a ripple that stands in for calibration error:
1 + amplitude × exp(i (rate × ln(M f) + phase)). It depends on mass only through M f. Stored recipes
rely on each model's conventions for its points, which can therefore never change.
"""

import abc
import json
import math
import types
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles
from bilby_roq_pv2.parameters import total_per_chirp_mass

COLUMNS = (
    *("chirp_mass", "mass_ratio", "chi_1", "chi_2", "chi_p", "theta_j", "alpha_0", "psi"),
    *("ripple_amplitude", "ripple_rate", "ripple_phase"),
)
#: A point's strain has the leading amplitude (M f / REFERENCE)^(−7/6).
REFERENCE = 0.01
TIDES = ("lambda_1", "lambda_2")

#: Waveform arguments that change a waveform, under bilby's names, as plain values.
Flags = Mapping[str, object]


class SourceParameters(NamedTuple):
    """As bilby names them: solar masses, Mpc and radians."""

    mass_1: float
    mass_2: float
    luminosity_distance: float
    a_1: float
    tilt_1: float
    phi_12: float
    a_2: float
    tilt_2: float
    phi_jl: float
    theta_jn: float
    phase: float
    lambda_1: float = 0.0
    lambda_2: float = 0.0

    def fault(self) -> str | None:
        """Why no binary has these parameters, if none has."""
        for name, value in zip(self._fields, self, strict=True):
            if not math.isfinite(value):
                return f"{name} is {value}: it must be finite"
            if name in ("mass_1", "mass_2", "luminosity_distance") and value <= 0:
                return f"{name} is {value}: it must be positive"
            if name in ("a_1", "a_2") and not 0 <= value <= 1:
                return f"{name} is {value}: it must be from 0 to 1"
            if name in TIDES and value < 0:
                return f"{name} is {value}: it must not be negative"
        return None


#: The parameters that every model reads.
POINT_MASS_PARAMETERS = SourceParameters._fields[: -len(TIDES)]


class EntryPoints(NamedTuple):
    """The addresses that a `signal.SIGNAL` record needs."""

    prepare: int
    announce: int
    fill: int
    arrival: int
    state: int


class WaveformModel(abc.ABC):
    """An approximant with its flags. Frequencies are in Hz, and increasing."""

    #: LAL's name, and the waveform arguments that it honours.
    approximant: str
    flags: Flags = types.MappingProxyType({})
    #: The names of other models whose bases hold this one too.
    shares_bases_with: tuple[str, ...] = ()
    #: Whether it is our own compiled code. If not, it is costly, and is sampled more sparsely.
    is_native: bool
    #: What it reads beside masses, aligned spins and angles.
    is_precessing: bool
    has_tides: bool = False
    #: The largest m in exp(i m phase), which sets how long a signal lasts.
    highest_order: int = 2
    #: Whether it is proportional to exp(2i phase), as the closed form for the phase needs.
    is_quadrupolar: bool = True
    #: Whether it depends on mass only through M f, so that a basis may be scaled.
    scales_with_mass: bool = True
    #: Its rough region, which bases leave out: one of `domain.FENCES`.
    fence: str = "none"
    #: Whether LAL, on an even grid, zeroes the last bin before the waveform or the band ends.
    zeroes_last_bin: bool = False
    #: The columns of a point.
    columns: tuple[str, ...] = COLUMNS

    @classmethod
    def with_flags(cls, flags: Flags) -> "WaveformModel | None":
        """A native model with these waveform arguments, or None if only LAL has them."""
        return None

    @property
    def name(self) -> str:
        """The approximant, and any flags as JSON. Bases and weights record this."""
        flags = json.dumps(dict(self.flags), sort_keys=True) if self.flags else ""
        return f"{self.approximant} {flags}".strip()

    def takes_bases_of(self, name: str) -> bool:
        """Whether a basis, or weights, for the model of that name hold this one."""
        return name == self.name or name in self.shares_bases_with

    @property
    def parameters(self) -> tuple[str, ...]:
        """The `SourceParameters` that it reads."""
        return POINT_MASS_PARAMETERS + TIDES * self.has_tides

    @property
    def waveform_arguments(self) -> dict[str, object]:
        """What makes bilby's source models give this waveform."""
        return {"waveform_approximant": self.approximant, **self.flags}

    @property
    def judge(self) -> "WaveformModel":
        """The same model with its points' strain from LAL."""
        return self

    @abc.abstractmethod
    def entry_points(self, precision: str, most_frequencies: int, arena: Arena) -> EntryPoints:
        """Compiled for ``"single"`` or ``"double"`` planes, with a state for one thread."""

    @abc.abstractmethod
    def fault(self, parameters: SourceParameters, lowest_frequency: float) -> str | None:
        """Why there is no waveform from this frequency on, if there is none."""

    @abc.abstractmethod
    def plus_and_cross(
        self, parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
    ) -> Complexes:
        """(2, frequencies): h+ and h× in strain per Hz."""

    @abc.abstractmethod
    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[np.complexfloating]:
        """(points, frequencies)."""

    @abc.abstractmethod
    def arrival_times(self, points: ArrayLike, frequencies: ArrayLike) -> tuple[Doubles, Doubles]:
        """When each frequency is first and last emitted, in seconds after the merger."""

    @abc.abstractmethod
    def end_frequency(self, points: ArrayLike) -> Doubles:
        """Where each waveform has ended."""

    def points_of(self, binaries: ArrayLike) -> Doubles:
        """Points for rows that start with the masses and spins of `COLUMNS`; the rest is zero."""
        return np.pad(np.asarray(binaries, float)[:, :5], ((0, 0), (0, len(self.columns) - 5)))

    def checked(self, points: ArrayLike) -> Doubles:
        """A checked, writable copy, so that kernels see one array type."""
        rows = np.array(points, dtype=float, ndmin=2, order="C")
        if rows.ndim != 2 or rows.shape[1] != len(self.columns):
            raise ValueError(
                f"Points must have the columns {self.columns}; the shape is {rows.shape}."
            )
        if not (np.isfinite(rows).all() and (rows[:, :2] > 0).all()):
            raise ValueError("Points must be finite, with positive chirp mass and mass ratio.")
        return rows


def total_mass(points: Doubles) -> Doubles:
    """In solar masses."""
    return points[:, 0] * total_per_chirp_mass(points[:, 1])
