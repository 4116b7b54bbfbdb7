"""From bilby's dicts and tables of parameters to the engine, by the fastest way that is right.

The common parametrisations go straight to compiled code. Any other is first put through the
waveform generator's conversion. As in bilby, that conversion decides only the source's parameters.
"""

import ctypes
import functools
import math
import operator
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.compiler.memory import Doubles, Records
from bilby_roq_pv2.evaluation.compiled import CompiledLikelihood
from bilby_roq_pv2.evaluation.engine import Engine, Examined, Options
from bilby_roq_pv2.evaluation.layout import SKY_NAMES
from bilby_roq_pv2.evaluation.problem import Problem
from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.marginalization.distance import draw_distances
from bilby_roq_pv2.parameters import without_rounding
from bilby_roq_pv2.priors.conversion import Samples, convert_rows
from bilby_roq_pv2.waveform.model import TIDES, SourceParameters

#: One sample as bilby passes it: mostly numbers, by name.
Parameters = Mapping[str, Any]
#: Many samples: a DataFrame, or a dict of arrays or numbers.
Table: TypeAlias = Any
Call = Callable[[Parameters], float]
#: What bilby returns when a waveform fails and ``catch_waveform_errors`` is set.
FAILED = float(np.nan_to_num(-np.inf))
# The GIL is kept, so threads that share a context take turns. The arguments, a pointer and bytes,
# are not declared, since ctypes would then convert them at each call.
_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.c_double)
_MOST_CALLS = 64
# The largest value of each mass parameter. bilby's conversion fails in many ways on a bad one.
_MASSES = {"symmetric_mass_ratio": 0.25} | dict.fromkeys(
    (
        *("mass_ratio", "mass_1", "mass_2", "chirp_mass", "total_mass"),
        *("mass_1_source", "mass_2_source", "chirp_mass_source", "total_mass_source"),
    ),
    math.inf,
)


class Survey(NamedTuple):
    """For each sample: the marginalised ln L ratio, each detector's own, and the draws."""

    log_likelihoods: Doubles
    per_detector: Doubles
    drawn: dict[str, NDArray[Any]]


class Evaluator:
    """Everything that the likelihood computes. It pickles as its `Problem`."""

    def __init__(self, problem: Problem, settings: WaveformSettings) -> None:
        self.problem, self.settings, self.engine = problem, settings, Engine(problem)
        #: For each tuple of a dict's keys, the function that evaluates such dicts.
        self.calls: dict[tuple[str, ...], Call] = {}
        calibration = (*problem.spline_names, *problem.curve_counts)
        self._other_names = {*SKY_NAMES, problem.frame.time_name, *calibration}

    def __reduce__(self) -> tuple[type, tuple[Problem, WaveformSettings]]:
        return Evaluator, (self.problem, self.settings)

    def without_conversion(self) -> "Evaluator":
        """A view of the same engine, for parameters that the conversion has already made."""
        view = object.__new__(Evaluator)
        view.__dict__.update(self.__dict__, calls={}, settings=self.settings.without_conversion())
        return view

    def why_slower(self, names: Sequence[str]) -> str | None:
        """Why calls with these parameters are not one compiled function, if they are not."""
        return self.settings.why_slower(names)

    def _used(self, names: Iterable[str]) -> list[str]:
        known = self.settings.compiled_names | self._other_names
        return [name for name in names if name in known]

    def compiled(
        self, names: Sequence[str], sample_time: bool = False
    ) -> CompiledLikelihood | None:
        """The C function for those of the names that matter, if there is one."""
        if self.why_slower(names) or self.problem.missing(names, not sample_time):
            return None
        return self.engine.compile(self._used(names), Options(sample_time=sample_time))

    def call_for(self, keys: tuple[str, ...]) -> Call:
        """Make, and remember, the function for dicts with these keys."""
        compiled = self.compiled(keys)
        call = _direct_call(compiled) if compiled else self._converted_call
        if len(self.calls) >= _MOST_CALLS:
            self.calls.clear()
        self.calls[keys] = call
        return call

    def _converted(self, parameters: Parameters) -> dict[str, Any]:
        converted = self.settings.conversion(dict(parameters))
        converted = converted[0] if isinstance(converted, tuple) else converted
        return self._merged(converted, parameters)

    def _merged(self, source: Parameters, given: Parameters) -> dict[str, Any]:
        """The source's parameters, and the others as they were given."""
        merged = {name: source[name] for name in self.settings.source_parameters if name in source}
        merged = _with_zeros_back(merged) | self.others(given)
        absent = [name for name in self.settings.source_parameters if name not in merged]
        if absent := absent + self.problem.missing(list(merged)):
            raise KeyError(f"The parameters lack {', '.join(absent)}.")
        return merged

    def others(self, given: Parameters) -> dict[str, Any]:
        """The parameters that are not the source's: sky, time and calibration."""
        others = {name: given[name] for name in given if name in self._other_names}
        for detector in self.problem.detectors:
            # An injection's parameters have no calibration error, and often say nothing of it.
            if detector.spline and not any(name in others for name in detector.spline.names):
                others |= dict.fromkeys(detector.spline.names, 0.0)
        return others

    def with_source(self, samples: Samples) -> Samples:
        """With bilby's own source parameters in place of whatever they follow from."""
        names, rows = self.table(samples)
        source = convert_rows(samples, self.settings.conversion, self.settings.source_parameters)
        return _with_zeros_back(source) | self.others(dict(zip(names, rows.T, strict=True)))

    def _converted_call(self, parameters: Parameters) -> float:
        if _bad_mass(parameters):
            return math.nan
        converted = self._converted(parameters)
        return self._call_for_converted(tuple(converted))(converted)

    @functools.cached_property
    def _call_for_converted(self) -> Callable[[tuple[str, ...]], Call]:
        return functools.lru_cache(_MOST_CALLS)(
            lambda keys: _direct_call(self.engine.compile(keys, Options()))
        )

    def fault(self, parameters: Parameters) -> str | None:
        """Why there is no waveform for these parameters, if there is none."""
        if fault := _bad_mass(parameters):
            return fault
        with np.errstate(all="ignore"):
            converted = {name: float(value) for name, value in self._converted(parameters).items()}
        for name, value in self.others(converted).items():
            count = self.problem.curve_counts.get(name)
            if not math.isfinite(value) or (count and not 0 <= value < count):
                limits = f"from 0 to {count - 1}" if count else "finite"
                raise ValueError(f"The parameter {name} is {value}: it must be {limits}.")
        source = SourceParameters(*(converted[name] for name in self.settings.source_parameters))
        return self.problem.model.fault(source, self.problem.waveform_band[0])

    def failure(self, parameters: Parameters) -> float:
        """Explain a call that found no binary; with ``catch_waveform_errors``, do as bilby does."""
        name, fault = self.problem.model.approximant, self.fault(parameters) or "lnL is not finite"
        if not self.settings.catch_errors:
            raise ValueError(
                f"There is no {name} waveform here: {fault}. Narrow the priors, or set "
                "catch_waveform_errors=True in the waveform arguments to give such points -inf."
            )
        logger.warning(f"There is no {name} waveform here ({fault}): lnL is set to -inf.")
        return FAILED

    def table(self, samples: Table) -> tuple[list[str], Doubles]:
        """Names and rows for the engine, from a DataFrame or a dict of arrays or numbers."""
        given = {name: np.asarray(samples[name]) for name in samples}
        used = self._used(given)
        given = {name: x for name, x in given.items() if x.dtype.kind in "fiub" or name in used}
        size = max((values.size for values in given.values() if values.ndim), default=1)
        if self.why_slower(list(given)) and size:
            source = convert_rows(given, self.settings.conversion, self.settings.source_parameters)
            columns = self._merged(source, given)
        else:
            columns = {name: given[name] for name in used} | self.others(given)
            if absent := self.problem.missing(list(columns)):
                raise KeyError(f"The samples lack {', '.join(absent)}.")
        return list(columns), _as_rows(columns.values(), size)

    def log_likelihood_ratios(self, samples: Table, threads: int | None) -> Doubles:
        """One for each sample."""
        names, rows = self.table(samples)
        results = self.engine.evaluate(names, rows, threads)
        for row in np.flatnonzero(np.isnan(results)):
            results[row] = self.failure(_row_of(samples, row))
        return results

    def examine(
        self,
        samples: Table,
        uniform: Doubles | None = None,
        threads: int | None = None,
        **options: int,
    ) -> Examined:
        """`Engine.examine` for samples."""
        names, rows = self.table(samples)
        found = self.engine.examine(names, rows, uniform, threads, **options)
        for row in np.flatnonzero(np.isnan(found.log_likelihood)):
            failed = self.failure(_row_of(samples, row))
            found.log_likelihood[row] = found.responses["log_likelihood"][row] = failed
        return found

    def survey(self, samples: Table, rng: np.random.Generator, threads: int) -> Survey:
        """All that post-processing needs of the marginalised likelihood, in one pass."""
        uniform = rng.random(len(self.table(samples)[1]))
        found = self.examine(samples, uniform, threads, details=True)
        drawn = self.draw_marginalised(samples, rng, found.outcomes)
        return Survey(found.log_likelihood, found.responses["log_likelihood"].copy(), drawn)

    def draw_marginalised(
        self, samples: Table, rng: np.random.Generator, outcomes: Records | None = None
    ) -> dict[str, NDArray[Any]]:
        """Each marginalised parameter from its posterior, given the ones drawn before it.

        ``outcomes`` are those of a pass that has drawn the time and the response curve already.
        """
        problem, (names, rows) = self.problem, self.table(samples)
        columns, plain = dict(zip(names, rows.T, strict=True)), self.without_conversion()
        drawn: dict[str, NDArray[Any]] = {}
        if problem.time_prior or problem.marginalise_curves:
            if outcomes is None:
                outcomes = plain.examine(columns, uniform=rng.random(len(rows))).outcomes
            if problem.marginalise_curves:
                drawn[CURVE_INDEX] = outcomes["curve"]
            if problem.time_prior:
                drawn[problem.frame.time_name] = problem.weights.time_grid.origin + outcomes["time"]
        _, outcomes, responses = plain.examine(columns | drawn, marginalised=False)
        d_inner_h = responses["d_inner_h"].sum(axis=1)
        if problem.distance_prior:
            distance = np.ascontiguousarray(outcomes["distance"])
            products = (d_inner_h, responses["h_inner_h"].sum(axis=1), distance)
            moved, exists = np.full(len(rows), np.nan), np.isfinite(distance)
            given = (values[exists] for values in (*products, rng.random(len(rows))))
            moved[exists] = draw_distances(self.engine.margins, *given)
            drawn["luminosity_distance"], d_inner_h = moved, d_inner_h * distance / moved
        if problem.marginalise_phase:
            # The waveform is proportional to exp(2i phase), so two phases fit equally well.
            change = rng.vonmises(-np.angle(d_inner_h), np.abs(d_inner_h)) / 2
            change += np.pi * rng.integers(2, size=len(rows))
            if "delta_phase" in columns:
                columns = convert_rows(columns, plain.settings.conversion, ["phase"])
            drawn["phase"] = (columns["phase"] + change) % (2 * np.pi)
        return drawn


def _with_zeros_back(source: Parameters) -> dict[str, Any]:
    """From a posterior's derived columns, bilby gives no spin a NaN tilt, and Λ = 0 a rounding."""
    mended = dict(source)
    for spin, tilt in (("a_1", "tilt_1"), ("a_2", "tilt_2")):
        if spin in source and tilt in source:
            mended[tilt] = np.where(np.equal(source[spin], 0), 0.0, source[tilt])[()]
    if source.keys() >= {*TIDES}:
        mended |= zip(TIDES, without_rounding(*(source[name] for name in TIDES)), strict=True)
    return mended


def _bad_mass(parameters: Parameters) -> str | None:
    for name, largest in _MASSES.items():
        if name in parameters and not 0 < parameters[name] <= largest:
            limit = f", and at most {largest}" if largest < math.inf else ""
            return f"{name} is {parameters[name]}: it must be positive{limit}"
    return None


def _direct_call(compiled: CompiledLikelihood) -> Call:
    function, context = _PROTOTYPE(compiled.function), ctypes.c_void_p.from_param(compiled.context)
    pack = struct.Struct(f"{len(compiled.names)}d").pack
    values = operator.itemgetter(*compiled.names)

    def call(parameters: Parameters, _owner: object = compiled) -> float:
        return function(context, pack(*values(parameters)))

    return call


def _as_rows(columns: Iterable[ArrayLike], size: int) -> Doubles:
    return np.column_stack([np.broadcast_to(np.asarray(column, float), size) for column in columns])


def _row_of(samples: Table, row: int) -> dict[str, Any]:
    columns = {name: np.asarray(samples[name]) for name in samples}
    return {name: values[row] if values.ndim else values[()] for name, values in columns.items()}
