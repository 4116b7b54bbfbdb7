"""IMRPhenomPv2's compiled entry points, which `waveform.signal` describes."""

from bilby_roq_pv2.compiler.calls import keep, recall
from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, double, like, load_at, single, store_at
from bilby_roq_pv2.compiler.maths import fraction, phasor, product, scaled
from bilby_roq_pv2.compiler.memory import Address, doubles
from bilby_roq_pv2.waveform.frequencies import load_block
from bilby_roq_pv2.waveform.phenom_d.tides import Tides
from bilby_roq_pv2.waveform.phenom_pv2.frames import make_signal
from bilby_roq_pv2.waveform.phenom_pv2.timing import arrival_span
from bilby_roq_pv2.waveform.phenom_pv2.twisting import (
    Waveform,
    carrier_turns,
    end_frequency,
    magnitudes,
    precession_turns,
    twisted,
)
from bilby_roq_pv2.waveform.signal import (
    BLOCKS_AT_ONCE,
    by_mass,
    load_polarisation,
    signal_at,
    store_polarisation,
)

#: LAL refuses more unequal masses than this.
LARGEST_MASS_RATIO = 100.0
# The state is a run of angles, and then the `Waveform`, which is under 128 numbers.
_ANGLES = BLOCKS_AT_ONCE * LANES
STATE_SIZE = _ANGLES + 128


@inline
def _make(address: Address, tides: Tides | None) -> Waveform:
    signal = signal_at(address)
    waveform, factor, rotation = make_signal(
        signal.source, signal.reference_root, signal.log_reference_root, tides
    )
    signal.factor, signal.rotation = complex(*factor), complex(*rotation)
    signal.end = end_frequency(waveform.scale, tides)
    return waveform


@inline
def _without_tides(address: Address) -> Waveform:
    """Tides change a `Waveform`'s values, and not its type."""
    return _make(address, None)


@inline
def start(address: Address, tides: Tides | None) -> bool:
    """What ``prepare`` does."""
    signal = signal_at(address)
    keep(signal.state + 8 * _ANGLES, _make(address, tides))
    return by_mass(signal.source)[0] * LARGEST_MASS_RATIO >= 1


@inline
def fill_planes(
    address: Address,
    at: Address,
    blocks: int,
    planes: Address,
    with_phase: int,
    precision: Real,
    tides: Tides | None,
) -> None:
    """Several short loops beat one long one: their values fit in registers, and blocks overlap."""
    angles, table = signal_at(address).state, doubles(at, 0)
    waveform = recall(angles + 8 * _ANGLES, _without_tides)
    for block in range(blocks):
        alpha = precession_turns(waveform, load_block(table, block))
        store_at(angles, block * LANES, -like(fraction(alpha), precision))
    for block in range(blocks):
        sizes = magnitudes(waveform, load_block(table, block), precision, tides)
        store_polarisation(planes, 1, block * LANES, sizes)
    for place in range(0, blocks * LANES, LANES):
        _, tangent = load_polarisation(planes, 1, place, precision)
        z = scaled(phasor(load_at(angles, place, precision)), tangent)
        store_polarisation(planes, 0, place, z)
    for place in range(0, blocks * LANES, LANES):
        size, _ = load_polarisation(planes, 1, place, precision)
        plus, cross = twisted(waveform, load_polarisation(planes, 0, place, precision))
        store_polarisation(planes, 0, place, scaled(plus, size))
        store_polarisation(planes, 1, place, scaled(cross, size))
    if not with_phase:
        return
    for block in range(blocks):
        phase = carrier_turns(waveform, load_block(table, block), precision, tides)
        store_at(angles, block * LANES, like(fraction(phase), precision))
    for place in range(0, blocks * LANES, LANES):
        carrier = phasor(load_at(angles, place, precision))
        for which in range(2):
            value = product(carrier, load_polarisation(planes, which, place, precision))
            store_polarisation(planes, which, place, value)


@inline
def fill_arrivals(
    signal: Address, table: Address, blocks: int, early: Address, late: Address, tides: Tides | None
) -> None:
    """What ``arrival`` does."""
    waveform = recall(signal_at(signal).state + 8 * _ANGLES, _without_tides)
    for block in range(blocks):
        first, last = arrival_span(waveform, load_block(doubles(table, 0), block), tides)
        store_at(early, block * LANES, first)
        store_at(late, block * LANES, last)


def prepare(address: Address) -> int:
    source = signal_at(address).source
    return start(address, None) and source.lambda_1 == 0 and source.lambda_2 == 0


def fill_single(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    fill_planes(signal, table, blocks, planes, phase, single(0.0), None)
    return 0


def fill_double(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    fill_planes(signal, table, blocks, planes, phase, double(0.0), None)
    return 0


def arrival(signal: Address, table: Address, blocks: int, early: Address, late: Address) -> int:
    fill_arrivals(signal, table, blocks, early, late, None)
    return 0
