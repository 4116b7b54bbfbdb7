"""The one compiled function from parameters to the log likelihood ratio."""

import functools
import math
from typing import Any

import numpy as np
from numba import carray

from bilby_roq_pv2.compiler.jit import c_function, inline, kernel
from bilby_roq_pv2.compiler.maths import cos_sin, modulus_squared, product
from bilby_roq_pv2.compiler.memory import doubles, records
from bilby_roq_pv2.domain import Binary, holds
from bilby_roq_pv2.evaluation.calibration import fit_splines
from bilby_roq_pv2.evaluation.compiled import SIGNATURE, call_compiled
from bilby_roq_pv2.evaluation.fallback import add_multiband
from bilby_roq_pv2.evaluation.geometry import antenna_pattern, delay, delay_drift, later, read_sky
from bilby_roq_pv2.evaluation.layout import ABSENT, is_physical, read_source, spin_magnitude
from bilby_roq_pv2.evaluation.records import CONTEXT, PATCH
from bilby_roq_pv2.evaluation.sums import add_roq, detectors_of
from bilby_roq_pv2.marginalization.distance import marginalise, overlap_of
from bilby_roq_pv2.marginalization.time import over_time, series_of
from bilby_roq_pv2.waveform.phenom_pv2.frames import (
    Signal,
    Source,
    intrinsic_parameters,
    make_signal,
)
from bilby_roq_pv2.waveform.phenom_pv2.twisting import end_frequency

_ROQ, _MULTIBAND, _FULL_GRID = range(3)


@inline
def _place_detectors(context: Any, values: Any) -> float:
    """Start each detector's response. Returns the arrival farthest from the origin, or NaN."""
    frame, layout, marginalised = context.frame, context.layout, context.times.cells != 0
    sky, time = read_sky(frame, layout, values, marginalised)
    turn = cos_sin(-2 * values[layout.psi])
    farthest = 0.0
    for detector in detectors_of(context):
        site, found = detector.site, detector.found
        seen = sky
        if not math.isnan(site.antenna_time):
            seen = later(sky, site.antenna_time - frame.origin - time)
        found.pattern = complex(*product(turn, antenna_pattern(site.tensor, seen)))
        found.arrival = time + delay(site.vertex, sky)
        found.d_inner_h, found.h_inner_h, found.drift = 0.0, 0.0, 0.0
        if marginalised and layout.zenith == ABSENT:
            found.drift = delay_drift(site.vertex, sky) - delay_drift(frame.vertex, sky)
        if detector.spline.nodes:
            fit_splines(detector.spline, values)
        if not math.isfinite(found.arrival + turn[0]):
            return math.nan
        farthest = max(farthest, abs(found.arrival))
    return farthest


@inline
def _find_patch(context: Any, source: Source) -> int:
    """The first patch that holds the binary, or −1."""
    body = intrinsic_parameters(source)
    mass = source.mass_1 + source.mass_2
    a_1, a_2 = spin_magnitude(source.spin_1), spin_magnitude(source.spin_2)
    if source.mass_1 < source.mass_2:
        a_1, a_2 = a_2, a_1
    chirp_mass = mass * (body.m1 * body.m2) ** 0.6
    binary = Binary(chirp_mass, body.m2 / body.m1, body.chi_1, body.chi_2, body.chi_p, a_1, a_2)
    patches = records(context.patches, context.patch_count, PATCH)
    for index in range(len(patches)):
        if holds(patches[index].bounds, binary, mass * body.m1):
            return index
    return -1


@inline
def _add_sums(context: Any, signal: Signal, patch: int) -> None:
    counts = records(context.counts, 3, np.int64)
    if context.times.cells:
        for detector in range(context.detector_count):
            series = series_of(context.times, detector)
            for row in range(len(series)):
                series[row] = 0
    if patch >= 0:
        add_roq(context, signal, records(context.patches, context.patch_count, PATCH)[patch])
        counts[_ROQ] += 1
    else:
        counts[_MULTIBAND if add_multiband(context, signal) else _FULL_GRID] += 1


@inline
def _restore_units(context: Any, signal: Signal) -> None:
    """Apply the waveform's constant factor, which the sums leave out."""
    detectors = detectors_of(context)
    for index in range(len(detectors)):
        found, per_unit = detectors[index].found, 1 / detectors[index].unit
        factor = complex(signal.factor[0] * per_unit, signal.factor[1] * per_unit)
        found.d_inner_h *= factor
        found.h_inner_h *= modulus_squared((factor.real, factor.imag))
        if context.times.cells:
            lags = doubles(context.times.lags, 2 * len(detectors))
            lags[2 * index], lags[2 * index + 1] = found.arrival, found.drift
            series = series_of(context.times, index)
            for row in range(len(series)):
                series[row] *= factor


@inline
def _log_likelihood(context: Any, first: int, end: int) -> float:
    """Of a range of detectors, marginalised as the context says."""
    detectors, outcome = detectors_of(context), context.outcome
    d_inner_h, h_inner_h = 0j, 0.0
    for index in range(first, end):
        d_inner_h += detectors[index].found.d_inner_h
        h_inner_h += detectors[index].found.h_inner_h
    margins = context.margins
    if not context.times.cells:
        return marginalise(margins, overlap_of(margins, d_inner_h), h_inner_h, outcome.distance)
    result, outcome.time = over_time(
        context.times, margins, (first, end), h_inner_h, outcome.distance, context.uniform
    )
    return result


def _log_likelihood_ratio(address: int, pointer: Any) -> float:
    """NaN if there is no such binary."""
    context = records(address, 1, CONTEXT)[0]
    values = carray(pointer, context.values)
    source = read_source(context.layout, values)
    farthest = _place_detectors(context, values)
    if not is_physical(source) or math.isnan(farthest):
        return math.nan
    signal = make_signal(source, context.reference_root, context.log_reference_root)
    if end_frequency(signal.waveform.scale) <= context.lowest_frequency:
        return math.nan
    in_window = farthest * context.rate < context.half_rows - 1
    context.outcome.patch = _find_patch(context, source) if in_window else -1
    context.outcome.distance = source.distance
    _add_sums(context, signal, context.outcome.patch)
    _restore_units(context, signal)
    if context.details:
        for index, detector in enumerate(detectors_of(context)):
            detector.found.log_likelihood = _log_likelihood(context, index, index + 1)
    return _log_likelihood(context, 0, context.detector_count)


@functools.cache
def compiled_function() -> Any:
    """The C function, compiled or read from the cache on first use."""
    return c_function(_log_likelihood_ratio, SIGNATURE)


@kernel
def evaluate_rows(function: int, address: int, rows: Any, results: Any) -> None:
    """The log likelihood ratio of each row of values."""
    for row in range(len(rows)):
        results[row] = call_compiled(function, address, rows[row])


@kernel
def examine_rows(
    function: int, address: int, rows: Any, uniform: Any, results: Any, outcomes: Any, found: Any
) -> None:
    """The same, keeping each call's `OUTCOME` and each detector's `RESPONSE`."""
    context = records(address, 1, CONTEXT)[0]
    for row in range(len(rows)):
        context.uniform = uniform[row]
        results[row] = call_compiled(function, address, rows[row])
        outcomes[row] = context.outcome
        for index, detector in enumerate(detectors_of(context)):
            found[row, index] = detector.found
    context.uniform = -1.0
