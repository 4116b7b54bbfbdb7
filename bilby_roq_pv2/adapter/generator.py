"""What a user's waveform generator asks for, and the generators that we make from that."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import bilby
from bilby.gw.conversion import convert_to_lal_binary_black_hole_parameters

from bilby_roq_pv2.log import logger
from bilby_roq_pv2.source import (
    APPROXIMANT,
    MINIMUM_FREQUENCY,
    NODE_ARGUMENTS,
    OTHER_WAVEFORM_CURE,
    REFERENCE_FREQUENCY,
    binary_black_hole_pv2,
    check_waveform_arguments,
)

_ROQ_REFERENCE_FREQUENCY = 20.0  # the default of bilby's binary_black_hole_roq
_STRAIN_METHODS = ("frequency_domain_strain", "_calculate_strain", "_strain_from_model")
_UNSUPPORTED = ("lambda_1", "lambda_2", "lambda_tilde", "delta_lambda_tilde", "lambda_symmetric")


@dataclasses.dataclass(frozen=True)
class WaveformSettings:
    """Frequencies are in Hz."""

    reference_frequency: float
    minimum_frequency: float
    maximum_frequency: float
    catch_errors: bool
    backend: str
    conversion: Any

    @property
    def has_default_conversion(self) -> bool:
        """Whether parameters mean what compiled code takes them to mean."""
        return self.conversion is convert_to_lal_binary_black_hole_parameters

    def without_conversion(self) -> "WaveformSettings":
        """With bilby's default conversion, which leaves the source's own parameters alone."""
        return dataclasses.replace(self, conversion=convert_to_lal_binary_black_hole_parameters)

    def generator(self, interferometers: Any, with_lal: bool = False) -> Any:
        """A generator of whole spectra, on our source model or on bilby's."""
        arguments = {
            "waveform_approximant": APPROXIMANT,
            "reference_frequency": self.reference_frequency,
            "minimum_frequency": self.minimum_frequency,
            "maximum_frequency": self.maximum_frequency,
            "catch_waveform_errors": self.catch_errors,
        }
        if not with_lal and self.backend != "numba":
            arguments["backend"] = self.backend
        model = bilby.gw.source.lal_binary_black_hole if with_lal else binary_black_hole_pv2
        return bilby.gw.WaveformGenerator(
            duration=interferometers.duration,
            sampling_frequency=interferometers.sampling_frequency,
            start_time=interferometers.start_time,
            frequency_domain_source_model=model,
            parameter_conversion=self.conversion,
            waveform_arguments=arguments,
        )


def read_generator(
    generator: Any, interferometers: Any, defaults: Mapping[str, Any] | None = None
) -> WaveformSettings:
    """Check that the generator makes our waveform; fill in ``defaults``, then its model's own."""
    model = _checked_model(generator)
    arguments = {**(defaults or {}), **generator.waveform_arguments}
    check_waveform_arguments(arguments)
    lowest = min(ifo.minimum_frequency for ifo in interferometers)
    highest = max(ifo.maximum_frequency for ifo in interferometers)
    is_roq = model is bilby.gw.source.binary_black_hole_roq
    reference = _ROQ_REFERENCE_FREQUENCY if is_roq else REFERENCE_FREQUENCY
    default_band = (MINIMUM_FREQUENCY, interferometers.frequency_array[-1])
    if is_roq or any(name in arguments for name in NODE_ARGUMENTS):
        # A model at nodes has no band of its own.
        default_band = (max(lowest, 1 / interferometers.duration), highest)
    settings = WaveformSettings(
        float(arguments.get("reference_frequency", reference)),
        float(arguments.get("minimum_frequency", default_band[0])),
        float(arguments.get("maximum_frequency", default_band[1])),
        bool(arguments.get("catch_waveform_errors", False)),
        arguments.get("backend", "numba"),
        generator.parameter_conversion or convert_to_lal_binary_black_hole_parameters,
    )
    if settings.minimum_frequency > lowest > 0:
        logger.warning(
            f"The detectors' band starts at {lowest:g} Hz, but the waveform at "
            f"{settings.minimum_frequency:g} Hz, as it would in bilby. To use the whole band, set "
            "minimum_frequency in the waveform arguments."
        )
    return settings


def _checked_model(generator: Any) -> Any:
    source = bilby.gw.source
    model = getattr(generator, "frequency_domain_source_model", None)
    if model not in (
        source.lal_binary_black_hole,
        source.binary_black_hole_roq,
        binary_black_hole_pv2,
    ):
        raise ValueError(
            f"The frequency_domain_source_model {getattr(model, '__name__', model)} is not "
            f"supported: bilby_roq_pv2 has only {APPROXIMANT}, without tides. Use "
            "lal_binary_black_hole, binary_black_hole_roq or binary_black_hole_pv2; for other "
            "waveforms, use bilby's GravitationalWaveTransient."
        )
    for name in _STRAIN_METHODS:
        if getattr(type(generator), name, None) is not getattr(bilby.gw.WaveformGenerator, name):
            raise ValueError(
                f"The waveform_generator, a {type(generator).__name__}, has its own {name}, which "
                f"the compiled waveform would bypass. Use a WaveformGenerator, or "
                f"{OTHER_WAVEFORM_CURE}."
            )
    return model


def refuse_other_physics(priors: Mapping[str, Any]) -> None:
    """Tides and eccentricity would be sampled and have no effect."""
    for name in (*_UNSUPPORTED, "eccentricity"):
        prior = priors.get(name, 0)
        if (
            not isinstance(prior, bilby.core.prior.Constraint)
            and getattr(prior, "peak", prior) != 0
        ):
            raise ValueError(
                f"The priors have {name}, but {APPROXIMANT} has neither tides nor eccentricity. "
                "Remove it, or use bilby's GravitationalWaveTransient with another waveform."
            )
