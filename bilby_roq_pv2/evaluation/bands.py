"""The tables of the fallback: each band's bins and lattice, with their weights."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import Address, Arena, Doubles, aligned
from bilby_roq_pv2.evaluation.problem import Problem
from bilby_roq_pv2.evaluation.records import BAND, RUN
from bilby_roq_pv2.waveform.frequencies import block_count, frequency_table
from bilby_roq_pv2.weights.data import common_band, stacked
from bilby_roq_pv2.weights.extreme_signals import corner_points
from bilby_roq_pv2.weights.multiband import Band, make_plan, make_sparse_plan, with_margin

_DURATION_MARGIN = 1.05
# Lattice points on each side of an interpolation. Its errors bias lnL in proportion to SNR².
_REACH = {"single": 10, "double": 12}
_NO_RUN = (0,) * len(RUN.descr)

Run = tuple[int, ...]


class Tables:
    """Arrays in the layout and the precision of the compiled sums, kept alive."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.arena = problem, Arena()
        self.dtype = np.float64 if problem.precision == "double" else np.float32
        #: How many frequencies all the runs have.
        self.size = 0

    def in_blocks(self, values: NDArray[np.number]) -> Address:
        """Of values padded along their last axis; complex ones as (block, part, lane)."""
        padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % LANES)]
        blocks = np.pad(values, padding).reshape(*values.shape[:-1], -1, LANES)
        if np.iscomplexobj(blocks):
            blocks = np.stack([blocks.real, blocks.imag], axis=-2, dtype=self.dtype)
        return self.arena.address(blocks, self.dtype)

    def run(
        self, frequencies: Doubles, linear: Sequence[Address], quadratic: Sequence[Address]
    ) -> Run:
        """A `RUN` record's fields, given where each detector's weights are."""
        table, address = frequency_table(frequencies), self.arena.address
        self.size += len(table) * LANES
        curves = [
            self.in_blocks(one.curves.at(frequencies))
            if one.curves and (linear or quadratic)
            else 0
            for one in self._problem.detectors
        ]
        lists = (address(one, np.int64) for one in (linear, quadratic, curves))
        return len(table), address(table), *lists


class Bands:
    """The `BAND` records for a problem's data, with lattices that suit its domain."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        data, model, grid = (
            [one.data for one in problem.detectors],
            problem.model,
            problem.time_grid,
        )
        arrival_times = with_margin(model, corner_points(model, problem.domain), _DURATION_MARGIN)
        first, end = common_band(data)
        # LAL's tidal models take their zero of time from their last frequency.
        ceiling = problem.waveform_band[1] if model.has_tides and not model.is_native else math.inf
        planner = make_plan if model.is_native else make_sparse_plan
        window, reach = grid.half_rows / grid.rate, _REACH[problem.precision]
        self._plan = plan = planner(
            data[0].spacing, (first, end), arrival_times, window, ceiling, reach
        )
        self._tables, self._bins = tables, end - first
        self._data, self._noise = stacked(data, grid.origin, plan.size)
        units = np.array([one.unit for one in data])
        self.unit, self.taps = float(units.min()), 2 * reach
        self._network_noise = (self.unit / units) ** 2 @ self._noise
        self.records = aligned(np.array([self._record(band) for band in plan.bands], BAND))
        self.edges = frequency_table(plan.frequencies([*(b.start for b in plan.bands), plan.size]))
        #: About how many frequencies a call evaluates.
        self.sample_count = sum(len(plan.samples(band)) for band in plan.bands)

    def _run(self, bins: ArrayLike, data: NDArray[np.number], noise: NDArray[np.number]) -> Run:
        weights = ([self._tables.in_blocks(row) for row in rows] for rows in (data, noise))
        return self._tables.run(self._plan.frequencies(bins), *weights)

    def _record(self, band: Band) -> tuple[object, ...]:
        plan, tables, address = self._plan, self._tables, self._tables.arena.address
        own = slice(band.start, min(band.end, self._bins))
        exact = self._run(np.arange(own.start, own.stop), self._data[:, own], self._noise[:, own])
        if band.sample_stride == 1:
            return exact, _NO_RUN, *[0] * (len(BAND.descr) - 2)
        lattice, samples, steps = plan.lattice(band), plan.samples(band), band.upsampling
        data, noise = plan.compress(band, self._data), plan.compress(band, self._noise)
        runs = [
            self._run(lattice[step::steps], data[:, step::steps], noise[:, step::steps])
            for step in range(steps)
        ]
        cell_edges = samples[plan.reach - 1 : 1 - plan.reach].clip(band.start, band.end)
        running = np.concatenate([[0], np.cumsum(self._network_noise[band.start : band.end])])
        return (
            exact,
            runs[0] if steps == 1 else tables.run(plan.frequencies(samples), (), ()),
            steps,
            address(np.array(runs, RUN)),
            address(plan.upsampling_taps(band)),
            address(plan.stop_filter(band)),
            block_count(len(cell_edges) - 1),
            tables.in_blocks(np.diff(running[cell_edges - band.start])),
            plan.frequencies(samples[0]),
            band.centre,
            plan.half_span(band.stride),
            plan.half_span(band.sample_stride),
        )
