"""IMRPhenomXAS's (2,2) mode, which every model of the family starts from.

A mode is M²/D × amplitude × exp(2πi turns): LAL's h(l, −m) at positive frequencies, for a
reference phase of 0 and without its factor (−1)^l. All that describes it is in `STATE_SIZE`
float64s at an address that the caller owns.
"""

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.lanes import Real, where
from bilby_roq_pv2.compiler.memory import Address, Record, records
from bilby_roq_pv2.waveform.frequencies import Block
from bilby_roq_pv2.waveform.phenom_x.carrier_amplitude import (
    CARRIER_AMPLITUDE,
    carrier_amplitude_at,
    set_carrier_amplitude,
)
from bilby_roq_pv2.waveform.phenom_x.carrier_phase import set_carrier_phase
from bilby_roq_pv2.waveform.phenom_x.collocation import SYSTEM
from bilby_roq_pv2.waveform.phenom_x.fits import FIT_SCRATCH, evaluate_fits, read_fits
from bilby_roq_pv2.waveform.phenom_x.phase import PHASE, turns_at
from bilby_roq_pv2.waveform.phenom_x.remnant import (
    REMNANT,
    final_mass,
    final_spin,
    isco_frequency,
    set_remnant,
)
from bilby_roq_pv2.waveform.phenom_x.variables import BINARY, Point, point_at, set_binary, times

_FITS, _TABLE = read_fits("xas_fits.txt")
CARRIER = np.dtype(
    [
        ("fits", _FITS),  # first, so that its address is the state's
        ("binary", BINARY),
        ("remnant", REMNANT),
        ("scratch", FIT_SCRATCH),
        ("system", SYSTEM),
        ("hertz", "f8", len(Point._fields)),  # the `Point` at 1 Hz
        ("end", "f8"),  # Hz
        ("joining_slope", "f8"),  # what the ringdown's phase gained by its join
        ("amplitude", CARRIER_AMPLITUDE),
        ("phase", PHASE),  # last, so that those of the other modes can follow it
    ]
)
STATE_SIZE = CARRIER.itemsize // 8
# Above this χ_eff the modes go on further. Two spins of 0.99 must not get there by rounding.
_HIGH_SPIN = 0.99 + 1e-14


@inline
def carrier_at(address: Address) -> Record:
    """The `CARRIER` record at an address."""
    return records(address, 1, CARRIER)[0]


@routine
def set_carrier(
    address: Address,
    m1: float,
    m2: float,
    chi_1: float,
    chi_2: float,
    spin: float,
    seconds: float,
    reference_frequency: float,
) -> None:
    """Start on a binary with masses m1 ≥ m2 that sum to 1, and a total mass of ``seconds``.

    ``spin`` is the final spin that rings down: `final_spin`, or a precessing model's own. As in
    LAL, the pieces are joined where the aligned final spin puts the innermost stable orbit.
    """
    carrier = carrier_at(address)
    binary, fits, remnant = carrier.binary, carrier.fits, carrier.remnant
    hertz = point_at(seconds)
    for k in range(len(hertz)):
        carrier.hertz[k] = hertz[k]
    carrier.end = (0.33 if m1 * chi_1 + m2 * chi_2 > _HIGH_SPIN else 0.3) / seconds
    set_binary(binary, m1, m2, chi_1, chi_2)
    evaluate_fits(_TABLE, binary, carrier.scratch, address)
    set_remnant(remnant, final_mass(m1, m2, chi_1, chi_2), spin)
    isco = isco_frequency(final_spin(m1, m2, chi_1, chi_2))
    set_carrier_amplitude(carrier.amplitude, binary, fits, remnant, isco)
    carrier.joining_slope = set_carrier_phase(
        carrier.phase, binary, fits, remnant, carrier.system, isco, reference_frequency * seconds
    )


@inline
def end_frequency(address: Address) -> float:
    """Every mode is 0 above this, in Hz."""
    return carrier_at(address).end


@inline
def point_of(carrier: Record, block: Block) -> Point:
    """A block's frequencies, in units of the total mass."""
    hertz = carrier.hertz
    return times(
        Point(block[0], block[1], block[2], block[3], block[4]),
        Point(hertz[0], hertz[1], hertz[2], hertz[3], hertz[4]),
    )


@inline
def carrier_amplitude(address: Address, block: Block, precision: Real) -> Real:
    """The amplitude, on lanes like ``precision``."""
    carrier = carrier_at(address)
    value = carrier_amplitude_at(carrier.amplitude, point_of(carrier, block), precision)
    return where(block.frequency > carrier.end, 0.0, value)


@inline
def carrier_turns(address: Address, block: Block, precision: Real) -> Real:
    """The phase, on float64 lanes. ``precision`` is that of the waveform it is for."""
    carrier = carrier_at(address)
    return turns_at(carrier.phase, point_of(carrier, block), precision)
