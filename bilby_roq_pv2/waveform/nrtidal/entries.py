"""The entry points with tides, for both versions. They compile apart from IMRPhenomPv2's."""

from bilby_roq_pv2.compiler.calls import keep, recall
from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import double, single
from bilby_roq_pv2.compiler.memory import Address, Record, doubles
from bilby_roq_pv2.waveform.phenom_d.tides import Tides, make_tides
from bilby_roq_pv2.waveform.phenom_pv2 import entries
from bilby_roq_pv2.waveform.phenom_pv2.entries import fill_arrivals, fill_planes, start
from bilby_roq_pv2.waveform.phenom_pv2.frames import intrinsic_parameters
from bilby_roq_pv2.waveform.signal import signal_at

# After IMRPhenomPv2's state come the `Tides`, which are under 31 numbers, and then the version.
_TIDES = 8 * entries.STATE_SIZE
STATE_SIZE = entries.STATE_SIZE + 32


@inline
def tides_of(source: Record, version: float) -> Tides:
    """For a `SOURCE` record."""
    body, lambdas = intrinsic_parameters(source), (source.lambda_1, source.lambda_2)
    if source.mass_2 > source.mass_1:
        lambdas = lambdas[1], lambdas[0]
    return make_tides((body.m1, body.m2), (body.chi_1, body.chi_2), lambdas, version)


@inline
def _make(address: Address) -> Tides:
    signal = signal_at(address)
    return tides_of(signal.source, doubles(signal.state, STATE_SIZE)[STATE_SIZE - 1])


@inline
def _kept(address: Address) -> Tides:
    return recall(signal_at(address).state + _TIDES, _make)


def prepare(address: Address) -> int:
    tides = _make(address)
    keep(signal_at(address).state + _TIDES, tides)
    return start(address, tides)


def fill_single(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    fill_planes(signal, table, blocks, planes, phase, single(0.0), _kept(signal))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    fill_planes(signal, table, blocks, planes, phase, double(0.0), _kept(signal))
    return 0


def arrival(signal: Address, table: Address, blocks: int, early: Address, late: Address) -> int:
    fill_arrivals(signal, table, blocks, early, late, _kept(signal))
    return 0
