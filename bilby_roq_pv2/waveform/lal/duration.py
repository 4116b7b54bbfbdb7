"""When a waveform of LAL's emits each frequency: bounds from post-Newtonian theory.

The total mass is 1, and v is the orbital velocity at the time of emission. The bounds need hold
only for most binaries, since the fallback checks each lattice on the waveform itself.
"""

import math

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.parameters import Values, effective_spin, symmetric_mass_ratio

# In units of the total mass: how far from t = 0 models put the merger, and the ringdown's length.
_BEFORE, _AFTER = 50.0, 150.0
_RINGDOWN = 0.07  # M f over m, where most ringdowns have ended
_FLOOR = 0.002  # s
_TAPER = 0.01  # s: tidal models end with a taper, which spreads them in time


@inline
def _time_to_merger(v: Values, q: Values, chi_1: Values, chi_2: Values) -> tuple[Values, Values]:
    """At 2PN (Poisson & Will 1995, gr-qc/9502040), and a bound on what is left out."""
    eta = symmetric_mass_ratio(q)
    spin_orbit = 113 / 12 * effective_spin(q, chi_1, chi_2) - 19 / 6 * eta * (chi_1 + chi_2)
    series = 743 / 252 + 11 / 3 * eta + v * (8 / 5 * (spin_orbit - 4 * math.pi) + 9 * v)
    leading = 5 / (256 * eta * v**8)
    return leading * (1 + v * v * series), leading * (0.01 + 30 * v**4)


@inline
def _harmonic_lag(v: Values, q: Values, chi_p: Values) -> Values:
    """The time between precession harmonics, dα/df / 2π, with the largest spins.

    L precesses at the rate (2 + 3q/2) J v⁶ (Apostolatos et al. 1994, Phys. Rev. D 49, 6274).
    """
    eta = symmetric_mass_ratio(q)
    return (chi_p > 0) * (2 + 1.5 * q) * (eta / v + 1 - 2 * eta) * 5 / (192 * eta * v**5)


@inline
def emission_span(
    frequency: Values, seconds: Values, binary: tuple[Values, ...], order: int, has_tides: bool
) -> tuple[Values, Values]:
    """The earliest and latest time, in seconds, for the orders m up to ``order``.

    ``seconds`` is the total mass, and ``binary`` has the mass ratio, χ1, χ2 and χp. Order m emits
    f when the quadrupole emits 2f/m.
    """
    q, chi_1, chi_2, chi_p = binary
    v = (2 * math.pi * seconds * frequency / order) ** (1 / 3)
    time, doubt = _time_to_merger(v, q, chi_1, chi_2)
    early = -(time + doubt + 2 * _harmonic_lag(v, q, chi_p)) - _BEFORE
    v = v * order ** (1 / 3) if order > 2 else v
    time, doubt = _time_to_merger(v, q, chi_1, chi_2)
    late = -(time - doubt - 4 * _harmonic_lag(v, q, chi_p))
    # Beyond the ringdown so little is left that it need not be resolved.
    fading = seconds / (1 + (seconds * frequency / (_RINGDOWN * order)) ** 4)
    taper = _TAPER * has_tides + _FLOOR
    return early * fading - taper, (late * (late < 0) + _AFTER) * fading + taper
