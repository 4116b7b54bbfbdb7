"""From a prior file and `Settings` to detectors, a likelihood and a sampler's run.

Two choices make sampling cheaper and leave the prior as it is. An isotropic sky is sampled about
the baseline of the first two detectors. Distance and phase are marginalised where that is exact.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import bilby
import numpy as np
from bilby.core.prior import Constraint, Cosine, Prior, PriorDict, Sine, Uniform
from bilby.core.result import Result
from bilby.gw import conversion
from bilby.gw.detector import Interferometer, InterferometerList, PowerSpectralDensity
from bilby.gw.likelihood import GravitationalWaveTransient
from bilby.gw.prior import AlignedSpin, BBHPriorDict, BNSPriorDict

from bilby_roq_pv2._version import __version__
from bilby_roq_pv2.adapter.generator import passes_tides
from bilby_roq_pv2.compiler.memory import Doubles
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.parameters import TIDAL_NAMES
from bilby_roq_pv2.priors.domain import component_masses, draw_priors, survey_priors
from bilby_roq_pv2.priors.file import read_prior_file
from bilby_roq_pv2.priors.marginalized import fix_marginalised
from bilby_roq_pv2.sampler.conversion import (
    generate_all_bbh_parameters,
    generate_all_bns_parameters,
)
from bilby_roq_pv2.sampler.results import bilby_seeded
from bilby_roq_pv2.study.noise import Curve, curve_of
from bilby_roq_pv2.study.settings import PathLike, Settings
from bilby_roq_pv2.study.target import ALIGNED
from bilby_roq_pv2.study.tides import TIDAL_SOURCE_MODEL, tidal_priors
from bilby_roq_pv2.waveform.approximants import get_model
from bilby_roq_pv2.waveform.model import WaveformModel

DEFAULT_PRIOR = Path(__file__).with_name("default.prior")
TURN = 2 * math.pi
HALF_WINDOW = 0.1  # s, of the time prior when the file has none
ROLL_OFF = 1.0  # s; with bilby's 0.2 s, strong low-frequency noise leaks into the band
POST_MERGER = 2.0  # s
SHORTEST = 4.0  # s
_CHI_P = 4  # a column of a binary
_STREAMS = ("injection", "noise", "sampler", "trigger")


def seed_for(seed: int, number: int, stream: str) -> int:
    """An independent seed for each injection and each use, whatever else has run."""
    sequence = np.random.SeedSequence(seed, spawn_key=(number, _STREAMS.index(stream)))
    return int(sequence.generate_state(1, np.uint64)[0] >> np.uint64(1))


def signal_length(frequency: float, mass_1: float, mass_2: float) -> float:
    """Seconds from this frequency (Hz) to the merger, as bilby's check of an injection has it."""
    return round(float(bilby.gw.utils.calculate_time_to_merger(frequency, mass_1, mass_2)), 1)


@dataclasses.dataclass(frozen=True)
class Analysis:
    """What all injections share, read and checked. It travels to workers, which need no files."""

    settings: Settings
    prior_file: str
    priors: PriorDict
    curves: Mapping[str, Curve]
    duration: float
    time_name: str
    version: str = __version__

    @classmethod
    def prepare(
        cls,
        prior_file: PathLike | None,
        settings: Settings,
        is_real: bool = False,
        curves: Mapping[str, Curve] | None = None,
    ) -> "Analysis":
        """Read the prior, and the noise curves unless given. ``is_real`` is for recorded strain."""
        name = "the default prior" if prior_file is None else str(prior_file)
        model = get_model(settings.waveform)
        given = _default_priors(model) if prior_file is None else dict(read_prior_file(prior_file))
        given |= tidal_priors(given, model, name)
        # Sorted, so that the order of the file's lines does not change the draws.
        priors = (BNSPriorDict if model.has_tides else BBHPriorDict)(dict(sorted(given.items())))
        try:
            binaries = survey_priors(priors, None)[1]
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        if not model.is_precessing and binaries[:, _CHI_P].max() > ALIGNED:
            raise ValueError(
                f"{name} has tilted spins, but {model.approximant} takes only aligned ones. Give "
                "chi_1 and chi_2 in place of the magnitudes and angles, or a precessing waveform."
            )
        time_name = _time_name(priors, settings.detectors)
        duration = _duration(binaries, settings, model, is_real)
        curves = {one: curve_of(one, settings, duration, curves) for one in settings.detectors}
        analysis = cls(settings, name, priors, curves, duration, time_name)
        analysis._check_times()
        analysis._check_constraints()
        return analysis

    def _check_constraints(self) -> None:
        """bilby passes over a constraint on anything that its conversion does not give."""
        given = self.priors.conversion_function(dict(draw_priors(self.priors, 1, 0)))
        for name, prior in self.priors.items():
            if isinstance(prior, Constraint) and name not in given:
                raise ValueError(
                    f"{self.prior_file}: bilby would ignore the constraint on {name}. Remove it, "
                    "or constrain the detector-frame masses instead."
                )

    def _check_times(self) -> None:
        if not (self.duration * self.sampling_frequency).is_integer():
            raise ValueError(
                f"A duration of {self.duration:g} s is no whole number of samples at "
                f"{self.sampling_frequency:g} Hz. Give whole seconds."
            )
        if self.time_name in self.priors:
            prior = self.priors[self.time_name]
            if not prior.maximum - prior.minimum < 2 * self._post_merger:
                raise ValueError(
                    f"{self.prior_file}: the {self.time_name} prior does not fit in the segment. "
                    f"Make it under {2 * self._post_merger:g} s wide, or leave it out."
                )

    @property
    def model(self) -> WaveformModel:
        return get_model(self.settings.waveform)

    @property
    def sampling_frequency(self) -> float:
        return 2.0 ** math.ceil(math.log2(2 * self.settings.maximum_frequency))

    @property
    def _post_merger(self) -> float:
        return min(POST_MERGER, self.duration / 2)

    def trigger(self, otherwise: float) -> float:
        """The middle of the time prior (GPS seconds), if the prior file has one."""
        prior = self.priors.get(self.time_name)
        return otherwise if prior is None else float(prior.minimum + prior.maximum) / 2

    def start_time(self, trigger: float) -> float:
        return trigger + self._post_merger - self.duration

    def priors_at(self, trigger: float) -> PriorDict:
        """A copy of the priors, with one for the time."""
        priors, name = self.priors.copy(), self.time_name
        if name not in priors:
            priors[name] = Uniform(trigger - HALF_WINDOW, trigger + HALF_WINDOW, name)
        return priors

    def free_names(self) -> list[str]:
        """The parameters that the prior leaves free, with the time at the Earth's centre."""
        priors = self.priors_at(0.0)
        names = [k for k, v in priors.items() if not (isinstance(v, Constraint) or v.is_fixed)]
        return ["geocent_time" if name == self.time_name else name for name in names]

    def derived_names(self) -> list[str]:
        """The tidal parameters that follow from free ones. They are reported beside those."""
        free = self.free_names()
        if not set(free) & set(TIDAL_NAMES):
            return []
        stated = [name for name, prior in self.priors.items() if not isinstance(prior, Constraint)]
        return [name for name in TIDAL_NAMES if name not in stated]

    def reported_names(self) -> list[str]:
        return self.free_names() + self.derived_names()

    def detectors(self) -> InterferometerList:
        """With their bands and noise curves, and no data."""
        detectors = []
        for name, curve in self.curves.items():
            for ifo in InterferometerList([name]):
                ifo.minimum_frequency = self.settings.minimum_frequency
                ifo.maximum_frequency = self.settings.maximum_frequency
                ifo.power_spectral_density = PowerSpectralDensity(*curve)
                detectors.append(ifo)
        return InterferometerList(detectors)

    def generator(self, detectors: InterferometerList) -> bilby.gw.WaveformGenerator:
        """LAL's waveform."""
        source, convert = bilby.gw.source.lal_binary_black_hole, None
        if self.model.has_tides:
            source = TIDAL_SOURCE_MODEL
            convert = conversion.convert_to_lal_binary_neutron_star_parameters
        return bilby.gw.WaveformGenerator(
            duration=detectors.duration,
            sampling_frequency=detectors.sampling_frequency,
            start_time=detectors.start_time,
            frequency_domain_source_model=source,
            parameter_conversion=convert,
            waveform_arguments={
                **self.model.waveform_arguments,
                "reference_frequency": self.settings.reference_frequency,
                "minimum_frequency": self.settings.minimum_frequency,
            },
        )

    def simulate(
        self, parameters: Mapping[str, float], trigger: float, number: int
    ) -> InterferometerList:
        """Detectors with the noise of this injection's number, and a signal made by LAL."""
        detectors = self.detectors()
        segment = (self.sampling_frequency, self.duration, self.start_time(trigger))
        if self.settings.zero_noise:
            detectors.set_strain_data_from_zero_noise(*segment)
        else:
            with bilby_seeded(seed_for(self.settings.seed, number, "noise")):
                detectors.set_strain_data_from_power_spectral_densities(*segment)
        strain = self.generator(detectors).frequency_domain_strain(dict(parameters))
        for ifo in detectors:
            ifo.inject_signal_from_waveform_polarizations(dict(parameters), strain)
        return detectors

    def likelihood(self, detectors: InterferometerList, trigger: float) -> PrecessingROQLikelihood:
        priors, frame = self.priors_at(trigger), "sky"
        if len(self.curves) == len(detectors) > 1 and _is_isotropic(priors):
            del priors["ra"], priors["dec"]
            priors["azimuth"] = Uniform(0, TURN, "azimuth", boundary="periodic")
            priors["zenith"] = Sine(name="zenith")
            frame = InterferometerList(detectors[:2])
        distance = priors.get("luminosity_distance")
        has_source_frame = any(name.endswith("_source") for name in priors)
        return PrecessingROQLikelihood(
            detectors,
            self.generator(detectors),
            priors=priors,
            distance_marginalization=not (
                distance is None
                or isinstance(distance, Constraint)
                or distance.is_fixed
                or has_source_frame
            ),
            phase_marginalization=self.model.is_quadrupolar and _is_turn(priors.get("phase")),
            reference_frame=frame,
            time_reference=self.time_name.removesuffix("_time"),
            basis=self.settings.basis,
        )


def _default_priors(model: WaveformModel) -> dict[str, Prior]:
    """A model of aligned spins gets their components along the orbital angular momentum."""
    priors = dict(read_prior_file(DEFAULT_PRIOR))
    if not model.is_precessing:
        for name in ("tilt_1", "tilt_2", "phi_12", "phi_jl"):
            del priors[name]
        for body in "12":
            priors[f"chi_{body}"] = AlignedSpin(priors.pop(f"a_{body}"), name=f"chi_{body}")
    return priors


def known_detectors(names: Sequence[str]) -> list[Interferometer]:
    """bilby's detectors of these names. A triangle gives three."""
    detectors = []
    for name in names:
        try:
            detectors += InterferometerList([name])
        except ValueError:
            raise ValueError(f"bilby knows no detector {name!r}. Try H1, L1 or V1.") from None
    return detectors


def _time_name(priors: PriorDict, detectors: Sequence[str]) -> str:
    """The prior file's time parameter, or else the arrival time in the first detector."""
    names = [f"{ifo.name}_time" for ifo in known_detectors(detectors)]
    stated = [name for name in ("geocent_time", *names) if name in priors]
    # bilby cannot refer times to one arm of a triangle.
    return (stated or [names[0] if len(detectors) == len(names) else "geocent_time"])[0]


def longest_signal(binaries: Doubles, frequency: float, model: WaveformModel) -> float:
    """Seconds from this frequency (Hz) to the merger, in the waveform's highest mode."""
    lightest = binaries[binaries[:, 0] <= 1.1 * binaries[:, 0].min()]
    masses = zip(*component_masses(lightest), strict=True)
    # Order m enters the band when the quadrupole is at 2/m of the band's lowest frequency.
    return max(signal_length(frequency * 2 / model.highest_order, *pair) for pair in masses)


def _duration(binaries: Doubles, settings: Settings, model: WaveformModel, is_real: bool) -> float:
    """A simulated signal wraps around its segment, but a real one must start after the taper."""
    longest = longest_signal(binaries, settings.minimum_frequency, model)
    mode = f" in its mode with m = {model.highest_order}" * (model.highest_order > 2)
    needed = longest + is_real * (POST_MERGER + ROLL_OFF)
    if settings.duration is None:
        return 2.0 ** math.ceil(math.log2(max(needed, SHORTEST)))
    if is_real and settings.duration < needed:
        logger.warning(
            f"The prior's longest signal lasts {longest:g} s{mode}, so with the taper and the time "
            f"after the merger it needs {needed:g} s of data. A duration of {settings.duration:g} "
            "s cuts off its start: raise the duration or the minimum frequency."
        )
    elif mode and settings.duration < needed:
        logger.warning(
            f"The prior's longest signal lasts {longest:g} s{mode}, which wraps around a segment "
            f"of {settings.duration:g} s. To avoid that, raise the duration or leave it out."
        )
    return float(settings.duration)


def _is_whole(prior: Prior, kind: type[Prior], width: float) -> bool:
    return type(prior) is kind and math.isclose(prior.maximum - prior.minimum, width, rel_tol=1e-9)


def _is_turn(prior: Prior) -> bool:
    """From 0, as bilby gives back a phase or a right ascension that it did not sample."""
    return _is_whole(prior, Uniform, TURN) and prior.minimum == 0


def _is_isotropic(priors: PriorDict) -> bool:
    return _is_turn(priors.get("ra")) and _is_whole(priors.get("dec"), Cosine, math.pi)


def in_sampled_frame(
    parameters: Mapping[str, float], likelihood: GravitationalWaveTransient
) -> dict[str, float]:
    """With the zenith and azimuth, if the likelihood has them. bilby converts only from them."""
    if likelihood.reference_frame == "sky":
        return dict(parameters)

    def direction(sky: Mapping[str, float]) -> Doubles:
        ra, dec = sky["ra"], sky["dec"]
        return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])

    def along(zenith: float, azimuth: float) -> float:
        axis = {**parameters, "zenith": zenith, "azimuth": azimuth}
        return float(direction(likelihood.get_sky_frame_parameters(axis)) @ direction(parameters))

    x, y, z = along(TURN / 4, 0), along(TURN / 4, TURN / 4), along(0, 0)
    angles = {"zenith": math.atan2(math.hypot(x, y), z), "azimuth": math.atan2(y, x) % TURN}
    return {**parameters, **angles}


def run_sampler(
    likelihood: GravitationalWaveTransient,
    priors: PriorDict,
    folder: PathLike,
    label: str,
    sampler: str | bilby.core.sampler.Sampler = Settings.sampler,
    **options: object,
) -> Result:
    """A sampler's run with every derived column. ``folder`` gets its working files."""
    has_tides = passes_tides(likelihood.waveform_generator)
    return bilby.run_sampler(
        likelihood,
        priors.copy(),
        sampler=sampler,
        outdir=str(folder),
        label=label,
        conversion_function=generate_all_bns_parameters
        if has_tides
        else generate_all_bbh_parameters,
        result_class=bilby.gw.result.CBCResult,
        save=False,
        **{"self_check": 0, **options},
    )


def sampled_priors(likelihood: PrecessingROQLikelihood) -> PriorDict:
    """The likelihood's priors as a sampler needs them, with the marginalised ones fixed."""
    if not likelihood.priors:
        raise ValueError("The likelihood has no priors. Pass `priors` when you make it.")
    priors = likelihood.priors.copy()
    fix_marginalised(priors, likelihood)
    return priors
