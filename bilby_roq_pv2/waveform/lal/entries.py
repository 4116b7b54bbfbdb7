"""The entry points that call LAL from compiled code, as `waveform.signal` describes them.

A call to LAL has a fixed cost of up to a second. So the announced frequencies are merged into one
sorted sequence, the first ``fill`` calls LAL on it, and each ``fill`` copies its share.
"""

import ctypes
import functools
import math

import lal
import lalsimulation
import numpy as np

from bilby_roq_pv2.compiler.calls import call
from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES
from bilby_roq_pv2.compiler.memory import (
    Address,
    Arena,
    Doubles,
    Record,
    Singles,
    doubles,
    records,
    singles,
)
from bilby_roq_pv2.parameters import MEGAPARSEC_METRES, SOLAR_MASS_SECONDS
from bilby_roq_pv2.waveform.frequencies import BLOCK_SIZE
from bilby_roq_pv2.waveform.lal.duration import emission_span
from bilby_roq_pv2.waveform.signal import PLANE, by_mass, magnitude_of, signal_at

_FUNCTIONS = {
    "sequence": "XLALSimInspiralChooseFDWaveformSequence",
    "transform": "XLALSimInspiralTransformPrecessingNewInitialConditions",
    "insert_lambda_1": "XLALSimInspiralWaveformParamsInsertTidalLambda1",
    "insert_lambda_2": "XLALSimInspiralWaveformParamsInsertTidalLambda2",
    "copy_dictionary": "XLALDictUpdate",
    "clear_dictionary": "XLALClearDict",
    "destroy_series": "XLALDestroyCOMPLEX16FrequencySeries",
    "clear_error": "XLALClearErrno",
}
_STATE = np.dtype(
    [
        ("count", "i8"),  # these two are a REAL8Sequence of LAL's
        ("frequencies", "i8"),  # address
        ("plus", "i8"),  # LAL writes the addresses of its two series here
        ("cross", "i8"),
        ("spins", "f8", 7),  # the inclination, and the components of the spins
        ("values", "i8"),  # address: (frequency, real and imaginary parts of h+ and h×)
        ("is_evaluated", "i8"),
        ("flags", "i8"),  # address of a LALDict
        ("dictionary", "i8"),  # and of the copy that LAL may write to
        ("approximant", "i8"),
        ("highest_order", "i8"),
        ("has_tides", "i8"),
        ("is_precessing", "i8"),
        ("cutoff", "f8"),  # in M f
        ("start_factor", "f8"),  # bilby starts LAL at this times the lowest frequency
        *((name, "i8") for name in _FUNCTIONS),
    ]
)
_PLUS, _CROSS, _SPINS = 16, 24, 32  # bytes into the state
_SERIES_DATA = 120  # bytes into a COMPLEX16FrequencySeries
_SOLAR_MASS = lal.MSUN_SI
_UNIT = 1e-20  # of the strain at 1 Mpc: in these units its square fits in float32


@functools.cache
def _addresses() -> dict[str, int]:
    """Of LAL's functions, once it is known that its series are laid out as we read them."""
    series = lal.CreateCOMPLEX16FrequencySeries("probe", 0, 0, 1, lal.DimensionlessUnit, 3)
    if ctypes.c_void_p.from_address(int(series.this) + _SERIES_DATA).value != int(series.data.this):
        raise ValueError(
            f"LAL {lal.__version__} lays out its series in a way that bilby_roq_pv2 does not know. "
            "Install lalsuite 7.25 or 7.26, or upgrade bilby_roq_pv2."
        )
    library = ctypes.CDLL(lalsimulation._lalsimulation.__file__)
    return {
        name: ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value or 0
        for name, symbol in _FUNCTIONS.items()
    }


def make_state(flags: lal.Dict, capacity: int, arena: Arena, **facts: float) -> Address:
    """For at most ``capacity`` announced frequencies. ``facts`` are the model's own fields."""
    state = np.zeros(1, _STATE)
    fields = {
        "frequencies": arena.address(np.empty(capacity + 2)),
        "values": arena.address(np.empty(4 * (capacity + 2))),
        "flags": int(arena.hold(flags).this),
        "dictionary": int(arena.hold(lal.CreateDict()).this),
    }
    for name, value in (fields | facts | _addresses()).items():
        state[name] = value
    return arena.address(state)


@inline
def _state(signal: Record) -> Record:
    return records(signal.state, 1, _STATE)[0]


@inline
def _set_spins(signal: Record, state: Record) -> bool:
    source, at = signal.source, signal.state + _SPINS
    one, two = source.spin_1, source.spin_2
    theta_jn = math.atan2(source.sin_theta_jn, source.cos_theta_jn)
    if one.in_plane == 0 and two.in_plane == 0:
        for index, value in enumerate((theta_jn, 0.0, 0.0, one.along, 0.0, 0.0, two.along)):
            state.spins[index] = value
        return True
    return state.is_precessing != 0 and not call(
        state.transform, at, at + 8, at + 16, at + 24, at + 32, at + 40, at + 48,
        theta_jn, source.phi_jl,
        math.atan2(one.in_plane, one.along), math.atan2(two.in_plane, two.along), source.phi_12,
        min(magnitude_of(one), 1.0), min(magnitude_of(two), 1.0),
        source.mass_1 * _SOLAR_MASS, source.mass_2 * _SOLAR_MASS,
        signal.reference_frequency, source.phase,
    )  # fmt: skip


def prepare(address: Address) -> int:
    signal = signal_at(address)
    state, source = _state(signal), signal.source
    signal.factor, signal.rotation = _UNIT / source.distance, 1.0
    signal.end = state.cutoff / ((source.mass_1 + source.mass_2) * SOLAR_MASS_SECONDS)
    state.is_evaluated = 1  # so that the first announcement starts a new sequence
    return _set_spins(signal, state)


def announce(address: Address, table: Address, blocks: int) -> int:
    signal = signal_at(address)
    state, end = _state(signal), signal.end * (1 - 1e-12)
    merged, tail, new = doubles(state.frequencies, 0), doubles(state.values, 0), doubles(table, 0)
    if state.is_evaluated:
        # Some models depend on their first or last frequency: give them those of bilby's call.
        merged[0] = signal.lowest_frequency * state.start_factor
        merged[1] = min(signal.highest_frequency, end)
        state.count, state.is_evaluated = 2, 0
    count, waiting = state.count, 0
    while count > 0 and merged[count - 1] >= new[0]:
        count -= 1
        tail[waiting] = merged[count]
        waiting += 1
    index = 0
    while waiting or index < blocks * LANES:
        frequency = math.inf
        if index < blocks * LANES:
            frequency = new[index // LANES * BLOCK_SIZE + index % LANES]
        if waiting and tail[waiting - 1] <= frequency:
            waiting -= 1
            frequency = tail[waiting]
        else:
            index += 1
        if frequency <= end and (count == 0 or frequency > merged[count - 1]):
            merged[count] = frequency
            count += 1
    state.count = count
    return 0


@inline
def _take(series: Address, state: Record, first: int, succeeded: bool) -> None:
    """Copy one of LAL's series into two columns of the values, and free it."""
    values = doubles(state.values, 0)
    data, length = 0, 0
    if series and succeeded:
        sequence = records(series + _SERIES_DATA, 1, np.int64)[0]
        length, data = records(sequence, 1, np.uint32)[0], records(sequence + 8, 1, np.int64)[0]
    parts = doubles(data, 0)
    for index in range(state.count):
        for part in range(2):
            value = parts[2 * index + part] if length == state.count else math.nan
            values[4 * index + first + part] = value * (1 / _UNIT)
    call(state.destroy_series, series)


@routine
def _evaluate(signal: Record, state: Record) -> None:
    source, spins, dictionary = signal.source, state.spins, state.dictionary
    call(state.clear_dictionary, dictionary)
    call(state.copy_dictionary, dictionary, state.flags)
    call(state.insert_lambda_1, dictionary, source.lambda_1)
    call(state.insert_lambda_2, dictionary, source.lambda_2)
    call(state.clear_error)
    state.plus, state.cross, state.is_evaluated = 0, 0, 1
    status = call(
        state.sequence, signal.state + _PLUS, signal.state + _CROSS, source.phase,
        source.mass_1 * _SOLAR_MASS, source.mass_2 * _SOLAR_MASS,
        spins[1], spins[2], spins[3], spins[4], spins[5], spins[6],
        signal.reference_frequency, MEGAPARSEC_METRES, spins[0],
        dictionary, state.approximant, signal.state,
    )  # fmt: skip
    call(state.clear_error)
    _take(state.plus, state, 0, status == 0)
    _take(state.cross, state, 2, status == 0)


@inline
def _fill(address: Address, table: Address, blocks: int, planes: Doubles | Singles) -> None:
    signal = signal_at(address)
    state = _state(signal)
    if not state.is_evaluated:
        _evaluate(signal, state)
    merged, values, wanted = (
        doubles(state.frequencies, 0),
        doubles(state.values, 0),
        doubles(table, 0),
    )
    place, above = 0, state.count - 1
    while place < above:
        middle = (place + above) // 2
        place, above = (middle + 1, above) if merged[middle] < wanted[0] else (place, middle)
    for index in range(blocks * LANES):
        frequency = wanted[index // LANES * BLOCK_SIZE + index % LANES]
        while place < state.count - 1 and merged[place] < frequency:
            place += 1
        for plane in range(4):
            is_live = merged[place] == frequency
            planes[plane * PLANE + index] = values[4 * place + plane] if is_live else 0.0


def fill_single(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    _fill(signal, table, blocks, singles(planes, 0))
    return 0


def fill_double(signal: Address, table: Address, blocks: int, planes: Address, phase: int) -> int:
    _fill(signal, table, blocks, doubles(planes, 0))
    return 0


def arrival(address: Address, table: Address, blocks: int, early: Address, late: Address) -> int:
    signal = signal_at(address)
    state, source = _state(signal), signal.source
    binary = by_mass(source)
    seconds = (source.mass_1 + source.mass_2) * SOLAR_MASS_SECONDS
    for index in range(blocks * LANES):
        frequency = doubles(table, 0)[index // LANES * BLOCK_SIZE + index % LANES]
        doubles(early, 0)[index], doubles(late, 0)[index] = emission_span(
            frequency, seconds, binary, state.highest_order, state.has_tides != 0
        )
    return 0
