"""A binary as the IMRPhenomX models see it: the total mass is 1, and body 1 is the heavier."""

import math

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.maths import Pair, cos_sin
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.parameters import SOLAR_MASS_SECONDS

BINARY = np.dtype(
    [
        *((name, "f8") for name in ("m1", "m2", "eta", "delta")),
        *((name, "f8") for name in ("chi_1", "chi_2", "in_plane_1", "in_plane_2")),
        *((name, "f8") for name in ("cos_12", "sin_12")),  # of spin 2's azimuth from spin 1
        ("seconds", "f8"),  # the total mass
        ("v", "f8"),  # (π M f)^(1/3) at 1 Hz
        ("v_reference", "f8"),
    ]
)


@inline
def set_binary(binary: Record, signal: Record, swaps: bool) -> None:
    """Fill in a `BINARY` from a `SIGNAL`, whose second body becomes the first if it ``swaps``."""
    source = signal.source
    one, two = (source.spin_2, source.spin_1) if swaps else (source.spin_1, source.spin_2)
    total = source.mass_1 + source.mass_2
    binary.m1 = max(source.mass_1, source.mass_2) / total
    binary.m2 = min(source.mass_1, source.mass_2) / total
    binary.eta, binary.delta = binary.m1 * binary.m2, binary.m1 - binary.m2
    binary.chi_1, binary.in_plane_1 = one.along, one.in_plane
    binary.chi_2, binary.in_plane_2 = two.along, two.in_plane
    binary.cos_12, binary.sin_12 = cos_sin(-source.phi_12 if swaps else source.phi_12)
    binary.seconds = total * SOLAR_MASS_SECONDS
    binary.v = np.cbrt(math.pi * binary.seconds)
    binary.v_reference = binary.v * signal.reference_root


@inline
def spins_along(binary: Record) -> Pair:
    """S1 · L̂ and S2 · L̂."""
    return binary.m1**2 * binary.chi_1, binary.m2**2 * binary.chi_2


@inline
def spins_in_plane(binary: Record) -> Pair:
    """The sizes of the parts of S1 and S2 in the orbital plane."""
    return binary.m1**2 * binary.in_plane_1, binary.m2**2 * binary.in_plane_2


@inline
def spins_squared(binary: Record) -> Pair:
    """S1² and S2²."""
    along, across = spins_along(binary), spins_in_plane(binary)
    return along[0] ** 2 + across[0] ** 2, along[1] ** 2 + across[1] ** 2


@inline
def total_spin(binary: Record) -> Pair:
    """S1 + S2: its part along L, and the square of its part in the plane."""
    along, (one, two) = spins_along(binary), spins_in_plane(binary)
    return along[0] + along[1], (one + two * binary.cos_12) ** 2 + (two * binary.sin_12) ** 2


@inline
def chi_effective(binary: Record) -> float:
    """χ_eff, which is the ξ of Chatziioannou et al."""
    return binary.m1 * binary.chi_1 + binary.m2 * binary.chi_2
