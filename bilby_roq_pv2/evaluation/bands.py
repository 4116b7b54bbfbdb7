"""The tables of the fallback: each band's bins and lattice, with their weights."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import Address, Arena, Doubles, aligned
from bilby_roq_pv2.evaluation.problem import Problem
from bilby_roq_pv2.evaluation.records import BAND, RUN, TILING
from bilby_roq_pv2.waveform.frequencies import block_count, frequency_table
from bilby_roq_pv2.weights.data import common_band, stacked
from bilby_roq_pv2.weights.extreme_signals import corner_sets
from bilby_roq_pv2.weights.multiband import Band, Plan, make_plan, make_sparse_plan, with_margin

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


class Lattices:
    """The `TILING` records for a problem's data, with lattices that suit its domain."""

    def __init__(self, problem: Problem, tables: Tables) -> None:
        data, grid = [one.data for one in problem.detectors], problem.time_grid
        plans = [_plan(problem, points) for points in corner_sets(problem.model, problem.domain)]
        first, end = common_band(data)
        self._tables, self._bins = tables, end - first
        self._data, self._noise = stacked(data, grid.origin, plans[0].size)
        units = np.array([one.unit for one in data])
        self.unit, self.taps = float(units.min()), 2 * plans[0].reach
        self._network_noise = (self.unit / units) ** 2 @ self._noise
        self.tilings = aligned(np.array([self._tiling(plan) for plan in plans], TILING))
        #: About how many frequencies a call evaluates.
        self.sample_count = sum(len(plans[0].samples(band)) for band in plans[0].bands)

    def _tiling(self, plan: Plan) -> tuple[int, Address, Address]:
        bands = np.array([self._record(plan, band) for band in plan.bands], BAND)
        edges = frequency_table(plan.frequencies([*(b.start for b in plan.bands), plan.size]))
        return len(bands), self._tables.arena.address(bands), self._tables.arena.address(edges)

    def _run(
        self, frequencies: Doubles, data: NDArray[np.number], noise: NDArray[np.number]
    ) -> Run:
        weights = ([self._tables.in_blocks(row) for row in rows] for rows in (data, noise))
        return self._tables.run(frequencies, *weights)

    def _record(self, plan: Plan, band: Band) -> tuple[object, ...]:
        tables, address = self._tables, self._tables.arena.address
        own = slice(band.start, min(band.end, self._bins))
        exact = self._run(plan.frequencies(np.r_[own]), self._data[:, own], self._noise[:, own])
        if band.sample_stride == 1:
            return exact, _NO_RUN, *[0] * (len(BAND.descr) - 2)
        lattice, samples, steps = plan.lattice(band), plan.samples(band), band.upsampling
        data, noise = plan.compress(band, self._data), plan.compress(band, self._noise)
        runs = [
            self._run(
                plan.frequencies(lattice[step::steps]), data[:, step::steps], noise[:, step::steps]
            )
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


def _plan(problem: Problem, points: Doubles) -> Plan:
    """The coarsest bands that hold these points' signals."""
    data, model, grid = [one.data for one in problem.detectors], problem.model, problem.time_grid
    # LAL's tidal models take their zero of time from their last frequency.
    ceiling = problem.waveform_band[1] if model.has_tides and not model.is_native else math.inf
    # With higher modes or two precessing spins, interpolating costs less than evaluating.
    is_elaborate = model.highest_order > 2 or (model.is_precessing and "phi_12" in model.columns)
    planner = make_plan if model.is_native and not is_elaborate else make_sparse_plan
    arrival_times = with_margin(model, points, _DURATION_MARGIN)
    window, reach = grid.half_rows / grid.rate, _REACH[problem.precision]
    return planner(data[0].spacing, common_band(data), arrival_times, window, ceiling, reach)
