"""IMRPhenomPv2 behind the seam."""

import functools

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.calls import entry_point
from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.model import EntryPoints, SourceParameters, WaveformModel, total_mass
from bilby_roq_pv2.waveform.phenom_d.amplitude import CUTOFF
from bilby_roq_pv2.waveform.phenom_pv2 import at_points, entries, spectrum


class PhenomPv2(WaveformModel):
    """Compiled and vectorised. In single precision its phases are still float64."""

    approximant = "IMRPhenomPv2"
    is_native = is_precessing = zeroes_last_bin = True
    fence = "fence"

    @functools.cached_property
    def judge(self) -> WaveformModel:
        return _FromLal()

    def entry_points(self, precision: str, most_frequencies: int, arena: Arena) -> EntryPoints:
        fill = entries.fill_double if precision == "double" else entries.fill_single
        return EntryPoints(
            prepare=entry_point(entries.prepare).address,
            announce=0,
            fill=entry_point(fill).address,
            arrival=entry_point(entries.arrival).address,
            state=arena.address(np.zeros(entries.STATE_SIZE)),
        )

    def fault(self, parameters: SourceParameters, lowest_frequency: float) -> str | None:
        masses, largest = sorted(parameters[:2]), entries.LARGEST_MASS_RATIO
        if fault := parameters.fault():
            return fault
        if parameters.lambda_1 or parameters.lambda_2:
            return "lambda_1 and lambda_2 must be 0, as it has no tides"
        if masses[1] > largest * masses[0]:
            return f"the masses {masses} differ by more than a factor {largest:g}"
        if sum(masses) * SOLAR_MASS_SECONDS * lowest_frequency >= CUTOFF:
            return f"a total mass of {sum(masses):g} merges below {lowest_frequency:g} Hz"
        return None

    def plus_and_cross(
        self, parameters: SourceParameters, frequencies: ArrayLike, reference_frequency: float
    ) -> Complexes:
        return spectrum.plus_and_cross(parameters, frequencies, reference_frequency)

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[np.complexfloating]:
        return at_points.strain(self.checked(points), frequencies, dtype)

    def arrival_times(self, points: ArrayLike, frequencies: ArrayLike) -> tuple[Doubles, Doubles]:
        return at_points.arrival_times(self.checked(points), frequencies)

    def end_frequency(self, points: ArrayLike) -> Doubles:
        return CUTOFF / (total_mass(self.checked(points)) * SOLAR_MASS_SECONDS)


class _FromLal(PhenomPv2):
    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[np.complexfloating]:
        from bilby_roq_pv2.waveform.phenom_pv2.judge import point_strain  # LAL is slow to import

        rows = self.checked(points)
        strain = np.zeros((len(rows), np.size(frequencies)), dtype)
        for index, (row, mass) in enumerate(zip(rows, total_mass(rows), strict=True)):
            strain[index] = point_strain(row, mass, np.asarray(frequencies, dtype=float))
        return strain
