"""LAL behind the seam. What a model must declare is found by trying it on one binary."""

import contextlib
import functools
import json
import math
from collections.abc import Iterator

import lal
import lalsimulation
import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from bilby_roq_pv2.compiler.calls import entry_point
from bilby_roq_pv2.compiler.memory import Arena, Complexes, Doubles
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.lal import entries
from bilby_roq_pv2.waveform.lal.flags import NO_MULTIBANDING, make_dictionary, plain_flags
from bilby_roq_pv2.waveform.lal.sequence import (
    detector_strain,
    lal_spins,
    on_sequence,
)
from bilby_roq_pv2.waveform.model import (
    EntryPoints,
    Flags,
    SourceParameters,
    WaveformModel,
    total_mass,
)
from bilby_roq_pv2.waveform.two_spins import (
    TWO_SPIN_COLUMNS,
    arrival_bounds,
    reference_frequencies,
    sources_at,
)

# The M f at which LAL's even grid ends. The sequence call may go on, or corrupt the heap.
_CUTOFFS = {"IMRPhenomP": 0.15} | dict.fromkeys(
    ("IMRPhenomD", "IMRPhenomPv2", "IMRPhenomPv2_NRTidal", "IMRPhenomPv2_NRTidalv2"), 0.2
)
_LATEST_END = 0.35  # M f: other models end by themselves, and have done so by here
# A black hole and a neutron star, which every kind of model takes.
_PROBE = SourceParameters(6.0, 1.5, 100.0, 0.3, 0.0, 0.7, 0.0, 0.0, 1.9, 1.1, 0.4)
_PROBE_FREQUENCIES = np.arange(128.0, 513.0, 16.0)
_PHASES = 16
_NEGLIGIBLE = 1e-6


def lal_model(approximant: str, flags: Flags) -> "LalModel":
    """For an approximant in any letter case, and bilby's waveform arguments."""
    for number in range(lalsimulation.NumApproximants):
        is_made = (
            lalsimulation.SimInspiralImplementedFDApproximants,
            lalsimulation.SimInspiralImplementedTDApproximants,
        )
        if any(test(number) for test in is_made):
            name = lalsimulation.GetStringFromApproximant(number)
            if name.lower() == approximant.lower():
                return _cached_model(name, json.dumps(plain_flags(flags), sort_keys=True))
    raise ValueError(
        f"The waveform_approximant {approximant!r} is not one of LAL's. Check its spelling."
    )


@functools.lru_cache(maxsize=32)
def _cached_model(approximant: str, flags: str) -> "LalModel":
    return LalModel(approximant, json.loads(flags))


class LalModel(WaveformModel):
    """Any approximant that LAL can evaluate at chosen frequencies."""

    is_native = False
    columns = TWO_SPIN_COLUMNS

    def __init__(self, approximant: str, flags: Flags) -> None:
        self.approximant, self.flags = approximant, flags
        self._number = lalsimulation.GetApproximantFromString(approximant)
        self._cutoff = _CUTOFFS.get(approximant, math.inf)
        support = lalsimulation.SimInspiralGetSpinSupportFromApproximant(self._number)
        self.is_precessing = support >= lalsimulation.SIM_INSPIRAL_PRECESSINGSPIN
        self.fence = "fence" if self.is_precessing else "none"
        self.has_tides = "Tidal" in approximant or "NSBH" in approximant
        probe = _PROBE._replace(tilt_1=1.0 * self.is_precessing, lambda_2=500.0 * self.has_tides)
        try:
            self._declare(probe)
        except RuntimeError as error:
            raise ValueError(
                f"LAL cannot evaluate {self.name} at chosen frequencies ({error}), which "
                "bilby_roq_pv2 needs. If LAL's message above names a flag or a data file, mend "
                "that. Otherwise use another approximant, or bilby's GravitationalWaveTransient."
            ) from None

    def _declare(self, probe: SourceParameters) -> None:
        phases = np.arange(_PHASES) * 2 * np.pi / _PHASES
        turned = [self._probe(probe._replace(phase=phase)) for phase in phases]
        sizes = np.linalg.norm(np.fft.fft(turned, axis=0), axis=(1, 2))
        orders = np.fft.fftfreq(_PHASES, 1 / _PHASES)[sizes > _NEGLIGIBLE * sizes.max()]
        self.is_quadrupolar = orders.tolist() == [2]
        self.highest_order = int(np.abs(orders).max(initial=2))
        plain = self._probe(probe)
        heavier = probe._replace(mass_1=2 * probe.mass_1, mass_2=2 * probe.mass_2)
        self.scales_with_mass = _is_same(self._probe(heavier, 0.5) / 4, plain)
        self.zeroes_last_bin = self._on_even_grid(probe)[len(_PROBE_FREQUENCIES) + 7] == 0
        if not self.has_tides:  # TaylorF2 has them too
            with contextlib.suppress(RuntimeError), _quiet_lal():
                self.has_tides = not _is_same(self._probe(probe._replace(lambda_2=5000.0)), plain)

    def _probe(self, parameters: SourceParameters, scale: float = 1.0) -> Complexes:
        frequencies = _PROBE_FREQUENCIES * scale
        return self.plus_and_cross(parameters, frequencies, frequencies[0])

    def _on_even_grid(self, p: SourceParameters) -> Complexes:
        low, second, *_, high = _PROBE_FREQUENCIES
        iota, *spins = lal_spins(p, low)
        masses = (p.mass_1 * lal.MSUN_SI, p.mass_2 * lal.MSUN_SI)
        plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
            *masses, *spins, lal.PC_SI, iota, p.phase, 0, 0, 0, second - low, low, high, low,
            self._dictionary(p), self._number,
        )  # fmt: skip
        return np.append(plus.data.data, 0)

    def _dictionary(self, parameters: SourceParameters | None = None) -> lal.Dict:
        dictionary = make_dictionary({**self.flags, **NO_MULTIBANDING})
        if parameters is not None:
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda1(
                dictionary, parameters.lambda_1
            )
            lalsimulation.SimInspiralWaveformParamsInsertTidalLambda2(
                dictionary, parameters.lambda_2
            )
        return dictionary

    @property
    def waveform_arguments(self) -> dict[str, object]:
        has_multibanding = self.approximant.startswith("IMRPhenomX")
        return super().waveform_arguments | (NO_MULTIBANDING if has_multibanding else {})

    def entry_points(self, precision: str, most_frequencies: int, arena: Arena) -> EntryPoints:
        fill = entries.fill_double if precision == "double" else entries.fill_single
        functions = (entries.prepare, entries.announce, fill, entries.arrival)
        order = self.flags.get("pn_amplitude_order", 0)
        state = entries.make_state(
            self._dictionary(),
            most_frequencies,
            arena,
            approximant=self._number,
            highest_order=self.highest_order,
            has_tides=self.has_tides,
            is_precessing=self.is_precessing,
            cutoff=self._cutoff,
            start_factor=lalsimulation.SimInspiralfLow2fStart(1.0, order, self._number)
            if order
            else 1,
        )
        prepare, announce, filler, arrival = (entry_point(one).address for one in functions)
        return EntryPoints(prepare, announce, filler, arrival, state)

    def fault(self, parameters: SourceParameters, lowest_frequency: float) -> str | None:
        if fault := parameters.fault():
            return fault
        if not self.is_precessing and any(np.take(lal_spins(parameters, 20.0), [1, 2, 4, 5])):
            return "it takes only aligned spins, so give chi_1 and chi_2 in place of the tilts"
        mass = parameters.mass_1 + parameters.mass_2
        if mass * SOLAR_MASS_SECONDS * lowest_frequency >= self._cutoff:
            return f"a total mass of {mass:g} merges below {lowest_frequency:g} Hz"
        try:
            frequencies = lowest_frequency * np.array([1, 1.01])
            is_finite = np.isfinite(self.plus_and_cross(parameters, frequencies, frequencies[0]))
        except RuntimeError as error:
            return f"LAL refuses {parameters} ({error})"
        return None if is_finite.all() else f"LAL's values are not finite for {parameters}"

    def plus_and_cross(
        self,
        parameters: SourceParameters,
        frequencies: ArrayLike,
        reference_frequency: float,
        ends: ArrayLike | None = None,
    ) -> Complexes:
        """LAL also gets the frequencies ``ends``: by default, one just below the first."""
        p = SourceParameters(*map(float, parameters))
        iota, *spins = lal_spins(p, reference_frequency)
        masses = (p.mass_1 * lal.MSUN_SI, p.mass_2 * lal.MSUN_SI)
        place = (reference_frequency, p.luminosity_distance * 1e6 * lal.PC_SI, iota)
        series = functools.partial(
            lalsimulation.SimInspiralChooseFDWaveformSequence,
            *(p.phase, *masses, *spins, *place, self._dictionary(p), self._number),
        )
        if ends is None:  # LAL refuses a single frequency
            ends = np.min(frequencies, initial=math.inf) * (1 - 1e-9)
        end = self._cutoff / ((p.mass_1 + p.mass_2) * SOLAR_MASS_SECONDS)
        return on_sequence(series, frequencies, np.ravel(ends), end)

    def strain(
        self, points: ArrayLike, frequencies: ArrayLike, dtype: DTypeLike = np.complex128
    ) -> NDArray[np.complexfloating]:
        """A point at which LAL fails, as it rarely does, has no strain."""
        rows, grid = self.checked(points), np.asarray(frequencies, dtype=float)
        strain = np.zeros((len(rows), len(grid)), dtype)
        sources, references = (
            sources_at(rows, self.is_precessing),
            reference_frequencies(rows, grid[0]),
        )
        for index, (row, mass) in enumerate(zip(rows, total_mass(rows), strict=True)):
            seconds, reference = mass * SOLAR_MASS_SECONDS, references[index]
            # The same ends for any frequencies, so that runs of them join up.
            ends = (reference, _LATEST_END / seconds)
            with contextlib.suppress(RuntimeError):
                both = self.plus_and_cross(SourceParameters(*sources[index]), grid, reference, ends)
                if np.isfinite(both).all():
                    strain[index] = detector_strain(row, seconds * grid, both)
        return strain

    def arrival_times(self, points: ArrayLike, frequencies: ArrayLike) -> tuple[Doubles, Doubles]:
        return arrival_bounds(self, points, frequencies)

    def end_frequency(self, points: ArrayLike) -> Doubles:
        seconds = total_mass(self.checked(points)) * SOLAR_MASS_SECONDS
        return min(self._cutoff, _LATEST_END) / seconds


def _is_same(first: Complexes, second: Complexes) -> bool:
    # IMRPhenomXPHM's own rounding reaches 1e-4.
    return bool(np.linalg.norm(first - second) < 1e-3 * np.linalg.norm(second))


@contextlib.contextmanager
def _quiet_lal() -> Iterator[None]:
    """LAL prints each error itself, even one that is expected."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)
