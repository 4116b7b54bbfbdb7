"""What a user's waveform generator asks for, and the generators that we make from that."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import bilby
from bilby.core.prior import Constraint
from bilby.gw import source
from bilby.gw.conversion import (
    convert_to_lal_binary_black_hole_parameters,
    convert_to_lal_binary_neutron_star_parameters,
)
from bilby.gw.detector import InterferometerList

from bilby_roq_pv2.evaluation.layout import SOURCE_NAMES, has_source
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parameters import OTHER_TIDES, TIDAL_NAMES
from bilby_roq_pv2.priors.conversion import Conversion, Priors
from bilby_roq_pv2.source import (
    MINIMUM_FREQUENCY,
    NODE_ARGUMENTS,
    OWN_APPROXIMANTS,
    REFERENCE_FREQUENCY,
    binary_black_hole_pv2,
    binary_neutron_star_pv2,
    model_of,
    own_model_of,
)
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT
from bilby_roq_pv2.waveform.model import POINT_MASS_PARAMETERS, TIDES, WaveformModel

# Each source model's default approximant and reference frequency, and whether it takes tides.
_SOURCE_MODELS: dict[Callable[..., object], tuple[str, float, bool]] = {
    source.lal_binary_black_hole: (DEFAULT_APPROXIMANT, REFERENCE_FREQUENCY, False),
    source.lal_binary_neutron_star: ("IMRPhenomPv2_NRTidal", REFERENCE_FREQUENCY, True),
    source.binary_black_hole_roq: (DEFAULT_APPROXIMANT, 20.0, False),
    source.binary_neutron_star_roq: ("IMRPhenomD_NRTidal", 20.0, True),
    binary_black_hole_pv2: (DEFAULT_APPROXIMANT, REFERENCE_FREQUENCY, False),
    binary_neutron_star_pv2: ("IMRPhenomPv2_NRTidal", REFERENCE_FREQUENCY, True),
}
_OWN_SOURCE_MODELS = {False: binary_black_hole_pv2, True: binary_neutron_star_pv2}
_STOCK_CONVERSIONS = (
    convert_to_lal_binary_black_hole_parameters,
    convert_to_lal_binary_neutron_star_parameters,
)
_STRAIN_METHODS = ("frequency_domain_strain", "_calculate_strain", "_strain_from_model")
_CURE = "use bilby's GravitationalWaveTransient"


def passes_tides(generator: bilby.gw.WaveformGenerator) -> bool:
    """Whether its source model is one that is known to pass Λ on."""
    known = _SOURCE_MODELS.get(generator.frequency_domain_source_model)
    return known is not None and known[2]


@dataclasses.dataclass(frozen=True)
class WaveformSettings:
    """Frequencies are in Hz."""

    model: WaveformModel
    takes_tides: bool  # whether the source model passes Λ on
    reference_frequency: float
    minimum_frequency: float
    maximum_frequency: float
    catch_errors: bool
    conversion: Conversion

    @property
    def has_stock_conversion(self) -> bool:
        """Whether parameters mean what compiled code takes them to mean."""
        return self.conversion in _STOCK_CONVERSIONS

    @property
    def source_parameters(self) -> tuple[str, ...]:
        """Those that the conversion must give the source model."""
        return POINT_MASS_PARAMETERS + TIDES * self.takes_tides

    @property
    def _converts_tides(self) -> bool:
        return self.takes_tides and self.conversion is convert_to_lal_binary_neutron_star_parameters

    @property
    def compiled_names(self) -> frozenset[str]:
        """The names from which compiled code makes the source's parameters."""
        return SOURCE_NAMES.union(TIDAL_NAMES if self._converts_tides else TIDES * self.takes_tides)

    def has_compiled_tides(self, names: set[str]) -> bool:
        """Whether compiled code makes the same Λ of these names as the conversion does."""
        if not self._converts_tides:
            return not self.takes_tides or set(TIDES) <= names
        is_whole = bool(names & {"lambda_1", "lambda_tilde"}) or not names & set(TIDAL_NAMES)
        return is_whole and not any(name.startswith(OTHER_TIDES) for name in names)

    def why_slower(self, names: Sequence[str]) -> str | None:
        """Why calls with these parameters are not one compiled function, if they are not."""
        if not self.has_stock_conversion:
            return "the waveform generator has its own parameter_conversion"
        if not (has_source(names) and self.has_compiled_tides(set(names))):
            return "these parameters go through bilby's conversion"
        return None

    def without_conversion(self) -> "WaveformSettings":
        """With a conversion of bilby's, which leaves the source's own parameters alone."""
        if self.has_stock_conversion:
            return self
        return dataclasses.replace(self, conversion=convert_to_lal_binary_black_hole_parameters)

    @property
    def lal_source_model(self) -> Callable[..., object]:
        """bilby's own source model for this waveform."""
        return source.lal_binary_neutron_star if self.takes_tides else source.lal_binary_black_hole

    def generator(
        self, interferometers: InterferometerList, with_lal: bool = False
    ) -> bilby.gw.WaveformGenerator:
        """A generator of whole spectra: on our source model if there is one, or on bilby's."""
        is_ours = self.model.is_native and self.model.name in OWN_APPROXIMANTS[self.takes_tides]
        ours = _OWN_SOURCE_MODELS[self.takes_tides] if is_ours and not with_lal else None
        return bilby.gw.WaveformGenerator(
            duration=interferometers.duration,
            sampling_frequency=interferometers.sampling_frequency,
            start_time=interferometers.start_time,
            frequency_domain_source_model=ours or self.lal_source_model,
            parameter_conversion=self.conversion,
            waveform_arguments=self.model.waveform_arguments
            | {
                "reference_frequency": self.reference_frequency,
                "minimum_frequency": self.minimum_frequency,
                "maximum_frequency": self.maximum_frequency,
                "catch_waveform_errors": self.catch_errors,
            },
        )


def read_generator(
    generator: bilby.gw.WaveformGenerator,
    interferometers: InterferometerList,
    defaults: Mapping[str, float] | None = None,
) -> WaveformSettings:
    """Check that we can make the generator's waveform; fill in ``defaults``, then its model's."""
    source_model = _checked_source_model(generator)
    approximant, reference, takes_tides = _SOURCE_MODELS[source_model]
    arguments = {
        "waveform_approximant": approximant,
        **(defaults or {}),
        **generator.waveform_arguments,
    }
    if stated := takes_tides and arguments.keys() & {*TIDES}:
        raise ValueError(
            f"In bilby the waveform argument {min(stated)} would override the sampled value. "
            "Leave it out, and fix it in the priors."
        )
    lowest = min(ifo.minimum_frequency for ifo in interferometers)
    highest = max(ifo.maximum_frequency for ifo in interferometers)
    default_band = (MINIMUM_FREQUENCY, interferometers.frequency_array[-1])
    if source_model.__name__.endswith("_roq") or any(name in arguments for name in NODE_ARGUMENTS):
        # A model at nodes has no band of its own.
        default_band = (max(lowest, 1 / interferometers.duration), highest)
    is_ours = source_model in _OWN_SOURCE_MODELS.values()
    settings = WaveformSettings(
        own_model_of(arguments, takes_tides) if is_ours else model_of(arguments),
        takes_tides,
        float(arguments.get("reference_frequency", reference)),
        float(arguments.get("minimum_frequency", default_band[0])),
        float(arguments.get("maximum_frequency", default_band[1])),
        bool(arguments.get("catch_waveform_errors", False)),
        generator.parameter_conversion or convert_to_lal_binary_black_hole_parameters,
    )
    _report_overrides(settings.model, arguments)
    if settings.minimum_frequency > lowest > 0:
        logger.warning(
            f"The detectors' band starts at {lowest:g} Hz, but the waveform at "
            f"{settings.minimum_frequency:g} Hz, as it would in bilby. To use the whole band, set "
            "minimum_frequency in the waveform arguments."
        )
    return settings


def _report_overrides(model: WaveformModel, arguments: Mapping[str, object]) -> None:
    """Say so if a user's own run of bilby would have LAL's multibanding, which ours has not."""
    off = model.waveform_arguments.keys() - {"waveform_approximant", *model.flags}
    if left_on := [name for name in sorted(off) if arguments.get(name) != 0]:
        is_asked_for = any(name in arguments for name in left_on)
        (logger.warning if is_asked_for else logger.info)(
            f"LAL's own multibanding, an approximation that can move lnL by more than our "
            f"tolerance, is off for {model.approximant}. To get the same values from bilby, set "
            f"{' and '.join(left_on)} to 0 in its waveform arguments."
        )


def _checked_source_model(generator: bilby.gw.WaveformGenerator) -> Callable[..., object]:
    model = getattr(generator, "frequency_domain_source_model", None)
    if model is None or model not in _SOURCE_MODELS:
        raise ValueError(
            f"The frequency_domain_source_model {getattr(model, '__name__', model)} is not "
            f"supported. Use one of {', '.join(one.__name__ for one in _SOURCE_MODELS)}, or "
            f"{_CURE}."
        )
    for name in _STRAIN_METHODS:
        if getattr(type(generator), name, None) is not getattr(bilby.gw.WaveformGenerator, name):
            raise ValueError(
                f"The waveform_generator, a {type(generator).__name__}, has its own {name}, which "
                f"the compiled waveform would bypass. Use a WaveformGenerator, or {_CURE}."
            )
    return model


def refuse_idle_priors(priors: Priors, settings: WaveformSettings) -> None:
    """Tides or eccentricity that the waveform does not read would be sampled to no effect."""
    for name, prior in priors.items():
        if isinstance(prior, Constraint) or getattr(prior, "peak", prior) == 0:
            continue
        if name == "eccentricity":
            raise ValueError(
                f"The priors have {name}, which is not supported. Remove it, or {_CURE}."
            )
        if name not in TIDAL_NAMES and not name.startswith(OTHER_TIDES):
            continue
        if not settings.model.has_tides:
            raise ValueError(
                f"The priors have {name}, but {settings.model.approximant} has no tides. Remove "
                "it, or use lal_binary_neutron_star with an approximant that has them."
            )
        if not settings.takes_tides:
            raise ValueError(
                f"The priors have {name}, but a source model for black holes passes no tides on. "
                "Use lal_binary_neutron_star."
            )


def refuse_phase_marginalization(model: WaveformModel) -> None:
    """Unless the closed form holds."""
    if not model.is_quadrupolar:
        raise ValueError(
            f"phase_marginalization would be wrong for {model.name}: the closed form needs a "
            "waveform that is proportional to exp(2i phase), and this one is not. Set "
            "phase_marginalization=False, and the phase is sampled."
        )
