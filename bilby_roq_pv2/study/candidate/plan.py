"""From the search's best template to a waveform, a prior, a band and a duration."""

import dataclasses
import math
import numbers
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.parameters import TIDAL_NAMES, primary_per_chirp_mass
from bilby_roq_pv2.priors.domain import survey_priors
from bilby_roq_pv2.priors.file import read_prior_file
from bilby_roq_pv2.study.analysis import (
    HALF_WINDOW,
    POST_MERGER,
    ROLL_OFF,
    Analysis,
    longest_signal,
)
from bilby_roq_pv2.study.candidate import search
from bilby_roq_pv2.study.candidate.search import Match
from bilby_roq_pv2.study.event import Event
from bilby_roq_pv2.study.settings import Settings
from bilby_roq_pv2.waveform.approximants import DEFAULT_APPROXIMANT, get_model
from bilby_roq_pv2.waveform.model import SourceParameters, WaveformModel

TIDAL_APPROXIMANT = "IMRPhenomPv2_NRTidalv2"
_HEAVIEST_TIDAL = 2.6  # the chirp mass of two bodies of 3 solar masses
_WITHOUT_SIGNAL = (15.0, 100.0)  # chirp masses
_ROUGH = 0.05  # in the logarithm: how far off a given chirp mass may be, at least
_SMALLEST_RATIO, _UNEQUAL, _SMALLEST_RATIO_IF_UNEQUAL = 0.125, 0.25, 0.06
_HEAVIEST_UNEQUAL = 21.0  # the chirp mass at which the shipped bases for those ratios end
_SPIN, _TIDAL_SPIN, _LARGEST_LAMBDA = 0.99, 0.4, 5000
_FARTHEST = 50_000.0  # Mpc
_POINT_MASS_BAND = 1024.0  # Hz
Range = tuple[float, float]


class Choice(NamedTuple):
    """What was chosen and why, and the flag that overrides it."""

    name: str
    value: str
    reason: str
    flag: str


@dataclasses.dataclass(frozen=True)
class Plan:
    """``log_share`` is ln of the share of the searched chirp masses that the prior kept."""

    analysis: Analysis
    prior: bytes
    choices: list[Choice]
    match: Match | None
    log_share: float


def make_plan(event: Event, scratch: Path) -> Plan:
    """``scratch`` is a folder for the prior file."""
    given, choices = event.settings, _data_choices(event)
    match, log_share = None, 0.0
    if given.prior_file is not None:
        path = Path(given.prior_file)
        tides = [prior for k, prior in read_prior_file(path).items() if k in TIDAL_NAMES]
        has_tides = any(getattr(prior, "peak", None) != 0 for prior in tides)
        model = _waveform(
            event, has_tides, f"the prior has {'no ' * (not has_tides)}tides", choices
        )
        choices.append(Choice("prior", str(path), "given", "--prior-file"))
    else:
        searched = _searched_range(event)
        match = search.search(event, searched)
        masses = _chirp_masses(event, match, choices)
        log_share = min(math.log(np.ptp(np.log(masses)) / np.ptp(np.log(searched))), 0.0)
        is_light = math.sqrt(masses[0] * masses[1]) < _HEAVIEST_TIDAL
        reason = "both bodies may be under" if is_light else "a body is over"
        model = _waveform(event, is_light, f"{reason} 3 M☉", choices)
        path = scratch / "chosen.prior"
        path.write_text(_prior(event, match, masses, model, choices), encoding="utf-8")
    analysis = _fitted(event, path, model, choices)
    if given.prior_file is None:
        analysis = dataclasses.replace(analysis, prior_file="the chosen prior")
    return Plan(analysis, path.read_bytes(), choices, match, log_share)


def _data_choices(event: Event) -> list[Choice]:
    choices = []
    for name, strain in event.strains.items():
        if name in event.curve_files:
            value, reason = Path(event.curve_files[name]).name, "given"
        else:
            value = f"estimated from {event.pieces[name]} pieces of 4 s"
            reason = f"it has {strain.end - strain.start:.0f} s of unbroken strain"
        choices.append(Choice(f"noise of {name}", value, reason, "--psd, --asd"))
    splines = [f"{name} (corrects the {event.correction(name)})" for name in event.envelopes]
    value = f"{event.settings.calibration_nodes} nodes in {', '.join(splines)}"
    words = (value, "given") if splines else ("taken as exact", "no envelopes were given")
    return [*choices, Choice("calibration", *words, "--calibration")]


def _half_width(event: Event, chirp_mass: float, snr: float) -> float:
    """In the logarithm. A chirp mass is known to about one part in the cycles that are heard."""
    heard_from = max(event.lowest.frequency, _lowest_with_data(event, chirp_mass), 30.0)
    return min(0.005 * (chirp_mass * heard_from / 30) ** (5 / 3) * max(12 / snr, 1), 0.7)


def _lowest_with_data(event: Event, chirp_mass: float) -> float:
    seconds = event.settings.duration or event.longest_segment(up_to_gaps=False)
    return (search.chirp_time(chirp_mass, 1.0) / (seconds - POST_MERGER - ROLL_OFF)) ** (3 / 8)


def _about(middle: float, half_width: float) -> Range:
    """Rounded to the digits that matter."""
    digits = 1 - math.floor(math.log10(middle * half_width))
    low, high = (round(middle * math.exp(sign * half_width), digits) for sign in (-1, 1))
    return low, high


def _searched_range(event: Event) -> Range:
    given = event.settings.chirp_mass
    if given is None:
        return search.RANGE
    if isinstance(given, numbers.Real):
        return _about(float(given), max(_half_width(event, float(given), 12), _ROUGH))
    low, high = np.asarray(given, float).tolist()
    return low, high


def _chirp_masses(event: Event, match: Match, choices: list[Choice]) -> Range:
    given, searched = event.settings.chirp_mass, _searched_range(event)
    found = f"chirp mass {match.chirp_mass:.4g} M☉, SNR {match.snr:.1f}, at {match.time:.3f}"
    reason = f"the best of chirp masses from {searched[0]:g} to {searched[1]:g}"
    reason += ", but no louder than noise" * (not match.is_significant)
    choices.append(Choice("search", found, reason, "--chirp-mass"))
    if given is not None and not isinstance(given, numbers.Real):
        masses, reason = searched, "given"
    elif match.is_significant:
        masses = _about(match.chirp_mass, _half_width(event, match.chirp_mass, match.snr))
        reason = "around the search's best"
    elif given is not None:
        masses = _about(float(given), _half_width(event, float(given), 8))
        reason = "around the given one"
    else:
        masses, reason = _WITHOUT_SIGNAL, "the search found nothing"
    value = f"{masses[0]:g} to {masses[1]:g} M☉ in the detector frame"
    choices.append(Choice("chirp mass", value, reason, "--chirp-mass"))
    return masses


def _waveform(event: Event, has_tides: bool, reason: str, choices: list[Choice]) -> WaveformModel:
    given = event.settings.waveform
    model = get_model(given or (TIDAL_APPROXIMANT if has_tides else DEFAULT_APPROXIMANT))
    choices.append(Choice("waveform", model.name, "given" if given else reason, "--waveform"))
    return model


def _farthest(event: Event, chirp_mass: float, snr: float) -> float:
    """In Mpc: well beyond where the loudest binary of this chirp mass, overhead, has this SNR."""
    frequencies = np.arange(event.lowest.frequency, event.highest.frequency, 0.5, dtype=float)
    mass = chirp_mass * primary_per_chirp_mass(1.0)
    binary = SourceParameters(mass, mass, 1.0, 0.5, 0.0, 0.0, 0.5, 0.0, 0.0, 0.0, 0.0)
    plus = get_model(backend="lal").plus_and_cross(binary, frequencies, frequencies[0])[0]
    weights = np.sum([1 / event.noise_at(name, frequencies) for name in event.strains], axis=0)
    horizon = math.sqrt(4 * 0.5 * np.sum(np.abs(plus) ** 2 * weights)) / max(snr - 3, 4)
    step = 10 ** math.floor(math.log10(1.5 * horizon))
    return min(float(math.ceil(1.5 * horizon / step) * step), _FARTHEST)


def _prior(
    event: Event, match: Match, masses: Range, model: WaveformModel, choices: list[Choice]
) -> str:
    """The text of a bilby prior file."""
    given = event.settings

    def chosen(name: str, text: str, reason: str, option: str) -> None:
        why = reason if getattr(given, option) is None else "given"
        choices.append(Choice(name, text, why, f"--{option.replace('_', '-')}"))

    is_unequal = match.is_significant and match.mass_ratio < _UNEQUAL
    is_unequal &= masses[1] <= _HEAVIEST_UNEQUAL and not model.has_tides
    ratios = (_SMALLEST_RATIO_IF_UNEQUAL if is_unequal else _SMALLEST_RATIO, 1.0)
    ratios = ratios if given.mass_ratio is None else (given.mass_ratio[0], given.mass_ratio[1])
    reason = "the search found unequal masses" if is_unequal else "the default"
    chosen("mass ratio", f"{ratios[0]:g} to {ratios[1]:g}", reason, "mass_ratio")
    spin = given.maximum_spin or (_TIDAL_SPIN if model.has_tides else _SPIN)
    reason = "as fast as any known pulsar" if model.has_tides else "the default"
    chosen("spins", f"up to {spin:g}", reason, "maximum_spin")
    if given.distance is None:
        heaviest = np.geomspace(*masses, 3)  # the very heaviest may merge below the band
        far = max(_farthest(event, mass, match.snr) for mass in heaviest)
        near = far / 500
    else:
        near, far = given.distance
    chosen("distance", f"{near:g} to {far:g} Mpc", "well beyond where this SNR can be", "distance")
    time = round(match.time if match.is_significant else event.trigger, 3)
    first = next(iter(event.strains))
    turn = "Uniform(minimum=0, maximum=2 * np.pi, boundary='periodic')"
    reason = "around the search's best" if match.is_significant else "around the trigger"
    choices.append(Choice(f"time in {first}", f"{time:.3f} ± 0.1 s", reason, "--prior-file"))
    priors = {
        "chirp_mass": _call("bilby.gw.prior.UniformInComponentsChirpMass", *masses),
        "mass_ratio": _call("bilby.gw.prior.UniformInComponentsMassRatio", *ratios),
    }
    for body in "12":
        if model.is_precessing:
            priors[f"a_{body}"] = _call("Uniform", 0, spin)
            priors[f"tilt_{body}"] = f"Sine(name='tilt_{body}')"
        else:
            magnitude = _call("Uniform", 0, spin)
            priors[f"chi_{body}"] = f"bilby.gw.prior.AlignedSpin(a_prior={magnitude})"
        if model.has_tides:
            priors[f"lambda_{body}"] = _call("Uniform", 0, _LARGEST_LAMBDA)
    priors |= dict.fromkeys(("phi_12", "phi_jl") if model.is_precessing else (), turn)
    priors |= {
        "luminosity_distance": _call("bilby.gw.prior.UniformSourceFrame", near, far),
        "theta_jn": "Sine(name='theta_jn')",
        "psi": "Uniform(minimum=0, maximum=np.pi, boundary='periodic')",
        "phase": turn,
        "ra": turn,
        "dec": "Cosine(name='dec')",
        f"{first}_time": _call("Uniform", time - HALF_WINDOW, time + HALF_WINDOW),
    }
    lines = []
    for name, text in priors.items():
        named = text if "name=" in text else f"{text[:-1]}, name='{name}')"
        lines.append(f"{name} = {named}\n")
    return "".join(lines)


def _call(kind: str, minimum: float, maximum: float) -> str:
    return f"{kind}(minimum={minimum:.14g}, maximum={maximum:.14g})"


def _fitted(event: Event, prior: Path, model: WaveformModel, choices: list[Choice]) -> Analysis:
    """A segment that holds the whole prior; or the longest there is, and a band that suits it."""
    given, (low, why_low), (high, why_high) = event.settings, event.lowest, event.highest
    if given.maximum_frequency is None and not model.has_tides and high > _POINT_MASS_BAND:
        high, why_high = _POINT_MASS_BAND, "the default"

    def prepared(lowest: float, duration: float | None) -> Analysis:
        settings = Settings(
            waveform=model.name,
            duration=duration,
            minimum_frequency=lowest,
            maximum_frequency=high,
            reference_frequency=given.reference_frequency
            or max(lowest, Settings.reference_frequency),
            sampler="smc_roq",
            seed=given.seed,
        )
        return event.analysis(prior, settings)

    analysis, why = prepared(low, None), "holds the longest signal in the prior"
    duration = given.duration or min(analysis.duration, event.longest_segment(up_to_gaps=False))
    if duration != analysis.duration:
        why = "there is no more strain"
        binaries, room = survey_priors(analysis.priors, None)[1], duration - POST_MERGER - ROLL_OFF
        while given.minimum_frequency is None and longest_signal(binaries, low, model) > room:
            ratio = longest_signal(binaries, low, model) / room
            low = float(max(math.floor(low * ratio ** (3 / 8)), math.floor(low) + 1))
            why_low = f"from lower down, a signal would not fit in {duration:g} s"
        analysis = prepared(low, float(duration))
    settings = analysis.settings
    reference = "given" if given.reference_frequency else "the start of the band, or 20 Hz"
    choices += [
        Choice("duration", f"{duration:g} s", "given" if given.duration else why, "--duration"),
        Choice("lowest frequency", f"{low:g} Hz", why_low, "--minimum-frequency"),
        Choice("highest frequency", f"{high:.10g} Hz", why_high, "--maximum-frequency"),
        Choice(
            "spins given at",
            f"{settings.reference_frequency:g} Hz",
            reference,
            "--reference-frequency",
        ),
    ]
    return analysis
