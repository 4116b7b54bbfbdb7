"""The waveform that a posterior is reweighted to, and whether it can take the samples."""

import dataclasses
from collections.abc import Mapping, Sequence

import bilby
import lalsimulation
import numpy as np
from bilby.gw.likelihood import GravitationalWaveTransient

from bilby_roq_pv2.adapter.generator import passes_tides
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.study.tides import TIDAL_SOURCE_MODEL
from bilby_roq_pv2.waveform.approximants import get_model, is_named_tidal
from bilby_roq_pv2.waveform.model import TIDES

#: A sample as LAL and the detectors take it.
Point = Mapping[str, float]

#: An in-plane spin below this is a rounded 0.
ALIGNED = 1e-4
_FREQUENCIES = ("reference_frequency", "minimum_frequency", "maximum_frequency")


@dataclasses.dataclass(frozen=True)
class Target:
    """``arguments`` are bilby's waveform arguments, less the frequencies."""

    name: str
    arguments: Mapping[str, object]
    has_tides: bool
    is_precessing: bool

    @classmethod
    def named(cls, name: str) -> "Target":
        """An approximant and any flags as JSON. It need not be one that we could sample with."""
        try:
            model = get_model(name)
        except ValueError as refusal:
            try:
                number = lalsimulation.GetApproximantFromString(name) if "{" not in name else None
            except RuntimeError:
                number = None
            if number is None:
                raise ValueError(f"LAL cannot make the waveform {name!r}. {refusal}") from None
            spins = lalsimulation.SimInspiralGetSpinSupportFromApproximant(number)
            is_precessing = spins >= lalsimulation.SIM_INSPIRAL_PRECESSINGSPIN
            return cls(name, {"waveform_approximant": name}, is_named_tidal(name), is_precessing)
        return cls(model.name, model.waveform_arguments, model.has_tides, model.is_precessing)

    @classmethod
    def sampled_by(cls, likelihood: PrecessingROQLikelihood) -> "Target":
        """The likelihood's own waveform, which has tides only if its source model passes them."""
        own = cls.named(likelihood.meta_data["roq"]["waveform"])
        has_tides = own.has_tides and passes_tides(likelihood.waveform_generator)
        return dataclasses.replace(own, has_tides=has_tides)

    def check(self, points: Sequence[Point]) -> None:
        """Refuse samples with physics that this waveform lacks."""
        for name in TIDES:
            if not self.has_tides and any(point[name] for point in points):
                raise ValueError(
                    f"The samples have a {name} that is not 0, but {self.name} has no tides here. "
                    "Reweight to a waveform that has them, such as IMRPhenomXP_NRTidalv2."
                )
        for body in "12":
            in_plane = (point[f"a_{body}"] * np.sin(point[f"tilt_{body}"]) for point in points)
            if not self.is_precessing and max(map(abs, in_plane)) > ALIGNED:
                raise ValueError(
                    f"The samples precess (tilt_{body} is neither 0 nor π), but {self.name} takes "
                    "only aligned spins. Reweight to a precessing waveform, such as IMRPhenomXPHM."
                )

    def warn_of_missing_tides(self, points: Sequence[Point]) -> None:
        if self.has_tides and not any(point[name] for point in points for name in TIDES):
            logger.warning(
                f"{self.name} has tides, but the samples have none, so both bodies are taken as "
                "black holes (lambda_1 = lambda_2 = 0). To measure tides, sample with that "
                "waveform and priors on them."
            )

    def likelihood(self, sampled: PrecessingROQLikelihood) -> GravitationalWaveTransient:
        """bilby's, unmarginalised, with the data and the band of ``sampled``, but not its flags."""
        full = sampled.full_likelihood(marginalized=False)
        old = full.waveform_generator
        full.waveform_generator = bilby.gw.WaveformGenerator(
            duration=old.duration,
            sampling_frequency=old.sampling_frequency,
            start_time=old.start_time,
            frequency_domain_source_model=TIDAL_SOURCE_MODEL
            if self.has_tides
            else bilby.gw.source.lal_binary_black_hole,
            waveform_arguments={**self.arguments}
            | {name: old.waveform_arguments[name] for name in _FREQUENCIES},
        )
        return full

    def require_waveform(self, full: GravitationalWaveTransient, trial: Point) -> None:
        try:
            full.waveform_generator.frequency_domain_strain(dict(trial))
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"LAL cannot make the waveform {self.name!r} for these samples ({error}). Name an "
                "approximant that allows their masses and spins, such as IMRPhenomXPHM."
            ) from None
