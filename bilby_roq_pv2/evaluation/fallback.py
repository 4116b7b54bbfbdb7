"""The multiband sum, for whatever the ROQ weights do not serve.

It is right for any signal at any time, because each call checks each band twice, and sums over the
data's own bins wherever the lattice would not do. Beforehand, the signal must arrive within the
band's span of time. Afterwards, its samples must be smooth: a filter that stops all that arrives
within the span measures what does not, whether that is a kink, a step or a narrow ringdown.
"""

import math

import numpy as np

from bilby_roq_pv2.compiler.calls import call
from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, like, load_at, total, where
from bilby_roq_pv2.compiler.maths import modulus_squared
from bilby_roq_pv2.compiler.memory import Address, Record, Records, doubles, records
from bilby_roq_pv2.evaluation.records import BAND, BINS, RUN, TILING, VERDICT, detectors_of
from bilby_roq_pv2.evaluation.spreading import finish_series
from bilby_roq_pv2.evaluation.sums import (
    Extras,
    add_direct,
    announce,
    fill_planes,
    live_blocks,
    table_of,
)
from bilby_roq_pv2.tolerance import tolerance
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.waveform.signal import BLOCKS_AT_ONCE, load_polarisation, store_polarisation

# The error in lnL is the overlap of δh with the noise, whose standard deviation is ‖δh‖. That may
# be this share of the tolerance.
_SHARE_OF_TOLERANCE = 0.2
# For a step, the interpolation's squared error is about this many times the filter's output.
_FILTER_SHORTFALL = 4.0
_BIAS = 2.0
_FAINTEST_SNR = 8.0


@inline
def _bands(context: Record) -> tuple[Records, Records]:
    count = context.tiling.band_count
    return records(context.tiling.bands, count, BAND), records(context.verdicts, count, VERDICT)


@inline
def _arrival_range(context: Record) -> tuple[float, float]:
    """The first and last merger time in any detector."""
    first, last = math.inf, -math.inf
    for detector in detectors_of(context):
        first, last = min(first, detector.found.arrival), max(last, detector.found.arrival)
    times = context.times
    if times.cells:
        return first + times.start, last + times.start + times.cells * times.width
    return first, last


@inline
def _check_spans(context: Record) -> bool:
    """Mark the bands whose span of time the signal leaves. Returns whether it fits them all."""
    (bands, verdicts), (first, last) = _bands(context), _arrival_range(context)
    blocks = context.tiling.band_count // LANES + 1
    places = context.edge_times, context.edge_times + 8 * blocks * LANES
    call(
        context.signal.arrival, context.address, context.tiling.edges, blocks, places[0], places[1]
    )
    early, late, fitted = doubles(places[0], 0), doubles(places[1], 0), True
    for index in range(len(bands)):
        band = bands[index]
        before = band.centre - min(early[index], early[index + 1])
        after = max(late[index], late[index + 1]) - band.centre
        # |h|² beats the earliest harmonic against the latest.
        beat = max(late[index] - early[index], late[index + 1] - early[index + 1])
        fits = max(before - first, after + last, beat) <= band.half_span
        fits = fits and max(before, after) <= band.half_sample_span and context.route != BINS
        verdicts[index].is_exact = band.samples.blocks == 0 or not fits
        if band.samples.blocks and band.low <= context.signal.end:
            fitted = fitted and fits
    return fitted


@routine
def choose_lattice(context: Record) -> bool:
    """Take the coarsest lattice that the signal fits, or else the last. Returns whether it fits."""
    chosen = context.tiling
    for tiling in records(context.tilings, context.tiling_count, TILING):
        chosen.band_count, chosen.bands, chosen.edges = (
            tiling.band_count,
            tiling.bands,
            tiling.edges,
        )
        if _check_spans(context):
            return True
    return False


@routine
def announce_bands(context: Record) -> None:
    """All the frequencies that `add_multiband` will want."""
    bands, verdicts = _bands(context)
    for index in range(len(bands)):
        announce(context, bands[index].exact if verdicts[index].is_exact else bands[index].samples)


@inline
def _add_exact(context: Record, run: Record, precision: Real, extras: Extras) -> None:
    end, spacing = context.signal.end, context.last_bin_spacing
    if spacing and end < math.inf:
        end = (math.floor(end / spacing) - 0.5) * spacing
    live, planes = live_blocks(run, end), context.planes
    for first in range(0, live, BLOCKS_AT_ONCE):
        count = min(live - first, BLOCKS_AT_ONCE)
        fill_planes(context, run, first, count, True)
        is_over = load_block(table_of(run, first), count - 1).frequency > end
        for which in range(2):
            real, imag = load_polarisation(planes, which, (count - 1) * LANES, precision)
            ended = where(is_over, 0, real), where(is_over, 0, imag)
            store_polarisation(planes, which, (count - 1) * LANES, ended)
        add_direct(context, planes, run, first, count, precision, extras)


@routine
def _filter(context: Record, taps: Address, blocks: int, precision: Real) -> None:
    """From the samples in the planes, a value of h+ and of h× for each cell between them."""
    coefficients, planes = records(taps, context.taps, np.complex128), context.planes
    for place in range(0, blocks * LANES, LANES):
        for which in range(2):
            zero = like(0.0, precision)
            along, across = (zero, zero), (zero, zero)
            for tap in range(len(coefficients)):
                sample, factor = (
                    load_polarisation(planes, which, place + tap, precision),
                    coefficients[tap],
                )
                along = along[0] + sample[0] * factor.real, along[1] + sample[1] * factor.real
                across = across[0] + sample[0] * factor.imag, across[1] + sample[1] * factor.imag
            value = along[0] - across[1], along[1] + across[0]
            store_polarisation(context.upsampled, which, place, value)


@inline
def _add_lattice(context: Record, band: Record, precision: Real, extras: Extras) -> float:
    """Returns the squared error of the polarisations."""
    blocks, zero = band.samples.blocks, like(0.0, precision)
    fill_planes(context, band.samples, 0, blocks, True)
    for place in range(2 * blocks, 2 * blocks + 4):  # the filters read on, and NaN × 0 is NaN
        store_polarisation(context.planes, place % 2, place // 2 * LANES, (zero, zero))
    runs = records(band.lattice, band.upsampling, RUN)
    for step in range(len(runs)):
        planes = context.planes
        if len(runs) > 1:
            _filter(
                context, band.interpolator + 16 * step * context.taps, band.cell_blocks, precision
            )
            planes = context.upsampled
        add_direct(context, planes, runs[step], 0, runs[step].blocks, precision, extras)
    _filter(context, band.stop_filter, band.cell_blocks, precision)
    error = zero
    for place in range(0, band.cell_blocks * LANES, LANES):
        for which in range(2):
            power = modulus_squared(load_polarisation(context.upsampled, which, place, precision))
            error += power * load_at(band.cell_noise, place, precision)
    return total(error)


@routine
def add_multiband(context: Record, precision: Real, extras: Extras) -> None:
    """Add both sums to each detector's response."""
    bands, verdicts = _bands(context)
    for index in range(len(bands)):
        band, verdict = bands[index], verdicts[index]
        verdict.squared_error = 0.0
        if verdict.is_exact:
            _add_exact(context, band.exact, precision, extras)
        elif band.low <= context.signal.end:
            verdict.squared_error = _add_lattice(context, band, precision, extras)
    if extras is not None:
        for detector in range(context.detector_count if context.times.cells else 0):
            finish_series(context, detector, precision)


@routine
def mark_rough(context: Record, log_likelihood: float) -> bool:
    """Mark the worst bands as exact until the rest are harmless. Returns whether any had to be."""
    pattern = norm = 0.0
    for detector in detectors_of(context):
        found = detector.found
        pattern = max(pattern, modulus_squared((found.pattern.real, found.pattern.imag)))
        norm += found.h_inner_h
    scale = _FILTER_SHORTFALL * pattern * (abs(context.signal.factor) / context.unit) ** 2
    if context.margins.pieces:  # what counts is the signal at the distance that fits best
        scale *= (2 * max(log_likelihood, 0.0) + _FAINTEST_SNR**2) / norm
    share = _SHARE_OF_TOLERANCE * tolerance(log_likelihood, 0.0)
    # Far below the peak, the bias in (h|h), a few times ‖δh‖², outgrows the overlap with the noise.
    allowed = min(share**2, share / _BIAS) / scale
    verdicts, is_marked = _bands(context)[1], False
    while True:
        worst, error = 0, 0.0
        for index in range(len(verdicts)):
            error += verdicts[index].squared_error
            worst = (
                index if verdicts[index].squared_error > verdicts[worst].squared_error else worst
            )
        if not error > abs(allowed):
            return is_marked
        verdicts[worst].is_exact, verdicts[worst].squared_error, is_marked = 1, 0.0, True
