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
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.adapter.generator import WaveformSettings
from bilby_roq_pv2.evaluation.compiled import CompiledLikelihood
from bilby_roq_pv2.evaluation.engine import Engine, Examined, Problem
from bilby_roq_pv2.evaluation.layout import SKY_NAMES, SOURCE_NAMES, has_source
from bilby_roq_pv2.evaluation.response_curves import CURVE_INDEX, Curves, PlainSums
from bilby_roq_pv2.log import logger
from bilby_roq_pv2.marginalization.distance import draw_distances
from bilby_roq_pv2.priors.conversion import convert_rows
from bilby_roq_pv2.source import backend_function
from bilby_roq_pv2.waveform.phenom_pv2.spectrum import SourceParameters

Call = Callable[[Mapping[str, Any]], float]
#: What bilby returns when a waveform fails and ``catch_waveform_errors`` is set.
FAILED = float(np.nan_to_num(-np.inf))
# The GIL is kept, so threads that share a context take turns.
_PROTOTYPE = ctypes.PYFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_char_p)
_MOST_CALLS = 64


class Evaluator:
    """Everything that the likelihood computes. It pickles as its `Problem`."""

    def __init__(
        self, problem: Problem, settings: WaveformSettings, curves: Sequence[Curves] | None
    ) -> None:
        self.problem, self.settings, self.curves = problem, settings, curves
        self.engine = Engine(problem)
        self.sums: Engine | PlainSums = self.engine
        if curves is not None or settings.backend != "numba":
            self.sums = PlainSums(self.engine, backend_function(settings.backend), curves)
        #: For each tuple of a dict's keys, the function that evaluates such dicts.
        self.calls: dict[tuple[str, ...], Call] = {}
        self._other_names = {*SKY_NAMES, problem.frame.time_name, *problem.calibration_names}
        if curves is not None:
            self._other_names.add(CURVE_INDEX)

    def __reduce__(self) -> Any:
        return Evaluator, (self.problem, self.settings, self.curves)

    def without_conversion(self) -> "Evaluator":
        """A view of the same engine, for parameters that the conversion has already made."""
        view = object.__new__(Evaluator)
        view.__dict__.update(self.__dict__, calls={}, settings=self.settings.without_conversion())
        return view

    def why_slower(self, names: Sequence[str]) -> str | None:
        """Why calls with these parameters are not one compiled function, if they are not."""
        if self.curves is not None:
            return "response curves are marginalised in numpy"
        if self.settings.backend != "numba":
            return "the waveform comes from LAL"
        if not self.settings.has_default_conversion:
            return "the waveform generator has its own parameter_conversion"
        if not has_source(names):
            return "these parameters go through bilby's conversion"
        return None

    def compiled(self, names: Sequence[str]) -> CompiledLikelihood | None:
        """The C function for values with these names, if there is one."""
        names = list(names)
        if self.why_slower(names) or self.problem.missing(names):
            return None
        return self.engine.compile(names)

    def call_for(self, keys: tuple[str, ...]) -> Call:
        """Make, and remember, the function for dicts with these keys."""
        used = [name for name in keys if name in SOURCE_NAMES or name in self._other_names]
        call: Call = self._converted_call
        if not self.why_slower(keys) and not self.problem.missing(keys):
            call = _direct_call(self.engine.compile(used))
        if len(self.calls) >= _MOST_CALLS:
            self.calls.clear()
        self.calls[keys] = call
        return call

    def _converted(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        converted = self.settings.conversion(dict(parameters))
        converted = converted[0] if isinstance(converted, tuple) else converted
        return self._merged(converted, parameters)

    def _merged(self, source: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """The source's parameters, and the others as they were given."""
        merged = {name: source[name] for name in SourceParameters._fields if name in source}
        merged |= self.others(given)
        absent = [name for name in SourceParameters._fields if name not in merged]
        if absent := absent + self.problem.missing(list(merged)):
            raise KeyError(f"The parameters lack {', '.join(absent)}.")
        return merged

    def others(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that are not the source's: sky, time and calibration."""
        others = {name: given[name] for name in given if name in self._other_names}
        for detector in self.problem.detectors:
            # An injection's parameters have no calibration error, and often say nothing of it.
            if detector.spline and not any(name in others for name in detector.spline.names):
                others |= dict.fromkeys(detector.spline.names, 0.0)
        return others

    def _converted_call(self, parameters: Mapping[str, Any]) -> float:
        converted = self._converted(parameters)
        keys = tuple(converted)
        if self.sums is not self.engine:
            return float(self.sums.evaluate(keys, np.array([[*converted.values()]], float))[0])
        return self._call_for_converted(keys)(converted)

    @functools.cached_property
    def _call_for_converted(self) -> Callable[[tuple[str, ...]], Call]:
        return functools.lru_cache(_MOST_CALLS)(
            lambda keys: _direct_call(self.engine.compile(keys))
        )

    def failure(self, parameters: Mapping[str, Any]) -> float:
        """Explain a call that found no binary; with ``catch_waveform_errors``, do as bilby does."""
        with np.errstate(all="ignore"):
            converted = {name: float(value) for name, value in self._converted(parameters).items()}
        for name, value in converted.items():
            if name not in SourceParameters._fields and not math.isfinite(value):
                raise ValueError(f"The parameter {name} is {value}: it must be finite.")
        source = SourceParameters(*(converted[name] for name in SourceParameters._fields))
        fault = source.fault(self.problem.lowest_frequency) or "the likelihood is not finite"
        if not self.settings.catch_errors:
            raise ValueError(
                f"There is no IMRPhenomPv2 waveform here: {fault}. Narrow the priors, or set "
                "catch_waveform_errors=True in the waveform arguments to give such points -inf."
            )
        logger.warning(f"There is no IMRPhenomPv2 waveform here ({fault}): lnL is set to -inf.")
        return FAILED

    def table(self, samples: Any) -> tuple[list[str], NDArray[np.float64]]:
        """Names and rows for the engine, from a DataFrame or a dict of arrays or numbers."""
        given = {name: np.asarray(samples[name]) for name in samples}
        given = {
            name: values
            for name, values in given.items()
            if values.dtype.kind in "fiub" or name in SOURCE_NAMES or name in self._other_names
        }
        size = max((values.size for values in given.values() if values.ndim), default=1)
        if self.why_slower(list(given)) and size:
            source = convert_rows(given, self.settings.conversion, SourceParameters._fields)
            columns = self._merged(source, given)
        else:
            columns = {name: given[name] for name in given if name in SOURCE_NAMES}
            columns |= self.others(given)
            if absent := self.problem.missing(list(columns)):
                raise KeyError(f"The samples lack {', '.join(absent)}.")
        return list(columns), _as_rows(columns.values(), size)

    def log_likelihood_ratios(self, samples: Any, threads: int | None) -> NDArray[np.float64]:
        """One for each sample."""
        names, rows = self.table(samples)
        results = self.sums.evaluate(names, rows, threads)
        for row in np.flatnonzero(np.isnan(results)):
            results[row] = self.failure(_row_of(samples, row))
        return results

    def examine(self, samples: Any, **options: Any) -> Examined:
        """`Engine.examine` for samples."""
        found = self.sums.examine(*self.table(samples), threads=None, **options)
        for row in np.flatnonzero(np.isnan(found.log_likelihood)):
            failed = self.failure(_row_of(samples, row))
            found.log_likelihood[row] = found.responses["log_likelihood"][row] = failed
        return found

    def draw_marginalised(self, samples: Any, rng: Any) -> dict[str, NDArray[Any]]:
        """Each marginalised parameter from its posterior, given the ones drawn before it."""
        problem, (names, rows) = self.problem, self.table(samples)
        columns, plain = dict(zip(names, rows.T, strict=True)), self.without_conversion()
        drawn: dict[str, NDArray[Any]] = {}
        if problem.time_prior or self.curves is not None:
            outcomes = plain.examine(columns, uniform=rng.random(len(rows))).outcomes
            if self.curves is not None:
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


def _direct_call(compiled: CompiledLikelihood) -> Call:
    function, context = _PROTOTYPE(compiled.function), ctypes.c_void_p(compiled.context)
    pack = struct.Struct(f"{len(compiled.names)}d").pack
    values = operator.itemgetter(*compiled.names)

    def call(parameters: Mapping[str, Any], _owner: Any = compiled) -> float:
        return function(context, pack(*values(parameters)))

    return call


def _as_rows(columns: Iterable[Any], size: int) -> NDArray[np.float64]:
    return np.column_stack([np.broadcast_to(np.asarray(column, float), size) for column in columns])


def _row_of(samples: Any, row: int) -> dict[str, Any]:
    columns = {name: np.asarray(samples[name]) for name in samples}
    return {name: values[row] if values.ndim else values[()] for name, values in columns.items()}
