"""The hot loops: the waveform at a run of frequencies, and its sums against weights.

The waveform is evaluated once, a few hundred frequencies at a time, for all the detectors. All is
float32 lanes but the phases; sums are carried on in float64.
"""

from typing import Any

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, load, prefetch, single, store, total
from bilby_roq_pv2.compiler.maths import Pair, fraction, modulus_squared, phasor, product, scaled
from bilby_roq_pv2.compiler.memory import doubles, records, singles
from bilby_roq_pv2.evaluation.calibration import calibration_factor
from bilby_roq_pv2.evaluation.records import BLOCKS_AT_ONCE, DETECTOR
from bilby_roq_pv2.evaluation.spreading import spread_terms
from bilby_roq_pv2.marginalization.time import series_of
from bilby_roq_pv2.marginalization.upsampling import fill_between, next_known_row, row_stride
from bilby_roq_pv2.waveform.frequencies import BLOCK_SIZE, load_block
from bilby_roq_pv2.waveform.phenom_pv2.frames import Signal
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    Waveform,
    carrier_turns,
    end_frequency,
    magnitudes,
    precession_turns,
    project,
    twisted,
)
from bilby_roq_pv2.weights.time_grid import spline_weights

#: Floats in a block of complex values.
PAIR = 2 * LANES


@inline
def detectors_of(context: Any) -> Any:
    """The `DETECTOR` records."""
    return records(context.detectors, context.detector_count, DETECTOR)


@inline
def _load_pair(array: Any, block: int) -> Pair:
    return load(array, block * PAIR), load(array, block * PAIR + LANES)


@inline
def _store_pair(array: Any, block: int, value: Pair) -> None:
    store(array, block * PAIR, value[0])
    store(array, block * PAIR + LANES, value[1])


@inline
def _table(run: Any, first: int) -> Any:
    return doubles(run.frequencies + 8 * first * BLOCK_SIZE, (run.blocks - first) * BLOCK_SIZE)


@inline
def _weights(addresses: int, detector: int, offset: int) -> Any:
    """One detector's weights, from ``offset`` floats on. Lanes are loaded without bounds."""
    return singles(records(addresses, detector + 1, np.int64)[detector] + 4 * offset, 0)


@inline
def _live_blocks(run: Any, waveform: Waveform) -> int:
    """How many of a run's blocks start before the waveform ends."""
    table, end, count = _table(run, 0), end_frequency(waveform.scale), run.blocks
    while count > 0 and table[(count - 1) * BLOCK_SIZE] > end:
        count -= 1
    return count


@routine
def fill_envelopes(context: Any, waveform: Waveform, run: Any, first: int, count: int) -> None:
    """Put h+ and h× in the workspace, less the carrier's phase, which |h|² does not need.

    Several short loops beat one long one: their values fit in registers, and blocks overlap.
    """
    table, both = _table(run, first), singles(context.polarisations, 0)
    turns = singles(context.strain, 0)
    for block in range(count):
        alpha = precession_turns(waveform, load_block(table, block))
        store(turns, block * LANES, -single(fraction(alpha)))
    for block in range(count):
        _store_pair(
            both, 2 * block + 1, magnitudes(waveform, load_block(table, block), single(0.0))
        )
    for block in range(count):
        _, tangent = _load_pair(both, 2 * block + 1)
        _store_pair(both, 2 * block, scaled(phasor(load(turns, block * LANES)), tangent))
    for block in range(count):
        size, _ = _load_pair(both, 2 * block + 1)
        plus, cross = twisted(waveform, _load_pair(both, 2 * block))
        _store_pair(both, 2 * block, scaled(plus, size))
        _store_pair(both, 2 * block + 1, scaled(cross, size))


@routine
def fill_polarisations(context: Any, waveform: Waveform, run: Any, first: int, count: int) -> None:
    """Put h+ and h× in the workspace."""
    fill_envelopes(context, waveform, run, first, count)
    table, both = _table(run, first), singles(context.polarisations, 0)
    turns = singles(context.strain, 0)
    for block in range(count):
        phase = carrier_turns(waveform, load_block(table, block), single(0.0))
        store(turns, block * LANES, single(fraction(phase)))
    for block in range(count):
        carrier = phasor(load(turns, block * LANES))
        for mode in range(2 * block, 2 * block + 2):
            _store_pair(both, mode, product(carrier, _load_pair(both, mode)))


@inline
def _fill_strain(
    context: Any, signal: Signal, detector: Any, run: Any, first: int, count: int
) -> Any:
    """One detector's strain, without its time shift, from the polarisations in the workspace."""
    both, strain = singles(context.polarisations, 0), singles(context.strain, 0)
    pattern = product(signal.rotation, (detector.found.pattern.real, detector.found.pattern.imag))
    for block in range(count):
        value = project(pattern, _load_pair(both, 2 * block), _load_pair(both, 2 * block + 1))
        _store_pair(strain, block, value)
    if detector.spline.nodes:
        _calibrate(detector.spline, _table(run, first), strain, count)
    return strain


@routine
def _calibrate(spline: Any, table: Any, strain: Any, count: int) -> None:
    for block in range(count):
        factor = calibration_factor(spline, load_block(table, block).log_cube_root)
        _store_pair(strain, block, product(factor, _load_pair(strain, block)))


@inline
def _norm(weights: Any, strain: Any, count: int) -> float:
    """Σ ψ_k |h(F_k)|²: the second term of Smith et al. 2016, equation 11."""
    result = single(0.0)
    for block in range(count):
        result += load(weights, block * LANES) * modulus_squared(_load_pair(strain, block))
    return total(result)


@inline
def _overlap_between_rows(
    rows: Any, row_blocks: int, offset: float, strain: Any, count: int
) -> Any:
    """Σ ω_j(t) h(F_j), the first term of equation 11, with ω interpolated from four rows."""
    stencil = spline_weights(offset)
    real = imag = single(0.0)
    for block in range(count):
        weight = scaled(_load_pair(rows, block), stencil[0])
        for row in range(1, 4):
            part = _load_pair(rows, row * row_blocks + block)
            weight = (weight[0] + stencil[row] * part[0], weight[1] + stencil[row] * part[1])
        term = product(weight, _load_pair(strain, block))
        real, imag = real + term[0], imag + term[1]
    return complex(total(real), total(imag))


@routine
def _add_known_rows(
    rows: Any, row_blocks: int, stride: int, strain: Any, count: int, series: Any
) -> None:
    row = 0
    while row < len(series):
        following = next_known_row(row, len(series), stride)
        real = imag = single(0.0)
        for block in range(count):
            prefetch(rows, (following * row_blocks + block) * PAIR)
            prefetch(rows, (following * row_blocks + block) * PAIR + LANES)
            term = product(_load_pair(rows, row * row_blocks + block), _load_pair(strain, block))
            real, imag = real + term[0], imag + term[1]
        series[row] += complex(total(real), total(imag))
        row = following


@inline
def _shifted_overlap(weights: Any, table: Any, arrival: float, strain: Any, count: int) -> Any:
    """Σ w_k h(f_k) exp(−2πi f_k t)."""
    real = imag = single(0.0)
    for block in range(count):
        shift = phasor(single(fraction(load_block(table, block).frequency * -arrival)))
        term = product(product(_load_pair(weights, block), shift), _load_pair(strain, block))
        real, imag = real + term[0], imag + term[1]
    return complex(total(real), total(imag))


@inline
def _add_linear(context: Any, signal: Signal, run: Any) -> None:
    detectors, live = detectors_of(context), _live_blocks(run, signal.waveform)
    highest = min(end_frequency(signal.waveform.scale), context.highest_frequency)
    stride = row_stride(context.rate, highest) if context.times.cells else 0
    for first in range(0, live, BLOCKS_AT_ONCE):
        count = min(live - first, BLOCKS_AT_ONCE)
        fill_polarisations(context, signal.waveform, run, first, count)
        for index in range(len(detectors)):
            found = detectors[index].found
            strain = _fill_strain(context, signal, detectors[index], run, first, count)
            if stride:
                rows, series = (
                    _weights(run.linear, index, first * PAIR),
                    series_of(context.times, index),
                )
                _add_known_rows(rows, run.blocks, stride, strain, count, series)
                continue
            place = found.arrival * context.rate + context.half_rows
            rows = _weights(run.linear, index, ((int(place) - 1) * run.blocks + first) * PAIR)
            offset = place - int(place)
            found.d_inner_h += _overlap_between_rows(rows, run.blocks, offset, strain, count)
    for index in range(len(detectors) if stride else 0):
        fill_between(series_of(context.times, index), stride)


@inline
def _add_quadratic(context: Any, signal: Signal, run: Any) -> None:
    detectors, live = detectors_of(context), _live_blocks(run, signal.waveform)
    for first in range(0, live, BLOCKS_AT_ONCE):
        count = min(live - first, BLOCKS_AT_ONCE)
        fill_envelopes(context, signal.waveform, run, first, count)
        for index in range(len(detectors)):
            strain = _fill_strain(context, signal, detectors[index], run, first, count)
            weights = _weights(run.quadratic, index, first * LANES)
            detectors[index].found.h_inner_h += _norm(weights, strain, count)


@inline
def add_roq(context: Any, signal: Signal, patch: Any) -> None:
    """Add the two ROQ sums to each detector's response."""
    _add_linear(context, signal, patch.linear)
    _add_quadratic(context, signal, patch.quadratic)


@inline
def add_direct(context: Any, signal: Signal, run: Any) -> None:
    """Add both sums over the data's own bins, or over a multiband lattice."""
    detectors, live = detectors_of(context), _live_blocks(run, signal.waveform)
    for first in range(0, live, BLOCKS_AT_ONCE):
        count, table = min(live - first, BLOCKS_AT_ONCE), _table(run, first)
        fill_polarisations(context, signal.waveform, run, first, count)
        for index in range(len(detectors)):
            found = detectors[index].found
            strain = _fill_strain(context, signal, detectors[index], run, first, count)
            found.h_inner_h += _norm(_weights(run.quadratic, index, first * LANES), strain, count)
            weights = _weights(run.linear, index, first * PAIR)
            if context.times.cells:
                for block in range(count):
                    term = product(_load_pair(weights, block), _load_pair(strain, block))
                    _store_pair(strain, block, term)
                spread_terms(context, index, table, strain, count)
            else:
                found.d_inner_h += _shifted_overlap(weights, table, found.arrival, strain, count)
