"""The final black hole and its ringdown. The total mass is 1; body 1 is the heavier.

The fits are those of Husa et al. 2016 (arXiv:1508.07250, section III).
"""

import math
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import polynomial

_MODES = np.loadtxt(Path(__file__).with_name("ringdown.txt"))
_SPINS = np.ascontiguousarray(_MODES[:, 0])
# (interval, ringdown or damping, power from highest)
_SPLINE = np.ascontiguousarray(
    CubicSpline(_SPINS, _MODES[:, 1:], bc_type="natural").c.transpose(1, 2, 0)
)
_INTERVALS = len(_SPINS) - 1


@inline
def aligned_final_spin(eta: float, spin: float) -> float:
    """The final spin without precession, for total aligned spin S = χ1 m1² + χ2 m2²."""
    orbit = polynomial(
        eta, (3.4641016151377544, -4.399247300629289, 9.397292189321194, -13.180949901606242)
    )
    coupling = (
        orbit,
        -0.0850917821418767 - 5.837029316602263 * eta,
        0.1014665242971878 - 2.0967746996832157 * eta,
        -1.3546806617824356 + 4.108962025369336 * eta,
        -0.8676969352555539 + 2.064046835273906 * eta,
    )
    return spin + eta * polynomial(spin, coupling)


@inline
def final_spin(eta: float, spin: float, spin_in_plane: float) -> float:
    """The in-plane spin adds in quadrature and the aligned sign stays: a jump where it flips."""
    aligned = aligned_final_spin(eta, spin)
    return math.copysign(min(math.sqrt(aligned**2 + spin_in_plane**2), 1.0), aligned)


@inline
def radiated_energy(eta: float, spin: float) -> float:
    """The share of the mass that is radiated, for total aligned spin S."""
    mass_squares = 1 - 2 * eta
    without_spin = eta * polynomial(
        eta, (0.055974469826360077, 0.5809510763115132, -0.9606726679372312, 3.352411249771192)
    )
    above = polynomial(eta, (-0.0030302335878845507, -2.0066110851351073, 7.7050567802399215))
    below = polynomial(eta, (-0.6714403054720589, -1.4756929437702908, 7.304676214885011))
    return without_spin * (mass_squares + above * spin) / (mass_squares + below * spin)


@inline
def ringdown_frequencies(eta: float, spin: float, spin_in_plane: float) -> tuple[float, float]:
    """The ringdown and damping frequencies, times the binary's total mass."""
    remnant_spin = final_spin(eta, spin, spin_in_plane)
    # The knots are 0.002 apart, with one more at ±0.999.
    index = min(max(int((remnant_spin + 1) * 500) + 1, 1), _INTERVALS - 2)
    index += int(remnant_spin >= _SPINS[index + 1]) - int(remnant_spin < _SPINS[index])
    offset = remnant_spin - _SPINS[index]
    ringdown = damping = 0.0
    for power in range(4):
        ringdown = ringdown * offset + _SPLINE[index, 0, power]
        damping = damping * offset + _SPLINE[index, 1, power]
    per_final_mass = 1 / (1 - radiated_energy(eta, spin))
    return ringdown * per_final_mass, damping * per_final_mass
