"""The entry points of the higher co-precessing modes.

``start(signal)`` works out their constants, after the carrier's. ``fill(signal, table, blocks,
mode)`` writes the rows `AMPLITUDE` and `PHASE` for one of `MODES`.
"""

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import Real, double, like, single
from bilby_roq_pv2.compiler.maths import fraction
from bilby_roq_pv2.compiler.memory import Address, doubles
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.waveform.phenom_x.modes import mode_at, set_modes
from bilby_roq_pv2.waveform.phenom_x.state import AMPLITUDE, PHASE, state_of, store_row


def start(signal: Address) -> int:
    state = state_of(signal)
    set_modes(state.carrier, state.modes)
    return 0


@inline
def _fill(signal: Address, table: Address, blocks: int, mode: int, precision: Real) -> None:
    state = state_of(signal)
    carrier, rows = state.carrier, state.rows
    for block in range(blocks):
        size, turns = mode_at(carrier, mode, load_block(doubles(table, 0), block), precision)
        store_row(rows, AMPLITUDE, block, size)
        store_row(rows, PHASE, block, like(fraction(turns), precision))


def fill_single(signal: Address, table: Address, blocks: int, mode: int) -> int:
    _fill(signal, table, blocks, mode, single(0.0))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, mode: int) -> int:
    _fill(signal, table, blocks, mode, double(0.0))
    return 0
