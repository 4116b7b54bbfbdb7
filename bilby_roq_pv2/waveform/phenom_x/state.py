"""The memory that the parts of an IMRPhenomX model share.

The modes, the angles and the twist are compiled apart and call each other by address, so that the
four models share their code, and none compiles a part that it lacks.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, load_at, store_at
from bilby_roq_pv2.compiler.memory import Address, Record, records
from bilby_roq_pv2.waveform.phenom_x.binary import BINARY
from bilby_roq_pv2.waveform.signal import signal_at

#: The co-precessing modes (l, m), in the order of the `modes` module.
MODES = ((2, 2), (2, 1), (3, 3), (3, 2), (4, 4))
ORDERS = 4
#: Blocks of frequencies that go through all the stages together, in the first-level cache.
RUN = 8
#: Rows of the workspace. Angles are in turns, from −1/2 to 1/2.
AMPLITUDE, PHASE = 0, 1  # of a mode
ALPHA, TWIST, COS_HALF, SIN_HALF = 2, 3, 4, 5  # α, α − ε, cos(β/2) and sin(β/2)
SPARE, ROWS = 6, 14  # those from `SPARE` on are any stage's own
_ROW_BYTES = 8 * RUN * LANES

STATE = np.dtype(
    [
        ("binary", BINARY),
        # Set with the angles:
        ("spin_along", "f8"),  # the total spin that the remnant gets
        ("spin_across", "f8"),  # the square of its part in the plane
        ("orbit", "f8"),  # L at the reference frequency
        ("has_nnlo_angles", "i8"),
        # Set with the frame:
        ("alpha_offset", "f8"),
        ("twist_offset", "f8"),
        ("half_theta", "f8", 2),  # the cosine and sine of half the line of sight's angle to J
        ("aligned", "c16", (len(MODES), 2)),  # without precession, each mode's h+ and h×
        ("has_free_phase", "i8"),  # whether the phase enters only as exp(i m phase)
        ("turns", "c16", ORDERS),  # those factors
        # What `memo` keeps:
        *((name, "i8") for name in ("is_ready", "next_run", "kept_runs", "slot_count")),
        *((name, "i8") for name in ("inputs", "keys", "slots")),  # addresses
        # Set once:
        ("weights", "f8", (len(MODES), 2)),  # of the harmonics +m and −m: 0 leaves one out
        ("modes", "i8"),  # a bit for each mode that is wanted
        ("orders", "i8"),  # and for each of their m, from 1
        ("highest_order", "i8"),
        ("is_single", "i8"),
        # Addresses of entry points, 0 if there is no such part, and of memory:
        *((name, "i8") for name in ("start_angles", "start_carrier", "start_modes")),
        *((name, "i8") for name in ("fill_angles", "fill_carrier", "fill_mode")),
        *((name, "i8") for name in ("angles", "carrier", "reference", "rows")),
    ]
)
#: Numbers that the angles keep.
ANGLES_SIZE = 64


@inline
def state_of(signal: Address) -> Record:
    """The `STATE` of a signal."""
    return records(signal_at(signal).state, 1, STATE)[0]


@inline
def load_row(rows: Address, row: int, block: int, precision: Real) -> Real:
    """One block of the workspace."""
    return load_at(rows + row * _ROW_BYTES, block * LANES, precision)


@inline
def store_row(rows: Address, row: int, block: int, values: Real) -> None:
    """Write what `load_row` reads."""
    store_at(rows + row * _ROW_BYTES, block * LANES, values)
