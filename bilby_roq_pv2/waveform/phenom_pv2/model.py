"""IMRPhenomPv2 behind the seam."""

import copy
import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.calls import entry_point
from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.model import EntryPoints, SourceParameters, WaveformModel, total_mass
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2 import at_points, entries, spectrum


class Kernels(NamedTuple):
    """The loops that Python calls. A model with tides has its own."""

    strain_in_single: at_points.Filler
    strain_in_double: at_points.Filler
    times: at_points.Timer
    polarisations: spectrum.Filler


class PhenomPv2(WaveformModel):
    """Compiled and vectorised. In single precision its phases are still float64."""

    approximant = "IMRPhenomPv2"
    is_native = is_precessing = zeroes_last_bin = True
    fence = "fence"
    _entries: ModuleType = entries
    _is_judge = False

    @property
    def _kernels(self) -> Kernels:
        return Kernels(
            at_points.fill_single, at_points.fill_double, at_points.fill_times, spectrum.fill_both
        )

    def _new_state(self) -> Doubles:
        return np.zeros(entries.STATE_SIZE)

    @functools.cached_property
    def judge(self) -> WaveformModel:
        judge = copy.copy(self)
        judge._is_judge = True
        return judge

    def entry_points(self, precision: str, most_frequencies: int, arena: Arena) -> EntryPoints:
        own = self._entries
        fill = own.fill_double if precision == "double" else own.fill_single
        return EntryPoints(
            prepare=entry_point(own.prepare).address,
            announce=0,
            fill=entry_point(fill).address,
            arrival=entry_point(own.arrival).address,
            state=arena.address(self._new_state()),
        )

    def fault(self, parameters: SourceParameters, lowest_frequency: float) -> str | None:
        masses, largest = sorted(parameters[:2]), entries.LARGEST_MASS_RATIO
        if fault := parameters.fault():
            return fault
        if (parameters.lambda_1 or parameters.lambda_2) and not self.has_tides:
            return "lambda_1 and lambda_2 must be 0, as it has no tides"
        if masses[1] > largest * masses[0]:
            return f"the masses {masses} differ by more than a factor {largest:g}"
        if sum(masses) * SOLAR_MASS_SECONDS * lowest_frequency >= CUTOFF:
            return f"a total mass of {sum(masses):g} merges below {lowest_frequency:g} Hz"
        return None

    def plus_and_cross(
        self, parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
    ) -> Complexes:
        fill = self._kernels.polarisations
        return spectrum.plus_and_cross(fill, parameters, frequencies, reference_frequency)

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[np.complexfloating]:
        if self._is_judge:
            from bilby_roq_pv2.waveform.phenom_pv2.judge import lal_strain  # LAL is slow to import

            return lal_strain(self.checked(points), np.asarray(frequencies, float)).astype(dtype)
        own = self._kernels
        fills = {"complex128": own.strain_in_double, "complex64": own.strain_in_single}
        fill = fills[np.dtype(dtype).name]
        return at_points.strain(fill, self.checked(points), frequencies, dtype)

    def arrival_times(self, points: ArrayLike, frequencies: ArrayLike) -> tuple[Doubles, Doubles]:
        return at_points.arrival_times(self._kernels.times, self.checked(points), frequencies)

    def end_frequency(self, points: ArrayLike) -> Doubles:
        return CUTOFF / (total_mass(self.checked(points)) * SOLAR_MASS_SECONDS)
