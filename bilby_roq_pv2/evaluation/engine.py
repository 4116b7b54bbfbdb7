"""A likelihood on plain arrays: it owns the tables, and hands out contexts that call them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import Arena, aligned_zeros
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.evaluation.calibration import Spline
from bilby_roq_pv2.evaluation.compiled import ROUTES, CompiledLikelihood
from bilby_roq_pv2.evaluation.evaluate import compiled_function, evaluate_rows, examine_rows
from bilby_roq_pv2.evaluation.fallback import Fallback
from bilby_roq_pv2.evaluation.geometry import Frame, Site
from bilby_roq_pv2.evaluation.layout import has_source, make_layout
from bilby_roq_pv2.evaluation.records import (
    BLOCKS_AT_ONCE,
    CONTEXT,
    DETECTOR,
    OUTCOME,
    PATCH,
    RESPONSE,
)
from bilby_roq_pv2.evaluation.spreading import spread_record
from bilby_roq_pv2.marginalization.distance import DistancePrior, make_margins
from bilby_roq_pv2.marginalization.time import TimePrior, TimeWorkspace
from bilby_roq_pv2.parallel import available_cores
from bilby_roq_pv2.waveform.frequencies import frequency_table
from bilby_roq_pv2.weights.data import DetectorData
from bilby_roq_pv2.weights.roq import Weights

_ROWS_FOR_A_THREAD = 256


@dataclasses.dataclass(frozen=True, eq=False)
class Detector:
    """A detector's data, place and calibration model."""

    data: DetectorData
    site: Site
    spline: Spline | None = None

    @property
    def band(self) -> tuple[float, float]:
        """In Hz."""
        return self.data.first_bin * self.data.spacing, (self.data.end_bin - 1) * self.data.spacing


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Everything that defines the likelihood. It pickles; an `Engine` is rebuilt from it."""

    detectors: tuple[Detector, ...]
    weights: Weights
    domain: Domain  # the prior's: the fallback is fastest inside it
    frame: Frame
    reference_frequency: float  # Hz
    lowest_frequency: float  # a waveform that ends below this is an error, as in LAL
    marginalise_phase: bool = False
    distance_prior: DistancePrior | None = None
    time_prior: TimePrior | None = None

    @property
    def calibration_names(self) -> tuple[str, ...]:
        """The splines' parameters."""
        return tuple(name for one in self.detectors if one.spline for name in one.spline.names)

    def missing(self, names: Sequence[str], marginalised: bool = True) -> list[str]:
        """Which parameters, other than the source's, are needed beside these."""
        given = set(names)
        needed = ["psi", *self.calibration_names]
        if self.frame.rotation is None or not {"zenith", "azimuth"} <= given:
            in_sky_frame = self.frame.rotation is None or {"ra", "dec"} <= given
            needed += ["ra", "dec"] if in_sky_frame else ["zenith", "azimuth"]
        if not (marginalised and self.time_prior) and "geocent_time" not in given:
            needed.append(self.frame.time_name)
        return [name for name in needed if name not in given]


class Examined(NamedTuple):
    """What `Engine.examine` finds for each row."""

    log_likelihood: NDArray[np.float64]
    outcomes: NDArray[Any]  # of `OUTCOME`
    responses: NDArray[Any]  # (row, detector), of `RESPONSE`


class Engine:
    """The tables of a `Problem`, in this process's memory."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._arena = Arena()
        data = [detector.data for detector in problem.detectors]
        self._fallback = Fallback(data, problem.domain, problem.weights.time_grid)
        self.margins = make_margins(problem.marginalise_phase, problem.distance_prior, self._arena)
        patches = [self._patch(index) for index in range(len(problem.weights.patches))]
        self._patches = self._arena.address(np.array(patches, PATCH))
        self._edges = self._arena.address(self._fallback.edges)
        self._counters = [np.zeros(len(ROUTES), np.int64)]
        self._idle: dict[tuple[Any, ...], list[CompiledLikelihood]] = {}
        self.function = compiled_function()

    def _patch(self, index: int) -> tuple[Any, ...]:
        """A `PATCH` record's fields."""
        weights, address = self.problem.weights, self._arena.address
        patch = weights.patches[index]
        used = [weights.detectors[detector.data.name] for detector in self.problem.detectors]
        linear, quadratic = frequency_table(patch.linear), frequency_table(patch.quadratic)
        rows = address([address(one.linear[index]) for one in used])
        norms = address([address(one.quadratic[index]) for one in used])
        return (
            patch.domain.bounds(),
            (len(linear), address(linear), rows, 0),
            (len(quadratic), address(quadratic), 0, norms),
        )

    @property
    def counts(self) -> NDArray[np.int64]:
        """Counted calls so far, by `ROUTES`."""
        return np.sum(self._counters, axis=0)

    def add_counts(self, counts: Sequence[int]) -> None:
        """Count calls that were made outside compiled code."""
        self._counters[0] += counts

    def accepts(self, names: Sequence[str], marginalised: bool = True) -> bool:
        """Whether compiled code can work from these parameters."""
        return has_source(names) and not self.problem.missing(names, marginalised)

    def compile(
        self,
        names: Sequence[str],
        marginalised: bool = True,
        details: bool = False,
        counted: bool = True,
    ) -> CompiledLikelihood:
        """A context of its own for values with these names, which it must `accept`."""
        if not self.accepts(names, marginalised):
            raise ValueError(f"The compiled likelihood cannot work from the parameters {names}.")
        problem, arena = self.problem, Arena()
        grid, frame = problem.weights.time_grid, problem.frame
        count = len(problem.detectors)
        times = TimeWorkspace(problem.time_prior if marginalised else None, grid, count)
        counts = aligned_zeros(8, np.int64)[: len(ROUTES)]  # a cache line of its own
        if counted:
            self._counters.append(counts)
        root = math.cbrt(problem.reference_frequency)
        fields = {
            "layout": make_layout(names, frame.time_name, frame.rotation is not None),
            "frame": frame.record(grid.origin),
            "times": times.record[0],
            "values": len(names),
            "reference_root": root,
            "log_reference_root": math.log(root),
            "lowest_frequency": problem.lowest_frequency,
            "highest_frequency": max(detector.band[1] for detector in problem.detectors),
            "rate": grid.rate,
            "half_rows": grid.half_rows,
            "detector_count": count,
            "detectors": arena.address(self._detectors(list(names), arena)),
            "patch_count": len(problem.weights.patches),
            "patches": self._patches,
            "band_count": len(self._fallback.bands),
            "bands": self._fallback.bands.ctypes.data,
            "edges": self._edges,
            "edge_times": arena.address(np.zeros(2 * len(self._fallback.edges) * LANES)),
            "polarisations": arena.address(np.zeros(BLOCKS_AT_ONCE * 4 * LANES, np.float32)),
            "strain": arena.address(np.zeros(BLOCKS_AT_ONCE * 2 * LANES, np.float32)),
            "counts": counts.ctypes.data,
            "details": details,
            "uniform": -1.0,
        }
        if marginalised:
            fields["margins"] = self.margins[0]
            if problem.time_prior:
                fields["spread"] = spread_record(grid, count, arena)
        context = np.zeros(1, CONTEXT)
        for name, value in fields.items():
            context[name][0] = value
        address = arena.address(context)
        return CompiledLikelihood(
            tuple(names), self.function.address, address, counts, (self, arena, times)
        )

    def _detectors(self, names: list[str], arena: Arena) -> NDArray[Any]:
        detectors = np.zeros(len(self.problem.detectors), DETECTOR)
        for index, detector in enumerate(self.problem.detectors):
            detectors["site"][index] = detector.site.record()
            detectors["unit"][index] = detector.data.unit
            if detector.spline:
                places = [names.index(name) for name in detector.spline.names]
                detectors["spline"][index] = detector.spline.record(detector.band, places, arena)
        return detectors

    def evaluate(
        self, names: Sequence[str], rows: NDArray[np.float64], threads: int | None = None
    ) -> NDArray[np.float64]:
        """The log likelihood ratio of each row; NaN where there is no such binary."""
        results = np.empty(len(rows))
        self._in_threads(evaluate_rows, (tuple(names),), (rows, results), threads)
        return results

    def examine(
        self,
        names: Sequence[str],
        rows: NDArray[np.float64],
        marginalised: bool = True,
        details: bool = False,
        uniform: NDArray[np.float64] | None = None,
        threads: int | None = 1,
    ) -> Examined:
        """All that each call finds. ``uniform`` asks for times drawn from their posterior."""
        found = Examined(
            np.empty(len(rows)),
            np.zeros(len(rows), OUTCOME),
            np.zeros((len(rows), len(self.problem.detectors)), RESPONSE),
        )
        uniform = np.full(len(rows), -1.0) if uniform is None else uniform
        options = (tuple(names), marginalised, details, False)
        self._in_threads(examine_rows, options, (rows, uniform, *found), threads)
        # A call that finds no binary leaves the last call's findings in its context.
        failed = np.isnan(found.log_likelihood)
        found.outcomes[failed] = (-1, np.nan, np.nan, 0)
        found.responses[failed] = np.nan
        return found

    def _in_threads(
        self,
        loop: Callable[..., None],
        options: tuple[Any, ...],
        arrays: tuple[NDArray[Any], ...],
        threads: int | None,
    ) -> None:
        size = len(arrays[0])
        parts = max(1, min(threads or available_cores(), size // _ROWS_FOR_A_THREAD))
        idle = self._idle.setdefault(options, [])

        def run(part: int) -> None:
            try:
                compiled = idle.pop()
            except IndexError:
                compiled = self.compile(*options)
            share = slice(size * part // parts, size * (part + 1) // parts)
            loop(compiled.function, compiled.context, *(array[share] for array in arrays))
            idle.append(compiled)

        if parts == 1:
            return run(0)
        with ThreadPoolExecutor(parts) as pool:
            list(pool.map(run, range(parts)))
