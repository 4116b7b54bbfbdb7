"""The final black hole: its mass, spin, innermost stable orbit and quasi-normal modes.

Mass and spin are the fits of Jiménez-Forteza et al. 2017 (arXiv:1611.00332), with the numbers that
IMRPhenomX has in LALSimulation. The masses sum to 1, and body 1 is the heavier.
"""

import math
from pathlib import Path

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, double, lane, load, polynomial
from bilby_roq_pv2.compiler.memory import Record
from bilby_roq_pv2.waveform.phenom_x.variables import total_spin

#: Frequencies are times the total mass, for the modes (2,2), (2,1), (3,3), (3,2) and (4,4).
REMNANT = np.dtype(
    [
        ("ringdown", "f8", 5),
        ("damping", "f8", 5),
        ("mixing", "f8", 4),  # the shares of the spheroidal (2,2) and (3,2) in the spherical (3,2)
    ]
)

_ROWS = np.loadtxt(Path(__file__).with_name("quasinormal_modes.txt"))
_DEGREES = _ROWS.shape[1]
_NUMERATORS, _DENOMINATORS = np.zeros((_DEGREES, LANES)), np.ones((_DEGREES, LANES))
_NUMERATORS[:, : len(_ROWS) // 2] = _ROWS[0::2].T[::-1]
_DENOMINATORS[:, : len(_ROWS) // 2] = _ROWS[1::2].T[::-1]

# Each tuple is a polynomial in η.
_ENERGY = (0.0, 0.057190958417936644, 0.5609904135313374, -0.84667563764404, 3.145145224278187)
_ENERGY_S1 = (-0.13084389181783257, -1.1387311580238488, 5.49074464410971)
_ENERGY_S2 = (-0.17762802148331427, 0.0, 2.176667900182948)
_ENERGY_S3 = (-0.6320191645391563, 4.952698546796005, -10.023747993978121)
_ENERGY_POLE = (-0.9919475346968611, 0.367620218664352, 4.274567337924067)
_ORBIT = (0.0, 3.4641016151377544, 20.0830030082033, -12.333573402277912)
_ORBIT_S1 = (0.0, -0.8561951310209386, -0.09939065676370885, 1.668810429851045)
_ORBIT_S2 = (0.0, 0.5881660363307388, -2.149269067519131, 3.4768263932898678)
_ORBIT_S3 = (0.0, 0.142443244743048, -0.9598353840147513, 1.9595643107593743)
_ORBIT_POLE = (-0.9142232693081653, 2.3191363426522633, 0.0, -9.710576749140989)


@inline
def final_mass(m1: float, m2: float, chi_1: float, chi_2: float) -> float:
    """What is left after the radiated energy."""
    eta, s, difference = m1 * m2, total_spin(m1, m2, chi_1, chi_2), chi_1 - chi_2
    in_spin = (
        polynomial(eta, _ENERGY_S1),
        polynomial(eta, _ENERGY_S2),
        polynomial(eta, _ENERGY_S3),
    )
    equal_spins = polynomial(eta, _ENERGY) * (1 + s * polynomial(s, in_spin))
    equal_spins /= 1 + s * polynomial(eta, _ENERGY_POLE)
    linear = -0.09803730445895877 * (1 - 3.2283713377939134 * eta) * eta
    linear -= 0.01978238971523653 * (1 - 4.91667749015812 * eta) * s
    square = 0.01118530335431078 * eta * eta
    return 1 - equal_spins - eta * difference * ((m1 - m2) * linear + difference * square)


@inline
def final_spin(m1: float, m2: float, chi_1: float, chi_2: float) -> float:
    """The two spins, and the orbital angular momentum that is not radiated."""
    eta, s, difference = m1 * m2, total_spin(m1, m2, chi_1, chi_2), chi_1 - chi_2
    in_spin = (polynomial(eta, _ORBIT_S1), polynomial(eta, _ORBIT_S2), polynomial(eta, _ORBIT_S3))
    orbit = polynomial(eta, _ORBIT) / (1 + 7.2388440419467335 * eta)
    orbit += s * polynomial(s, in_spin) / (1 + s * polynomial(eta, _ORBIT_POLE))
    linear = 0.3223660562764661 * (1 + 9.332575956437443 * eta)
    linear += 2.3170397514509933 * (1 - 3.2624649875884852 * eta) * eta * s
    square = -0.059808322561702126 * eta
    orbit += eta * eta * difference * ((m1 - m2) * linear + difference * square)
    return m1 * m1 * chi_1 + m2 * m2 * chi_2 + orbit


@inline
def isco_frequency(spin: float) -> float:
    """Twice the orbital frequency at a unit Kerr mass's innermost stable circular orbit."""
    above, below = (1 + spin) ** (1 / 3), (1 - spin) ** (1 / 3)
    z1 = min(1 + above * below * (above + below), 3.0)
    z2 = math.sqrt(3 * spin * spin + z1 * z1)
    radius = 3 + z2 - math.copysign(math.sqrt((3 - z1) * (3 + z1 + 2 * z2)), spin)
    return 1 / (math.pi * (radius * math.sqrt(radius) + spin))


@inline
def set_remnant(remnant: Record, mass: float, spin: float) -> None:
    """Fill in a `REMNANT`."""
    numerators = denominators = double(0.0)
    for row in range(_DEGREES):
        numerators = numerators * spin + load(_NUMERATORS, row * LANES)
        denominators = denominators * spin + load(_DENOMINATORS, row * LANES)
    values, per_mass = numerators / denominators, 1 / mass
    for k in range(5):
        remnant.ringdown[k] = lane(values, k) * per_mass
        remnant.damping[k] = lane(values, 5 + k) * per_mass
    for k in range(4):
        remnant.mixing[k] = lane(values, 10 + k)
