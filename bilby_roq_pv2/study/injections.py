"""Injections, drawn from the prior or read from a file, and checked before any sampling."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np
from bilby.core.prior import Constraint
from bilby.gw import conversion

from bilby_roq_pv2.parameters import TIDAL_NAMES, Values, effective_spin, precessing_spin
from bilby_roq_pv2.priors.domain import draw_priors
from bilby_roq_pv2.study.analysis import HALF_WINDOW, TURN, Analysis, seed_for, signal_length
from bilby_roq_pv2.study.injection_file import Entry, read_injection_file
from bilby_roq_pv2.study.settings import PathLike
from bilby_roq_pv2.study.target import ALIGNED
from bilby_roq_pv2.study.tides import lambdas
from bilby_roq_pv2.waveform.model import POINT_MASS_PARAMETERS, TIDES

#: What LAL and the detectors need, beside any `TIDES`.
SIGNAL_NAMES = (*POINT_MASS_PARAMETERS, "psi", "ra", "dec", "geocent_time")
_TRIGGER = 1_400_000_000.0  # GPS seconds, where the prior names no time
_LAST_TIME = 2.0**31  # GPS seconds: LAL keeps them in 32 bits
_PERIODS = {"psi": math.pi} | dict.fromkeys(
    ("phase", "delta_phase", "ra", "phi_12", "phi_jl"), TURN
)
_OTHER_PHYSICS = (*TIDAL_NAMES, "eccentricity")
_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True)
class Injection:
    """``parameters`` has `SIGNAL_NAMES` and what follows from them. ``trigger`` is a GPS time."""

    number: int
    label: str
    parameters: Mapping[str, float]
    trigger: float

    @property
    def signal(self) -> dict[str, float]:
        names = (*SIGNAL_NAMES, *TIDES)
        return {name: self.parameters[name] for name in names if name in self.parameters}


def draw_injections(analysis: Analysis, numbers: Sequence[int]) -> list[Injection]:
    """Each from its own seed, with no cut on loudness: a cut would bias a P-P test."""
    trigger, source = analysis.trigger(_TRIGGER), _Source(analysis)
    priors, injections = analysis.priors_at(trigger), []
    for number in numbers:
        draw = draw_priors(priors, 1, seed_for(analysis.settings.seed, number, "injection"))
        values = {name: float(column[0]) for name, column in draw.items()}
        parameters = source.complete(values, analysis.prior_file, "prior")
        source.check_length(parameters, f"{analysis.prior_file}, injection {number}")
        injections.append(Injection(number, "", parameters, trigger))
    return injections


def read_injections(analysis: Analysis, path: PathLike, only: slice) -> list[Injection]:
    """Some rows of a file. Values that the prior fixes need no column."""
    check_prior(analysis)
    entries, source = list(enumerate(read_injection_file(path))), _Source(analysis)
    if only.stop is not None and only.stop > len(entries):
        raise ValueError(f"{path} has only {len(entries)} injections, numbered from 0.")
    return [source.from_entry(number, entry, str(path)) for number, entry in entries[only]]


def check_prior(analysis: Analysis) -> None:
    """Refuse a prior that lacks a parameter of the signal, or has one that would do nothing."""
    draw = draw_priors(analysis.priors_at(_TRIGGER), 1, 0)
    values = {name: float(column[0]) for name, column in draw.items()}
    _Source(analysis).complete(values, analysis.prior_file, "prior")


class _Source:
    """Converts and checks injections for one analysis."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self.time_name = analysis, analysis.time_name
        self.model = analysis.model
        self.names = SIGNAL_NAMES + TIDES * self.model.has_tides
        self.detectors = {f"{ifo.name}_time": ifo for ifo in analysis.detectors()}

    def _delay(self, values: Mapping[str, float], time: float) -> float:
        ifo = self.detectors.get(self.time_name)
        return (
            0.0 if ifo is None else ifo.time_delay_from_geocenter(values["ra"], values["dec"], time)
        )

    def complete(self, values: Mapping[str, float], file: str, kind: str) -> dict[str, float]:
        """The signal's parameters and every other that a prior may name."""
        converted = _to_lal(values)
        if self.model.has_tides and {"mass_1", "mass_2"} <= converted.keys():
            converted |= lambdas(converted)
        if "geocent_time" not in converted and {"ra", "dec", self.time_name} <= set(values):
            time = values[self.time_name]
            converted["geocent_time"] = time - self._delay(values, time)
        if missing := [name for name in self.names if name not in converted]:
            raise ValueError(
                f"{file} has no {kind} for {', '.join(missing)}. Add it, under bilby's name and in "
                "bilby's units."
            )
        signal = {name: float(converted[name]) for name in self.names}
        for body in () if self.model.is_precessing else "12":
            # LAL takes a spin as aligned only if its tilt is exactly 0 or π.
            tilt = signal[f"tilt_{body}"]
            if abs(signal[f"a_{body}"] * math.sin(tilt)) <= ALIGNED:
                signal[f"tilt_{body}"] = math.pi * (math.cos(tilt) < 0)
        derived = _derive(signal, self.analysis.settings.reference_frequency)
        time = signal["geocent_time"]
        derived[self.time_name] = time + self._delay(signal, time)
        for name, prior in self.analysis.priors.items():
            if name not in derived and not (name in _OTHER_PHYSICS and prior.maximum == 0):
                raise ValueError(
                    f"{self.analysis.prior_file}: {name} is no parameter of these studies, which "
                    f"have {self.model.approximant}, the sky as ra and dec, and no calibration "
                    "error. Remove it."
                )
        return derived

    def from_entry(self, number: int, entry: Entry, file: str) -> Injection:
        priors, values = self.analysis.priors, dict(entry.values)
        self._check_physics(values, entry.place)
        known = set(_to_lal(values))
        if "lambda_tilde" in known:
            known |= {*TIDES}
        if values.keys() >= {*TIDES}:
            known |= {*TIDAL_NAMES}
        for name, prior in priors.items():
            if not isinstance(prior, Constraint) and prior.is_fixed and name not in known:
                values[name] = float(prior.peak)
        parameters = self.complete(values, file, "column")
        _check_agreement(entry, parameters)
        if "psi" in priors:  # half a turn leaves the signal as it is, but not delta_phase
            psi = self._inside("psi", parameters["psi"], entry.place)
            signal = {name: parameters[name] for name in self.names} | {"psi": psi}
            parameters = self.complete(signal, file, "column")
        for name in sorted(priors.keys() & parameters.keys()):
            parameters[name] = self._inside(name, parameters[name], entry.place)
        for body in "12":
            is_aligned = not {f"tilt_{body}", f"cos_tilt_{body}", f"chi_{body}_in_plane"} & {
                *priors
            }
            if is_aligned and parameters[f"chi_{body}_in_plane"] > ALIGNED:
                raise ValueError(
                    f"{entry.place}: spin {body} is tilted, but {self.analysis.prior_file} has "
                    "only aligned spins."
                )
        if self.model.has_tides:
            self._check_tides(parameters, entry.place)
        self.check_length(parameters, entry.place)
        # Anywhere in its window, like a draw from the prior: always in the middle would be a bias.
        rng = np.random.default_rng(seed_for(self.analysis.settings.seed, number, "trigger"))
        offset = rng.uniform(-HALF_WINDOW, HALF_WINDOW)
        trigger = self.analysis.trigger(parameters[self.time_name] + offset)
        return Injection(number, entry.label, parameters, trigger)

    def _check_tides(self, parameters: Mapping[str, float], place: str) -> None:
        """A prior on one tidal parameter alone holds only stars of equal radii."""
        priors = self.analysis.priors
        stated = [k for k in TIDAL_NAMES if k in priors and not isinstance(priors[k], Constraint)]
        held = lambdas({name: parameters[name] for name in (*stated, "mass_1", "mass_2")})
        for name in TIDES:
            if parameters[name] < 0:
                raise ValueError(f"{place}: {name} is {parameters[name]:g}. It cannot be negative.")
            if not math.isclose(parameters[name], held[name], rel_tol=0.01, abs_tol=0.01):
                raise ValueError(
                    f"{place}: {name} is {parameters[name]:g}, but {self.analysis.prior_file} has "
                    f"only {stated[0]}, which makes it {held[name]:g}. Give both a prior."
                )

    def _check_physics(self, values: Mapping[str, float], place: str) -> None:
        lacking = ("eccentricity",) if self.model.has_tides else _OTHER_PHYSICS
        if names := [name for name in lacking if values.get(name, 0) != 0]:
            raise ValueError(
                f"{place}: {names[0]} is not 0, and {self.model.approximant} has no such effect "
                "here. Remove the column"
                + ", or name a tidal waveform" * (names[0] in TIDAL_NAMES)
                + "."
            )
        ours = self.analysis.settings.reference_frequency
        if values.get("reference_frequency", ours) != ours:
            raise ValueError(
                f"{place}: the spins are given at {values['reference_frequency']:g} Hz, but the "
                f"reference frequency is {ours:g} Hz. Set it to match."
            )
        if abs(values.get("geocent_time", 0)) >= _LAST_TIME:
            raise ValueError(
                f"{place}: geocent_time is {values['geocent_time']:g}. Give GPS seconds."
            )
        for name, value in values.items():
            if ("mass" in name or name.endswith("_distance")) and value <= 0:
                raise ValueError(f"{place}: {name} is {value:g}, but must be positive.")

    def _inside(self, name: str, value: float, place: str) -> float:
        """The value, turned by whole periods if that brings an angle into its prior."""
        low, high = self.analysis.priors[name].minimum, self.analysis.priors[name].maximum
        slack = _ROUNDING * (1 if name.endswith("_time") else max(abs(value), 1))
        turned = value
        # Beyond one turn, an angle is more likely in degrees.
        if name in _PERIODS and abs(value) <= TURN and not low - slack <= value <= high + slack:
            turned = low + (value - low) % _PERIODS[name]
        if not low - slack <= turned <= high + slack:
            raise ValueError(
                f"{place}: {name} is {value:.12g}, outside the range {low:.12g} to {high:.12g} of "
                f"{self.analysis.prior_file}. Widen the prior, or remove the row."
            )
        return turned

    def check_length(self, parameters: Mapping[str, float], place: str) -> None:
        lowest, duration = self.analysis.settings.minimum_frequency, self.analysis.duration
        length = signal_length(lowest, parameters["mass_1"], parameters["mass_2"])
        if length > duration:
            raise ValueError(
                f"{place}: the signal lasts {length:.3g} s from {lowest:g} Hz, longer than the "
                f"{duration:g} s segment. Raise the duration or the minimum frequency."
            )


def _to_lal(values: Mapping[str, float]) -> dict[str, Values]:
    try:
        with np.errstate(all="ignore"):
            converted = conversion.convert_to_lal_binary_black_hole_parameters(dict(values))[0]
    except KeyError:  # what is missing is named later
        return dict(values)
    # bilby takes missing azimuths as 0, which is harmless only if both spins are aligned.
    spins = [(converted.get(f"a_{body}", 1), converted.get(f"tilt_{body}", 1)) for body in "12"]
    if any(abs(spin * np.sin(tilt)) > ALIGNED for spin, tilt in spins):
        for name in {"phi_12", "phi_jl"} - values.keys():
            converted.pop(name, None)
    return converted


def _derive(signal: Mapping[str, float], reference_frequency: float) -> dict[str, float]:
    derived = {**signal, "reference_frequency": reference_frequency}
    with np.errstate(all="ignore"):
        derived = conversion.generate_mass_parameters(derived)
        derived = conversion.generate_source_frame_parameters(derived)
        if "lambda_1" in derived:
            derived = conversion.generate_tidal_parameters(derived)
    for body in "12":
        spin, tilt = signal[f"a_{body}"], signal[f"tilt_{body}"]
        derived[f"cos_tilt_{body}"] = math.cos(tilt)
        derived[f"chi_{body}"] = spin * math.cos(tilt)
        derived[f"chi_{body}_in_plane"] = abs(spin * math.sin(tilt))
    q = derived["mass_ratio"]
    derived["chi_eff"] = effective_spin(q, derived["chi_1"], derived["chi_2"])
    derived["chi_p"] = precessing_spin(q, derived["chi_1_in_plane"], derived["chi_2_in_plane"])
    derived["cos_theta_jn"] = math.cos(signal["theta_jn"])
    turn = math.copysign(1, derived["cos_theta_jn"]) * signal["psi"]
    derived["delta_phase"] = (signal["phase"] + turn) % TURN
    return {name: float(value) for name, value in derived.items()}


def _check_agreement(entry: Entry, parameters: Mapping[str, float]) -> None:
    """A table may give a quantity twice, and one of the two may have been edited since."""
    given, found = dict(entry.values), dict(parameters)
    for body in "12":
        found[f"spin_{body}z"] = found[f"chi_{body}"]
        x, y = f"spin_{body}x", f"spin_{body}y"
        if x in given and y in given:
            name = f"the length of ({x}, {y})"
            given[name], found[name] = math.hypot(given[x], given[y]), found[f"chi_{body}_in_plane"]
    for name, value in given.items():
        if not math.isclose(value, found.get(name, value), rel_tol=0.01, abs_tol=0.01):
            raise ValueError(
                f"{entry.place}: {name} is {value:g}, but the other columns make it "
                f"{found[name]:g}. Correct it, or remove the column."
            )
