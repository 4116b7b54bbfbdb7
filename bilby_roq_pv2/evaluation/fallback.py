"""The multiband sum, for whatever the ROQ weights do not serve.

It is right for any signal at any time, because each call checks each band, and sums over the
data's own bins wherever the lattice would not do: the signal arrives outside the band's span, or
the band holds the model's kink or a ringdown too narrow for it.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, store
from bilby_roq_pv2.compiler.memory import Arena, aligned, doubles, records
from bilby_roq_pv2.domain import Domain
from bilby_roq_pv2.evaluation.records import BAND
from bilby_roq_pv2.evaluation.spreading import finish_series
from bilby_roq_pv2.evaluation.sums import add_direct, detectors_of
from bilby_roq_pv2.waveform.frequencies import frequency_table, load_block
from bilby_roq_pv2.waveform.model import get_model
from bilby_roq_pv2.waveform.phenom_d.post_newtonian import orbital_momentum
from bilby_roq_pv2.waveform.phenom_pv2.frames import Signal
from bilby_roq_pv2.waveform.phenom_pv2.timing import arrival_span
from bilby_roq_pv2.waveform.phenom_pv2.twisting import Waveform, end_frequency
from bilby_roq_pv2.weights.data import DetectorData, common_band, stacked
from bilby_roq_pv2.weights.extreme_signals import corner_points
from bilby_roq_pv2.weights.multiband import make_plan, with_margin
from bilby_roq_pv2.weights.time_grid import TimeGrid

_DURATION_MARGIN = 1.05
# A feature is resolved if it is this many lattice steps wide.
_RESOLVED = 3.0
# The largest (change of β in a step) × (band's weight) that is left to the lattice. At SNR 30 it
# changes lnL by about 3e-4.
_HARMLESS_KINK = 3e-5


class Fallback:
    """The `BAND` records for some data, with lattices that suit a domain."""

    def __init__(self, detectors: Sequence[DetectorData], domain: Domain, grid: TimeGrid) -> None:
        points = corner_points(domain)
        arrival_times = with_margin(get_model(), points, _DURATION_MARGIN)
        self._arena = Arena()
        window = grid.half_rows / grid.rate
        plan = make_plan(detectors[0].spacing, common_band(detectors), arrival_times, window)
        data, noise = stacked(detectors, grid.origin, plan.size)
        units = np.array([one.unit for one in detectors])
        chirp = (
            (units.min() / units) ** 2 @ noise * plan.frequencies(np.arange(plan.size)) ** (-7 / 3)
        )
        chirp /= chirp.sum()
        self.bands = aligned(np.zeros(len(plan.bands), BAND))
        for index, band in enumerate(plan.bands):
            bins = slice(band.start, band.end)
            exact = plan.frequencies(np.arange(band.start, band.end))
            lattice = plan.frequencies(band.lattice)
            compressed: tuple[int, ...] = (0, 0, 0, 0)
            if band.stride > 1:
                compressed = self._run(
                    lattice, plan.compress(band, data), plan.compress(band, noise)
                )
            self.bands[index] = (
                self._run(exact, data[:, bins], noise[:, bins]),
                compressed,
                lattice[0],
                lattice[-1],
                band.stride * plan.spacing,
                band.centre,
                plan.half_span(band),
                math.sqrt(chirp[bins].max() * band.stride),
            )
        edges = [band.start for band in plan.bands] + [plan.size]
        self.edges = frequency_table(plan.frequencies(edges))

    def _run(self, frequencies: Any, data: Any, noise: Any) -> tuple[int, ...]:
        """A `RUN` record's fields."""
        table, address = frequency_table(frequencies), self._arena.address
        padding = ((0, 0), (0, len(table) * LANES - len(frequencies)))
        blocks = np.pad(data, padding).reshape(len(data), -1, LANES)
        linear = np.stack([blocks.real, blocks.imag], axis=2, dtype=np.float32)
        rows = (linear, np.pad(noise, padding).astype(np.float32))
        return len(table), address(table), *(address([address(r) for r in one]) for one in rows)


@inline
def _arrival_range(context: Any) -> tuple[float, float]:
    """The first and last merger time in any detector."""
    first, last = math.inf, -math.inf
    for detector in detectors_of(context):
        first, last = min(first, detector.found.arrival), max(last, detector.found.arrival)
    times = context.times
    if times.cells:
        return first + times.start, last + times.start + times.cells * times.width
    return first, last


@inline
def _edge_times(context: Any, waveform: Waveform) -> tuple[Any, Any]:
    """When the signal first and last emits each band's edge."""
    size = (context.band_count // LANES + 1) * LANES
    early, late = doubles(context.edge_times, size), doubles(context.edge_times + 8 * size, size)
    for block in range(size // LANES):
        first, last = arrival_span(waveform, load_block(doubles(context.edges, 0), block))
        store(early, block * LANES, first)
        store(late, block * LANES, last)
    return early, late


@inline
def _holds_kink(band: Any, waveform: Waveform) -> bool:
    """Whether L + S_L passes zero in the band, sharply enough to matter."""
    opening = waveform.opening
    # L is never below about 3.1 η.
    if opening.spin_in_plane == 0 or opening.spin_along > -2.5 * opening.orbit[0]:
        return False
    eta, a, b = opening.orbit
    least = math.sqrt(2 * eta / (math.sqrt(a * a + 12 * b * eta) + a))
    low, high = waveform.scale.v * band.low ** (1 / 3), waveform.scale.v * band.high ** (1 / 3)
    nearest = min(max(least, low), high)
    smallest = orbital_momentum(opening.orbit, nearest, 1 / nearest) + opening.spin_along
    largest = opening.spin_along + max(
        orbital_momentum(opening.orbit, low, 1 / low),
        orbital_momentum(opening.orbit, high, 1 / high),
    )
    change = -opening.spin_along * band.step / band.low  # a bound on L's, in one step
    if smallest > _RESOLVED * change or largest < -_RESOLVED * change:
        return False
    return min(change / opening.spin_in_plane, 1.0) * band.weight > _HARMLESS_KINK


@inline
def _holds_narrow_ringdown(band: Any, waveform: Waveform) -> bool:
    seconds, merger = waveform.scale.seconds, waveform.phase.merger
    if merger.per_damping * seconds * band.step * _RESOLVED < 1:
        return False
    ringdown = waveform.amplitude.merger.ringdown
    return min(ringdown, merger.centre) <= band.high * seconds and (
        band.low * seconds <= max(ringdown, merger.centre)
    )


@routine
def add_multiband(context: Any, signal: Signal) -> bool:
    """Add both sums to each detector's response. Returns whether the signal fitted the spans."""
    waveform, (first, last) = signal.waveform, _arrival_range(context)
    early, late = _edge_times(context, waveform)
    bands, fitted = records(context.bands, context.band_count, BAND), True
    for index in range(len(bands)):
        band = bands[index]
        if band.low > end_frequency(waveform.scale) * 1.5:
            break
        exact = band.lattice.blocks == 0
        if not exact:
            start, end = min(early[index], early[index + 1]), max(late[index], late[index + 1])
            beat = max(late[index] - early[index], late[index + 1] - early[index + 1])
            needed = max(band.centre - start - first, end + last - band.centre, beat)
            exact = not needed <= band.half_span
            fitted = fitted and not exact
            exact = exact or _holds_kink(band, waveform) or _holds_narrow_ringdown(band, waveform)
        add_direct(context, signal, band.exact if exact else band.lattice)
    if context.times.cells:
        for detector in range(context.detector_count):
            finish_series(context, detector)
    return fitted
