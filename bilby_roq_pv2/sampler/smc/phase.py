"""The orbital phase, counted from the phase that fits best.

Given the other parameters the data fix the phase to about 1 / (2 SNR), but where they fix it varies
wildly, and differently for each waveform model. No mixture can follow so thin a sheet. So the sheet
is found first, from the argument of the complex (d|h) at a trial phase, and the sampled phase is
counted from there. With higher modes a second trial, half a turn away, cancels those of odd m.

A shift around a circle keeps a uniform prior, whatever decides the shift. So the answer is right
for any waveform. The shift is merely most useful where the mode exp(2i phase) dominates.
"""

import math
from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline, routine, without_reference_counts
from bilby_roq_pv2.priors.transform import Floats, Integers
from bilby_roq_pv2.sampler.problem import Target, log_likelihood_at
from bilby_roq_pv2.sampler.smc.chart import Record


class Overlaps(NamedTuple):
    """Where a call leaves each detector's (d|h): the real part at a place, then the imaginary."""

    memory: Floats
    places: Integers


@inline
def _best_offset(
    phase: Record, target: Target, overlaps: Overlaps, point: Floats, arguments: Floats
) -> float:
    real = imag = 0.0
    for trial in range(phase.trials):
        point[phase.slot] = phase.start + trial * math.pi
        if not math.isfinite(log_likelihood_at(target, point, arguments)):
            return 0.0  # the overlaps are still those of an earlier call
        for index in range(len(overlaps.places)):
            real += overlaps.memory[overlaps.places[index]]
            imag += overlaps.memory[overlaps.places[index] + 1]
    return -math.atan2(imag, real) / 2


@without_reference_counts
@routine
def shifted_log_likelihood(
    phase: Record, target: Target, overlaps: Overlaps, point: Floats, arguments: Floats
) -> float:
    """ln L at a point whose phase is counted from the best. It leaves the true phase there."""
    if phase.trials:
        offset = point[phase.slot] - phase.start
        offset += _best_offset(phase, target, overlaps, point, arguments)
        point[phase.slot] = phase.start + offset % phase.width
    return log_likelihood_at(target, point, arguments)
