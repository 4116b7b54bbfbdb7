"""The entry points of the IMRPhenomX models, which `waveform.signal` describes."""

from bilby_roq_pv2.compiler.calls import call
from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, double, lane, like, single, store_at
from bilby_roq_pv2.compiler.maths import Pair, cos_sin, fraction, phasor, scaled
from bilby_roq_pv2.compiler.memory import Address, Record, doubles
from bilby_roq_pv2.parameters import MEGAPARSEC_METRES, SOLAR_MASS_METRES, SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.frequencies import BLOCK_SIZE
from bilby_roq_pv2.waveform.lal.duration import emission_span
from bilby_roq_pv2.waveform.phenom_x.binary import set_binary, total_spin
from bilby_roq_pv2.waveform.phenom_x.frames import set_aligned_frame, set_precessing_frame
from bilby_roq_pv2.waveform.phenom_x.memo import is_repeated, load_order, next_slot, store_order
from bilby_roq_pv2.waveform.phenom_x.state import (
    ALPHA,
    AMPLITUDE,
    COS_HALF,
    MODES,
    ORDERS,
    PHASE,
    RUN,
    SIN_HALF,
    SPARE,
    TWIST,
    load_row,
    state_of,
    store_row,
)
from bilby_roq_pv2.waveform.phenom_x.twisting import add_product, harmonics, polarisations, spinor
from bilby_roq_pv2.waveform.signal import by_mass, signal_at, store_polarisation

#: LAL refuses more unequal masses than this.
LARGEST_MASS_RATIO = 1000.0
_PER_MEGAPARSEC = SOLAR_MASS_METRES / SOLAR_MASS_SECONDS / MEGAPARSEC_METRES  # c / Mpc
_BY_ORDER = (0, 3, 1, 2, 4)  # modes with the same m share their angles
_U, _W, _CARRIER = SPARE, SPARE + 2, SPARE + 4  # each takes two rows


@inline
def _first_angle(state: Record, row: int) -> float:
    if state.is_single:
        return lane(load_row(state.rows, row, 0, single(0.0)), 0)
    return lane(load_row(state.rows, row, 0, double(0.0)), 0)


@inline
def _start_precession(address: Address, signal: Record, state: Record) -> None:
    """The angles get the constants that give them their values at the reference frequency."""
    call(state.start_angles, address)
    store_at(state.reference, LANES, double(signal.reference_root))
    store_at(state.reference, 2 * LANES, double(1 / signal.reference_root))
    store_at(state.reference, 3 * LANES, double(signal.log_reference_root))
    state.alpha_offset, state.twist_offset = 0.0, 0.0
    call(state.fill_angles, address, state.reference, 1, 2)
    alpha, twist = set_precessing_frame(signal, state)
    state.alpha_offset = alpha - _first_angle(state, ALPHA)
    state.twist_offset = twist - _first_angle(state, TWIST)


@inline
def _start(address: Address, signal: Record, state: Record) -> bool:
    source, binary, is_precessing = signal.source, state.binary, state.start_angles != 0
    # Of equal masses, LAL's precessing models take the second as the heavier.
    is_tied = is_precessing and source.mass_1 == source.mass_2
    set_binary(binary, signal, source.mass_1 < source.mass_2 or is_tied)
    is_tilted = binary.in_plane_1 != 0 or binary.in_plane_2 != 0
    if source.lambda_1 != 0 or source.lambda_2 != 0 or (is_tilted and not is_precessing):
        return False
    if binary.m1 > LARGEST_MASS_RATIO * binary.m2:
        return False
    if is_precessing:
        _start_precession(address, signal, state)
    else:
        state.spin_along, state.spin_across = total_spin(binary)
        set_aligned_frame(signal, state)
    call(state.start_carrier, address)
    if state.start_modes:
        call(state.start_modes, address)
    return True


def prepare(address: Address) -> int:
    signal, state = signal_at(address), state_of(address)
    if not is_repeated(address, state):
        state.is_ready = _start(address, signal, state)
    signal.factor = state.binary.seconds**2 * _PER_MEGAPARSEC / signal.source.distance
    state.turns[0] = complex(*cos_sin(signal.source.phase))
    for order in range(1, ORDERS):
        state.turns[order] = state.turns[order - 1] * state.turns[0]
    return state.is_ready


@inline
def _load_pair(rows: Address, row: int, block: int, precision: Real) -> Pair:
    return load_row(rows, row, block, precision), load_row(rows, row + 1, block, precision)


@inline
def _store_pair(rows: Address, row: int, block: int, value: Pair) -> None:
    store_row(rows, row, block, value[0])
    store_row(rows, row + 1, block, value[1])


@inline
def _add(
    slot: Address, m: int, block: int, is_first: bool, carrier: Pair, both: tuple[Pair, Pair]
) -> None:
    zero = like(0.0, carrier[0])
    for which in range(2):
        total = (zero, zero) if is_first else load_order(slot, m, block, which, zero)
        store_order(slot, m, block, which, add_product(total, carrier, both[which]))


@inline
def _fill_spinors(state: Record, blocks: int, precision: Real) -> None:
    rows, half_theta = state.rows, (state.half_theta[0], state.half_theta[1])
    for block in range(blocks):
        cosine, sine = (
            load_row(rows, COS_HALF, block, precision),
            load_row(rows, SIN_HALF, block, precision),
        )
        u, w = spinor(half_theta, (cosine, sine), phasor(-load_row(rows, ALPHA, block, precision)))
        _store_pair(rows, _U, block, u)
        _store_pair(rows, _W, block, w)


@inline
def _add_twisted(
    state: Record, mode: int, blocks: int, slot: Address, is_first: bool, precision: Real
) -> None:
    rows, m, weight = state.rows, MODES[mode][1], state.weights[mode, 0]
    for block in range(blocks):
        size, turns = _load_pair(rows, AMPLITUDE, block, precision)
        turns = fraction(turns + m * load_row(rows, TWIST, block, precision))
        _store_pair(rows, _CARRIER, block, scaled(phasor(turns), size * weight))
    for block in range(blocks):
        u, w = _load_pair(rows, _U, block, precision), _load_pair(rows, _W, block, precision)
        right, left = harmonics(mode, u, w)
        carrier = _load_pair(rows, _CARRIER, block, precision)
        _add(slot, m, block, is_first, carrier, polarisations(right, left))


@inline
def _add_aligned(
    state: Record, mode: int, blocks: int, slot: Address, is_first: bool, precision: Real
) -> None:
    rows, plus, cross = state.rows, state.aligned[mode, 0], state.aligned[mode, 1]
    both = (plus.real, plus.imag), (cross.real, cross.imag)
    for block in range(blocks):
        turns, size = (
            load_row(rows, PHASE, block, precision),
            load_row(rows, AMPLITUDE, block, precision),
        )
        _add(slot, MODES[mode][1], block, is_first, scaled(phasor(turns), size), both)


@inline
def _fill_orders(
    address: Address, run: Address, blocks: int, slot: Address, with_phase: int, precision: Real
) -> None:
    state, order = state_of(address), 0
    for mode in _BY_ORDER:
        if not state.modes >> mode & 1:
            continue
        is_first, order = MODES[mode][1] != order, MODES[mode][1]
        if mode:
            call(state.fill_mode, address, run, blocks, mode)
        else:
            call(state.fill_carrier, address, run, blocks, with_phase)
        if not state.fill_angles:
            _add_aligned(state, mode, blocks, slot, is_first, precision)
            continue
        if is_first:
            call(state.fill_angles, address, run, blocks, order)
            _fill_spinors(state, blocks, precision)
        _add_twisted(state, mode, blocks, slot, is_first, precision)


@inline
def _sum_orders(state: Record, slot: Address, block: int, which: int, precision: Real) -> Pair:
    total = like(0.0, precision), like(0.0, precision)
    for m in range(1, ORDERS + 1):
        if state.orders >> m & 1:
            turn, part = state.turns[m - 1], load_order(slot, m, block, which, precision)
            total = add_product(total, part, (turn.real, turn.imag))
    return total


@inline
def _fill(
    address: Address, table: Address, blocks: int, planes: Address, with_phase: int, precision: Real
) -> None:
    state = state_of(address)
    with_phase = with_phase if state.modes == 1 else 1
    for first in range(0, blocks, RUN):
        run, count = table + 8 * first * BLOCK_SIZE, min(blocks - first, RUN)
        slot, is_kept = next_slot(state, run, count, with_phase, precision)
        if not is_kept:
            _fill_orders(address, run, count, slot, with_phase, precision)
        for block in range(count):
            for which in range(2):
                total = _sum_orders(state, slot, block, which, precision)
                store_polarisation(planes, which, (first + block) * LANES, total)


def fill_single(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    _fill(signal, table, blocks, planes, phase, single(0.0))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    _fill(signal, table, blocks, planes, phase, double(0.0))
    return 0


def arrival(address: Address, table: Address, blocks: int, early: Address, late: Address) -> int:
    state, binary = state_of(address), by_mass(signal_at(address).source)
    for index in range(blocks * LANES):
        frequency = doubles(table, 0)[index // LANES * BLOCK_SIZE + index % LANES]
        doubles(early, 0)[index], doubles(late, 0)[index] = emission_span(
            frequency, state.binary.seconds, binary, state.highest_order, False
        )
    return 0
