"""IMRPhenomXHM's five modes, in the convention of `carrier`, whose state this one extends."""

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import LANES, Real, lane, like, where
from bilby_roq_pv2.compiler.maths import Pair
from bilby_roq_pv2.compiler.memory import Address, Record, records
from bilby_roq_pv2.waveform.frequencies import Block
from bilby_roq_pv2.waveform.phenom_x.carrier import CARRIER, carrier_at, point_of
from bilby_roq_pv2.waveform.phenom_x.carrier_amplitude import carrier_amplitude_at
from bilby_roq_pv2.waveform.phenom_x.fits import evaluate_fits, read_fits
from bilby_roq_pv2.waveform.phenom_x.mixing import MIXED, MIXING, mixture_at, set_mixed
from bilby_roq_pv2.waveform.phenom_x.mode_amplitude import (
    MODE_AMPLITUDE,
    mode_amplitude_at,
    ringdown_at,
    set_inspiral,
    set_intermediate,
    set_ringdown,
    set_silent,
)
from bilby_roq_pv2.waveform.phenom_x.mode_phase import add_inspiral, set_unmixed
from bilby_roq_pv2.waveform.phenom_x.phase import PHASE, turns_at

#: (l, m). A mode's index is its place here.
MODES = ((2, 2), (2, 1), (3, 3), (3, 2), (4, 4))
_ORDERS = tuple(m for _, m in MODES)
_FITS, _TABLE = read_fits("xhm_fits.txt")

# Where the parts of the state start, in bytes.
_PHASES = CARRIER.itemsize - PHASE.itemsize
_AMPLITUDES = _PHASES + len(MODES) * PHASE.itemsize
_MIXING = _AMPLITUDES + (len(MODES) - 1) * MODE_AMPLITUDE.itemsize
_FIT_VALUES = _MIXING + MIXING.itemsize
STATE_SIZE = (_FIT_VALUES + _FITS.itemsize) // 8


@inline
def _phase(address: Address, index: int) -> Record:
    return records(address + _PHASES, len(MODES), PHASE)[index]


@inline
def _amplitude(address: Address, index: int) -> Record:
    return records(address + _AMPLITUDES, len(MODES) - 1, MODE_AMPLITUDE)[index - 1]


@inline
def _mixing(address: Address) -> Record:
    return records(address + _MIXING, 1, MIXING)[0]


@routine
def set_modes(address: Address, wanted: int) -> None:
    """After `set_carrier`, start on the modes whose indices are the bits set in ``wanted``."""
    carrier, fits = carrier_at(address), records(address + _FIT_VALUES, 1, _FITS)[0]
    binary = carrier.binary
    evaluate_fits(_TABLE, binary, carrier.scratch, address + _FIT_VALUES)
    are_identical = binary.delta + abs(binary.chi_1 - binary.chi_2) < 1e-15
    for index in range(1, len(MODES)):
        if not wanted >> index & 1:
            continue
        phase, amplitude, m = _phase(address, index), _amplitude(address, index), _ORDERS[index]
        if index == MIXED:
            ringdown = set_mixed(_mixing(address), amplitude, phase, carrier, fits)
        else:
            set_unmixed(phase, carrier, fits, index, m)
            ringdown = set_ringdown(amplitude, fits, carrier.remnant, index)
        add_inspiral(phase, carrier, m)
        inspiral_end = set_inspiral(amplitude, binary, fits, carrier.fits.meco, index, m)
        set_intermediate(amplitude, fits, index, inspiral_end, ringdown)
        if are_identical and m % 2:
            set_silent(amplitude)


@inline
def mode_at(address: Address, index: int, block: Block, precision: Real) -> Pair:
    """A mode's amplitude on lanes like ``precision``, and its phase in turns on float64 lanes."""
    carrier, phase = carrier_at(address), _phase(address, index)
    at = point_of(carrier, block)
    turns = turns_at(phase, at, precision)
    if index == 0:
        size = carrier_amplitude_at(carrier.amplitude, at, precision)
    else:
        amplitude, size = _amplitude(address, index), like(0.0, precision)
        if lane(at.x, LANES - 1) >= amplitude.ringdown_start:
            if index == MIXED:
                size, lead = mixture_at(_mixing(address), amplitude, phase, carrier, at, precision)
                turns += where(at.x < phase.ringdown_start, 0.0, like(lead, turns))
            else:
                size = ringdown_at(amplitude, like(at.x, precision))
        size = mode_amplitude_at(amplitude, at, size)
    return where(block.frequency > carrier.end, 0.0, size), turns
