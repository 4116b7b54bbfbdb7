"""The entry points of the carrier: the co-precessing (2, 2) mode.

``start(signal)`` works out its constants. ``fill(signal, table, blocks, with_phase)`` writes the
rows `AMPLITUDE` and `PHASE`.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, double, like, single
from bilby_roq_pv2.compiler.maths import fraction
from bilby_roq_pv2.compiler.memory import Address, Record, doubles
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.waveform.phenom_x.binary import total_spin
from bilby_roq_pv2.waveform.phenom_x.carrier import (
    carrier_amplitude,
    carrier_turns,
    end_frequency,
    set_carrier,
)
from bilby_roq_pv2.waveform.phenom_x.remnant import final_spin
from bilby_roq_pv2.waveform.phenom_x.state import AMPLITUDE, PHASE, state_of, store_row
from bilby_roq_pv2.waveform.signal import signal_at


@inline
def _remnant_spin(state: Record) -> float:
    """The aligned-spin fit's last L, plus the total spin (Pratten et al. 2021, section IV)."""
    binary = state.binary
    aligned = final_spin(binary.m1, binary.m2, binary.chi_1, binary.chi_2)
    along = aligned + (state.spin_along - total_spin(binary)[0])
    return math.copysign(min(math.sqrt(abs(along * along + state.spin_across)), 1.0), aligned)


def start(address: Address) -> int:
    signal, state = signal_at(address), state_of(address)
    binary = state.binary
    set_carrier(
        state.carrier, binary.m1, binary.m2, binary.chi_1, binary.chi_2,
        _remnant_spin(state), binary.seconds, signal.reference_frequency,
    )  # fmt: skip
    signal.end = end_frequency(state.carrier)
    return 0


@inline
def _fill(signal: Address, at: Address, blocks: int, with_phase: int, precision: Real) -> None:
    state, table = state_of(signal), doubles(at, 0)
    carrier, rows = state.carrier, state.rows
    for block in range(blocks):
        size = carrier_amplitude(carrier, load_block(table, block), precision)
        store_row(rows, AMPLITUDE, block, size)
    for block in range(blocks):
        turns = double(0.0)
        if with_phase:
            turns = fraction(carrier_turns(carrier, load_block(table, block), precision))
        store_row(rows, PHASE, block, like(turns, precision))


def fill_single(signal: Address, table: Address, blocks: int, phase: int) -> int:
    _fill(signal, table, blocks, phase, single(0.0))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, phase: int) -> int:
    _fill(signal, table, blocks, phase, double(0.0))
    return 0
