"""The last waveform, kept by order m, so that a call with only another phase costs little.

The strain is Σ h_m exp(i m phase). `smc_roq` tries three phases for each binary. Such calls ask for
the same runs of frequencies in the same order, so the runs are kept in that order. Every call sums
the orders in the same way, and so gives the same bits whatever came before it.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, by_precision, load_at, store_at
from bilby_roq_pv2.compiler.maths import Pair
from bilby_roq_pv2.compiler.memory import Address, Record, doubles, records
from bilby_roq_pv2.waveform.phenom_x.state import ORDERS, RUN
from bilby_roq_pv2.waveform.signal import SIGNAL, SOURCE

#: Numbers in the slot of one run: h+ and h× for each order.
SLOT_SIZE = ORDERS * RUN * 4 * LANES
#: What a slot holds: the address of the run's frequencies, its blocks, and whether it has a phase.
KEY = np.dtype([("table", "i8"), ("blocks", "i8"), ("with_phase", "i8")])
#: A `SIGNAL` starts with so many numbers that decide the waveform: the source, and its frequency.
INPUTS = SIGNAL.fields["reference_frequency"][1] // 8 + 1  # type: ignore[index]
_PHASE, _DISTANCE = (SOURCE.names.index(name) for name in ("phase", "distance"))  # type: ignore[union-attr]


@inline
def is_repeated(signal: Address, state: Record) -> bool:
    """Whether the last call had this binary, but for its phase and distance. Starts a new call."""
    new, old, is_same = doubles(signal, INPUTS), doubles(state.inputs, INPUTS), state.is_ready != 0
    for index in range(INPUTS):
        is_free = index == _DISTANCE or (index == _PHASE and state.has_free_phase != 0)
        is_same = is_same and (is_free or new[index] == old[index])
        old[index] = new[index]
    state.next_run = 0
    if not is_same:
        state.kept_runs, state.is_ready = 0, 0
    return is_same


@inline
def next_slot(
    state: Record, table: Address, blocks: int, with_phase: int, precision: Real
) -> tuple[Address, bool]:
    """Where a run is kept, and whether it is there already. Those that find no room share one."""
    index = min(state.next_run, state.slot_count - 1)
    key = records(state.keys, state.slot_count, KEY)[index]
    is_kept = key.table == table and key.blocks == blocks and key.with_phase == with_phase
    is_kept = is_kept and index < state.kept_runs
    key.table, key.blocks, key.with_phase = table, blocks, with_phase
    state.next_run, state.kept_runs = index + 1, max(state.kept_runs, index + 1)
    return state.slots + index * SLOT_SIZE * by_precision(precision, 4, 8), is_kept


@inline
def load_order(slot: Address, m: int, block: int, which: int, precision: Real) -> Pair:
    """One block of h+ (0) or h× (1), for the order m."""
    at = (((m - 1) * RUN + block) * 2 + which) * 2 * LANES
    return load_at(slot, at, precision), load_at(slot, at + LANES, precision)


@inline
def store_order(slot: Address, m: int, block: int, which: int, value: Pair) -> None:
    """Write what `load_order` reads."""
    at = (((m - 1) * RUN + block) * 2 + which) * 2 * LANES
    store_at(slot, at, value[0])
    store_at(slot, at + LANES, value[1])
