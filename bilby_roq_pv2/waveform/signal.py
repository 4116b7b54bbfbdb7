"""How compiled code talks to a waveform model: one record, and four entry points.

Each entry point is a C function (`compiler.calls.entry_point`) whose first argument is the address
of a `SIGNAL` record. A ``table`` is the address of a `frequencies.frequency_table`.

``prepare(signal)``
    Start on the binary in ``source``, and set ``factor``, ``rotation`` and ``end``. Return 0 if the
    model has no such binary.
``announce(signal, table, blocks)``
    These frequencies will be wanted. A model that is cheaper when it is asked for all of them at
    once collects them, until the next ``fill``. Any other leaves this address 0.
``fill(signal, table, blocks, planes, with_phase)``
    Write h+ and h× with `store_polarisation`, for at most `BLOCKS_AT_ONCE` blocks, or NaN on a
    failure. Unless ``with_phase``, a phase that is common to both may be left out.
``arrival(signal, table, blocks, early, late)``
    Write when each frequency is first and last emitted, in seconds after the merger. An estimate
    will do, since each lattice is also checked on the waveform itself.
"""

import math

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, load_at, store_at
from bilby_roq_pv2.compiler.maths import Pair, cos_sin
from bilby_roq_pv2.compiler.memory import Address, Record, records
from bilby_roq_pv2.parameters import precessing_spin

#: Blocks of frequencies whose waveform is held at once; it stays in the first-level cache.
BLOCKS_AT_ONCE = 32
#: Numbers from one plane to the next. The planes are the real and imaginary parts of h+ and h×.
PLANE = (BLOCKS_AT_ONCE + 3) * LANES

#: A dimensionless spin, along L and in the orbital plane.
SPIN = np.dtype([("along", "f8"), ("in_plane", "f8")])
#: bilby's source parameters. Masses are in solar masses, in either order; the distance is in Mpc.
SOURCE = np.dtype(
    [
        *((name, "f8") for name in ("mass_1", "mass_2", "distance", "phi_12", "phi_jl", "phase")),
        *((name, "f8") for name in ("cos_theta_jn", "sin_theta_jn", "lambda_1", "lambda_2")),
        ("spin_1", SPIN),
        ("spin_2", SPIN),
    ]
)
SIGNAL = np.dtype(
    [
        ("source", SOURCE),
        ("reference_frequency", "f8"),  # Hz
        ("reference_root", "f8"),  # its cube root
        ("log_reference_root", "f8"),
        ("lowest_frequency", "f8"),  # the waveform's band, as bilby gives it to LAL
        ("highest_frequency", "f8"),
        ("factor", "c16"),  # times what is filled in, the strain per Hz
        ("rotation", "c16"),  # multiplies the antenna pattern F+ + i F×
        ("end", "f8"),  # the waveform is zero above this, in Hz
        *((name, "i8") for name in ("prepare", "announce", "fill", "arrival")),  # addresses
        ("state", "i8"),  # address: the model's own memory
    ]
)


@inline
def signal_at(address: Address) -> Record:
    """The `SIGNAL` record at an address."""
    return records(address, 1, SIGNAL)[0]


@inline
def set_tilted(spin: Record, magnitude: float, tilt: float) -> None:
    """As in bilby, a tilt of exactly 0 or π is exactly aligned."""
    if tilt == 0 or tilt == math.pi:
        spin.along, spin.in_plane = magnitude if tilt == 0 else -magnitude, 0.0
    else:
        cosine, sine = cos_sin(tilt)
        spin.along, spin.in_plane = magnitude * cosine, magnitude * sine


@inline
def magnitude_of(spin: Record) -> float:
    """From its two components."""
    return math.sqrt(spin.along * spin.along + spin.in_plane * spin.in_plane)


@inline
def by_mass(source: Record) -> tuple[float, float, float, float]:
    """The mass ratio, χ1, χ2 and χp, with the heavier body as body 1."""
    one, two, q = source.spin_1, source.spin_2, source.mass_2 / source.mass_1
    if q > 1:
        one, two, q = two, one, source.mass_1 / source.mass_2
    return q, one.along, two.along, precessing_spin(q, one.in_plane, two.in_plane)


@inline
def load_polarisation(planes: Address, which: int, place: int, precision: Real) -> Pair:
    """h+ (0) or h× (1), at the lanes from ``place`` on."""
    at = 2 * which * PLANE + place
    return load_at(planes, at, precision), load_at(planes, at + PLANE, precision)


@inline
def store_polarisation(planes: Address, which: int, place: int, value: Pair) -> None:
    """Write what `load_polarisation` reads."""
    store_at(planes, 2 * which * PLANE + place, value[0])
    store_at(planes, (2 * which + 1) * PLANE + place, value[1])
