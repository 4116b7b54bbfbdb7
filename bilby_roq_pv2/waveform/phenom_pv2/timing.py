"""When a waveform emits each frequency, from the slope of its phase."""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, double, where
from bilby_roq_pv2.waveform.frequencies import Block
from bilby_roq_pv2.waveform.phenom_d.tides import Tides
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    Waveform,
    carrier_turns,
    end_frequency,
    opening_angle,
    precession_turns,
)

_STEP = 1e-6  # relative, in frequency
_ROOT_STEP = (1 + _STEP) ** (1 / 3)
_LOG_ROOT_STEP = math.log(_ROOT_STEP)
# Harmonic k, of relative size up to about tan^k(β/2), counts while that is above this.
_FAINTEST = 1e-5


@inline
def arrival_span(waveform: Waveform, block: Block, tides: Tides | None) -> tuple[Real, Real]:
    """The earliest and latest of the precession harmonics, in seconds; 0 above the cutoff."""
    higher = Block(
        block.frequency * (1 + _STEP),
        block.cube_root * _ROOT_STEP,
        block.per_cube_root * (1 / _ROOT_STEP),
        block.log_cube_root + _LOG_ROOT_STEP,
        block.leading_amplitude,
    )
    zero = double(0.0)
    per_step = 1 / (block.frequency * _STEP)
    per_step = where(block.frequency > end_frequency(waveform.scale, tides), zero, per_step)
    here = carrier_turns(waveform, block, zero, tides)
    main = (here - carrier_turns(waveform, higher, zero, tides)) * per_step
    lag = (precession_turns(waveform, higher) - precession_turns(waveform, block)) * per_step
    tangent, _ = opening_angle(waveform, block, zero)
    last, size = main, tangent
    for _harmonic in range(4):
        last = where(size > _FAINTEST, last + lag, last)
        size *= tangent
    return where(last < main, last, main), where(last < main, main, last)
