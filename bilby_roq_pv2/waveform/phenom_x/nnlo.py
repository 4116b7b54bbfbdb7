"""The single-spin NNLO angles (LAL's version 102), which stand in where the MSA set-up fails.

α and ε are IMRPhenomPv2's. Unlike there, L is at 3PN, and β may pass π/2.
"""

from typing import NamedTuple

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.parameters import precessing_spin
from bilby_roq_pv2.waveform.phenom_pv2.precession import Angle, precession_angles
from bilby_roq_pv2.waveform.phenom_x.binary import chi_effective, total_spin
from bilby_roq_pv2.waveform.phenom_x.orbit import NNLO, Orbit, make_orbit


class Nnlo(NamedTuple):
    """All that does not depend on frequency."""

    alpha: Angle
    twist: Angle  # α − ε
    orbit: Orbit
    along: float  # the total spin along L
    across: float  # the square of the single spin in the plane


@inline
def make_nnlo(binary: Record) -> Nnlo:
    """For a `BINARY`."""
    m1, m2 = binary.m1, binary.m2
    chi_p = precessing_spin(m2 / m1, binary.in_plane_1, binary.in_plane_2)
    alpha, twist = precession_angles(m1, m2, chi_effective(binary), chi_p)
    along, _ = total_spin(binary)
    return Nnlo(alpha, twist, make_orbit(binary, NNLO), along, (chi_p * m1 * m1) ** 2)
