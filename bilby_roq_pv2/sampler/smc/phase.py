"""The orbital phase, counted from the phase that fits best.

Given the other parameters the data fix the phase to about 1 / (2 SNR), but where they fix it varies
wildly, and differently for each waveform model. No mixture can follow so thin a sheet. So a few
calls at trial phases find the sheet first, and the sampled phase is counted from there.

A shift around a circle keeps a uniform prior, whatever decides the shift. So the answer is right
for any waveform. The shift is merely most useful where the mode exp(2i phase) dominates.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.priors.transform import Floats
from bilby_roq_pv2.sampler.problem import Target, log_likelihood_at
from bilby_roq_pv2.sampler.smc.chart import Record
from bilby_roq_pv2.sampler.streams import without_reference_counts

#: How many trial phases find the best: for a sinusoid, and for ln L with distance marginalised.
SINUSOID, MARGINALISED = 3, 5


@inline
def _at(phase: Record, offset: float, target: Target, point: Floats, arguments: Floats) -> float:
    point[phase.slot] = phase.start + offset % phase.width
    return log_likelihood_at(target, point, arguments)


@inline
def _best_offset(phase: Record, target: Target, point: Floats, arguments: Floats) -> float:
    cosine = sine = 0.0
    for third in range(3):
        value = _at(phase, third * math.pi / 3, target, point, arguments)
        cosine += value * math.cos(third * 2 * math.pi / 3)
        sine += value * math.sin(third * 2 * math.pi / 3)
    best = math.atan2(sine, cosine) / 2
    if phase.trials == MARGINALISED:
        # Near its peak that ln L is (SNR cos 2δ)² / 2, at a phase δ from the best.
        before = max(_at(phase, best - math.pi / 8, target, point, arguments), 0.0)
        after = max(_at(phase, best + math.pi / 8, target, point, arguments), 0.0)
        best += math.asin((after - before) / (after + before + 1)) / 4
    return best if math.isfinite(best) else 0.0


@without_reference_counts
def shifted_log_likelihood(
    phase: Record, target: Target, point: Floats, arguments: Floats
) -> float:
    """ln L at a point whose phase is counted from the best. It leaves the true phase there."""
    if phase.trials == 0:
        return log_likelihood_at(target, point, arguments)
    offset = point[phase.slot] - phase.start
    return _at(
        phase, offset + _best_offset(phase, target, point, arguments), target, point, arguments
    )
