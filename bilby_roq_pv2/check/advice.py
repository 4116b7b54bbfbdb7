"""Whether we serve an ini file, how, and which of its lines should change."""

import contextlib
import dataclasses
import inspect
import logging
import os
from collections.abc import Iterator
from typing import Any

from bilby.core.prior import PriorDict
from bilby.core.sampler import IMPLEMENTED_SAMPLERS
from bilby_pipe.utils import (
    BilbyPipeError,
    convert_string_to_dict,
    request_memory_generation_lookup,
)

import bilby_roq_pv2
from bilby_roq_pv2.adapter.generator import refuse_phase_marginalization
from bilby_roq_pv2.check.ini_file import Change, IniFile, reason_of
from bilby_roq_pv2.check.job import DryJob
from bilby_roq_pv2.check.reweighting import Configuration, read_configuration, waveform_changes
from bilby_roq_pv2.check.route import Route
from bilby_roq_pv2.check.sampler_lines import OURS, sampler_changes
from bilby_roq_pv2.domain import MAXIMUM_LAMBDA
from bilby_roq_pv2.likelihood import PrecessingROQLikelihood
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.priors import marginalized
from bilby_roq_pv2.selection.choice import notable_fallback
from bilby_roq_pv2.waveform.approximants import get_model

LIKELIHOOD = "bilby_roq_pv2.PrecessingROQLikelihood"
_BILBYS_MODULES = {"": "base", "ROQ": "roq", "MB": "multiband", "RelativeBinning": "relative"}
# All of these compute, or approximate, the likelihood that ours does.
_REPLACED = {
    f"{path}{kind}GravitationalWaveTransient"
    for kind, module in _BILBYS_MODULES.items()
    for path in ("", "bilby.gw.", "bilby.gw.likelihood.", f"bilby.gw.likelihood.{module}.")
} | {"bilby_roq_pv2.likelihood.PrecessingROQLikelihood"}
_PLAIN_SOURCE_MODELS = {
    "binary_black_hole_frequency_sequence": "lal_binary_black_hole",
    "lal_binary_black_hole_relative_binning": "lal_binary_black_hole",
    "bilby_roq_pv2.frequency_domain_source_model": "lal_binary_black_hole",
    "binary_neutron_star_frequency_sequence": "lal_binary_neutron_star",
    "lal_binary_neutron_star_relative_binning": "lal_binary_neutron_star",
}
_BASIS_KEYS = ("roq-folder", "roq-linear-matrix", "roq-quadratic-matrix")
_SPARE_TABLES = 3  # copies of one detector's calibration curves, while bilby makes and writes them


@dataclasses.dataclass
class Advice:
    """``refusal`` says why the file is not served; there are then no changes."""

    ini: IniFile
    refusal: str | None = None
    facts: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    changes: list[Change] = dataclasses.field(default_factory=list)
    slowdowns: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    @property
    def changed(self) -> IniFile:
        return self.ini.changed(self.changes)


def advise(ini: IniFile, sampler: str | None = None) -> Advice:
    """``sampler`` is one of ours or ``"keep"``. None is ``smc_roq``, unless the file has ours."""
    advice, kind = Advice(ini), ini.settings.likelihood_type
    if not ini.is_plain:
        advice.notes.append(
            "bilby_pipe would misread this file, which is not plain UTF-8 or has a byte-order "
            "mark, or a word processor's quotes, dashes or spaces. --output writes a plain copy."
        )
    if ini.unknown_keys:
        advice.notes.append(f"bilby_pipe ignores these keys: {', '.join(ini.unknown_keys)}.")
    if kind != LIKELIHOOD and kind not in _REPLACED:
        advice.refusal = f"likelihood-type = {kind} is another likelihood than the one we compute."
        return advice
    advice.changes += _likelihood_changes(ini)
    with _bilby_pipe_reading(ini):
        job = DryJob(advice.changed)
        priors = job.priors
        reweighting = read_configuration(ini)
    try:
        with _logged_into(advice.notes):
            route = Route.of(job, priors)
        marginalised = _check_marginalisations(advice, route)
        route.refuse_incomplete_priors()
        _choose_route(advice, route)
    except (ValueError, BilbyPipeError) as refusal:  # the second, for code that it cannot import
        return Advice(ini, reason_of(refusal), notes=advice.notes)
    with _logged_into(advice.notes):
        obstacle = route.why_not_compiled(marginalised)
    with _bilby_pipe_reading(ini):
        _choose_sampler(advice, route, sampler, obstacle)
        _check_memory(advice, route, reweighting or {})
    _check_duration(advice, route)
    _check_reweighting(advice, reweighting)
    return advice


@contextlib.contextmanager
def _bilby_pipe_reading(ini: IniFile) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # bilby lets through whatever a prior's constructor raises
        reason = reason_of(error).rstrip(".")
        if ini.unknown_keys:  # one of them may be the setting that it lacks
            reason += f". It ignores these keys: {', '.join(ini.unknown_keys)}"
        raise ValueError(f"bilby_pipe cannot set up {ini.path}: {reason}.") from error


@contextlib.contextmanager
def _logged_into(notes: list[str]) -> Iterator[None]:
    """What the job would log becomes a note."""

    def keep(record: logging.LogRecord) -> bool:
        notes.append(record.getMessage())
        return False

    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)


def _likelihood_changes(ini: IniFile) -> Iterator[Change]:
    settings = ini.settings
    if settings.likelihood_type != LIKELIHOOD:
        yield Change("likelihood-type", LIKELIHOOD, "This is the fast likelihood.")
    model = settings.frequency_domain_source_model.removeprefix("bilby.gw.source.")
    if model in _PLAIN_SOURCE_MODELS:
        why = "It is the same waveform, in a form that we take and bilby_pipe post-processes."
        yield Change("frequency-domain-source-model", _PLAIN_SOURCE_MODELS[model], why)
    with _bilby_pipe_reading(ini):
        given = convert_string_to_dict(settings.extra_likelihood_kwargs or "{}")
    known = inspect.signature(PrecessingROQLikelihood).parameters
    kept = {name: value for name, value in given.items() if name.replace("-", "_") in known}
    if unknown := [name for name in given if name not in kept]:
        value = ", ".join(f"{name}: {value}" for name, value in kept.items())
        why = f"Our likelihood does not take {', '.join(unknown)}."
        yield Change("extra-likelihood-kwargs", f"{{{value}}}" if kept else None, why)


def _choose_route(advice: Advice, route: Route) -> None:
    model, options = route.waveform.model, route.job.extra_likelihood_kwargs
    advice.facts.append(
        ("waveform", f"{model.name}, {'native' if model.is_native else 'through LAL'}")
    )
    if not model.is_native:
        cure = "It is native without those flags." * get_model(model.approximant).is_native
        advice.slowdowns.append(
            f"{model.name} goes through LAL, so a call takes milliseconds and not microseconds. "
            f"{cure}".strip()
        )
    if own := _own_basis(advice, route):
        advice.facts.append(("route", f"Using the basis in {own}, which the jobs will test."))
        return
    if options.get("precision") == "double":
        advice.facts.append(("route", "Using the multiband lattice, in double precision."))
        advice.slowdowns.append("precision: double takes no basis. Sampling seldom needs it.")
        return
    with _logged_into([]):  # it logs its reason
        choice = route.choice(options.get("basis"))
    advice.facts.append(("route", choice.reason + " One is built for that." * bool(choice.unbuilt)))
    if choice.unbuilt:
        advice.slowdowns.append(
            "The generation job builds a basis, which takes minutes. It is kept for later runs."
        )
    elif choice.basis is None and model.is_native and model.is_quadrupolar:
        advice.slowdowns.append("A call on the lattice costs several times one on a basis.")
    elif choice.basis and choice.fallback_share > notable_fallback(model):
        cause = f" The bases hold each Λ only up to {MAXIMUM_LAMBDA:g}."
        advice.slowdowns.append(
            f"{choice.fallback_share:.0%} of the prior takes the fallback, which is as accurate "
            "as the basis, but slower." + cause * (route.stiff_share() > notable_fallback(model))
        )


def _own_basis(advice: Advice, route: Route) -> str | None:
    """Where the file's own basis is, if it is worth keeping. If not, its lines are removed."""
    settings = advice.ini.settings
    places = {key: getattr(settings, key.replace("-", "_")) for key in _BASIS_KEYS}
    places = {key: place for key, place in places.items() if place is not None}
    is_here = all(map(os.path.exists, places.values()))
    is_wanted = settings.likelihood_type == LIKELIHOOD or (
        "ROQ" in settings.likelihood_type and not route.waveform.model.is_native
    )
    if places and is_here and is_wanted:
        return " and ".join(dict.fromkeys(places.values()))
    why = "We need no basis of yours" + ("." if is_here else ", and this one is not here.")
    advice.changes += [Change(key, None, why) for key in places]
    if settings.roq_scale_factor != 1 and "basis" not in route.job.extra_likelihood_kwargs:
        advice.changes.append(Change("roq-scale-factor", None, "Our bases scale themselves."))
    return None


def _check_marginalisations(advice: Advice, route: Route) -> set[str]:
    """Turn off those that would be wrong. Returns the parameters that are then not sampled."""
    job, priors, model = route.job, route.priors, route.waveform.model
    names = set()
    if job.phase_marginalization:
        try:
            refuse_phase_marginalization(model)
            names.add("phase")
        except ValueError:
            why = f"Its closed form is wrong for {model.name}, in bilby too. The phase is sampled."
            advice.changes.append(Change("phase-marginalization", "False", why))
    elif model.is_quadrupolar and _is_free(priors, "phase"):
        advice.slowdowns.append(
            "The phase is sampled. phase-marginalization = True is exact for this waveform and a "
            "uniform prior, and saves calls."
        )
    if job.distance_marginalization:
        try:
            marginalized.refuse_source_frame(priors)
            names.add("luminosity_distance")
        except ValueError:
            why = "It is wrong with source-frame masses, in bilby too. The distance is sampled."
            advice.changes.append(Change("distance-marginalization", "False", why))
    time = [job.time_parameter] * job.time_marginalization
    with _logged_into(advice.notes):
        marginalized.complete_priors(priors, [*sorted(names), *time], job.interferometers)
    if job.calibration_marginalization:
        advice.slowdowns.append(
            f"calibration-marginalization sums over {job.number_of_response_curves} curves in each "
            "call."
        )
    return names


def _is_free(priors: PriorDict, name: str) -> bool:
    return name in priors and not priors[name].is_fixed


def _choose_sampler(advice: Advice, route: Route, wanted: str | None, obstacle: str | None) -> None:
    settings = advice.ini.settings
    sampler = settings.sampler
    wanted = wanted or (sampler if sampler in OURS else OURS[0])
    if obstacle:
        advice.slowdowns.append(f"Our samplers cannot run compiled chains, because {obstacle}.")
    elif wanted not in (sampler, "keep"):
        advice.changes += sampler_changes(advice.ini, wanted)
        sampler = wanted
    is_compiled = sampler in OURS and not obstacle
    advice.facts.append(("sampler", f"{sampler}, {'compiled' if is_compiled else 'in Python'}"))
    if sampler not in IMPLEMENTED_SAMPLERS:
        advice.notes.append(f"No sampler named {sampler} is installed here.")
    if sampler not in OURS:
        if not obstacle:
            advice.slowdowns.append(f"{sampler}'s own Python will take most of the time.")
        # Our samplers make this change themselves.
        name = route.job.parameter_generation and route.job.parameter_generation.__name__
        if settings.generation_function is None and name in bilby_roq_pv2.__all__:
            why = "It gives bilby's columns, on whole arrays."
            advice.changes.append(Change("generation-function", f"bilby_roq_pv2.{name}", why))
    if settings.time_marginalization and not is_compiled:
        advice.slowdowns.append(
            "time-marginalization makes each call dozens of times slower. Sampling the time is "
            "usually faster."
        )


def _check_memory(advice: Advice, route: Route, reweighting: Configuration) -> None:
    settings = advice.ini.settings
    asked, enough = (request_memory_generation_lookup(settings.duration, k) for k in (True, False))
    curves = round(_calibration_gigabytes(advice.ini, route, reweighting))
    if settings.request_memory_generation is None and asked > enough + curves:
        why = f"For any ROQ bilby_pipe would ask for {asked} GB, which we do not need."
        why += f" Its calibration curves take about {curves} GB." * bool(curves)
        advice.changes.append(Change("request-memory-generation", str(enough + curves), why))


def _calibration_gigabytes(ini: IniFile, route: Route, reweighting: Configuration) -> float:
    """The generation job draws response curves at every frequency, for the reweighting too."""

    def setting(key: str) -> Any:
        return reweighting.get(key, getattr(ini.settings, key.replace("-", "_")))

    has_table = setting("calibration-marginalization") or setting("calibration-lookup-table")
    if not (has_table or setting("calibration-model") == "Precomputed"):
        return 0.0
    bins = [int(ifo.frequency_mask.sum()) for ifo in route.job.interferometers]
    return (
        16e-9 * int(setting("number-of-response-curves")) * (sum(bins) + _SPARE_TABLES * max(bins))
    )


def _check_duration(advice: Advice, route: Route) -> None:
    settings = advice.ini.settings
    if (longest := route.longest_signal()) >= settings.duration:
        outcome = (
            "bilby_pipe will refuse that, with any likelihood. Lengthen duration, narrow the "
            "prior, or set enforce-signal-duration = False."
            if settings.enforce_signal_duration
            else "They wrap around, as in bilby."
        )
        advice.notes.append(
            f"The prior has signals of {longest:.1f} s, in a segment of {settings.duration:g} s. "
            + outcome
        )


def _check_reweighting(advice: Advice, configuration: Configuration | None) -> None:
    settings = advice.ini.settings
    if configuration is None:
        advice.notes.append(
            f"The reweighting-configuration {settings.reweighting_configuration} is neither here "
            "nor beside the ini file, so it was not checked. If it changes the waveform, it must "
            "name a likelihood-type too."
        )
    elif configuration:
        changes = list(waveform_changes(configuration))
        advice.changes += changes
        if changes or configuration.get("likelihood-type", LIKELIHOOD) != LIKELIHOOD:
            table = " If it has no lookup table for the distance, it takes minutes to make one."
            advice.slowdowns.append(
                "Reweighting calls another likelihood than ours for each posterior sample, which "
                "may take longer than the sampling." + table * settings.distance_marginalization
            )
    is_nested = configuration != {} and settings.reweight_nested_samples
    if is_nested and advice.changed.settings.sampler in OURS:
        advice.notes.append(
            "With our samplers, reweighting starts from the posterior samples, whatever "
            "reweight-nested-samples says."
        )
