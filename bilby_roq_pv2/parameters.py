"""Conversions between the parameters of a binary, each written once.

They take numbers or arrays, in Python and in kernels. The mass ratio q is mass_2 / mass_1, and
masses are in solar masses.
"""

from typing import Any, TypeAlias

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, without_reference_counts

#: A float, or an array of floats.
Values: TypeAlias = Any

#: The names by which bilby's priors give tides directly.
TIDAL_NAMES = ("lambda_1", "lambda_2", "lambda_tilde", "delta_lambda_tilde")
#: How the names of its other ways begin. Those need bilby's own conversion.
OTHER_TIDES = ("lambda_symmetric", "eos_")

# GM/c³ and GM/c² of the Sun, and the megaparsec, as LAL defines them.
SOLAR_MASS_SECONDS = 4.925490947641266978197229498498379006e-6
SOLAR_MASS_METRES = 1.476625038050124729627979840144936351e3
MEGAPARSEC_METRES = 3.085677581491367278913937957796471611e22


@inline
def symmetric_mass_ratio(mass_ratio: Values) -> Values:
    """η."""
    return mass_ratio / (1 + mass_ratio) ** 2


@inline
def mass_ratio_of(eta: Values) -> Values:
    """The mass ratio, at most 1, that has the symmetric mass ratio η."""
    return 2 * eta / (1 - 2 * eta + np.sqrt(1 - 4 * eta))


@inline
def total_per_chirp_mass(mass_ratio: Values) -> Values:
    """The total mass over the chirp mass: η^(−3/5)."""
    return ((1 + mass_ratio) ** 2 / mass_ratio) ** 0.6


@inline
def primary_per_chirp_mass(mass_ratio: Values) -> Values:
    """mass_1 over the chirp mass."""
    return total_per_chirp_mass(mass_ratio) / (1 + mass_ratio)


@inline
def effective_spin(mass_ratio: Values, chi_1: Values, chi_2: Values) -> Values:
    """χ_eff, from the spins along the orbital angular momentum."""
    return (chi_1 + mass_ratio * chi_2) / (1 + mass_ratio)


@inline
def precessing_spin(mass_ratio: Values, in_plane_1: Values, in_plane_2: Values) -> Values:
    """χp (Schmidt et al. 2015, arXiv:1408.1810), where body 1 is the heavier."""
    weight = mass_ratio * (4 * mass_ratio + 3) / (4 + 3 * mass_ratio)
    return np.maximum(np.abs(in_plane_1), weight * np.abs(in_plane_2))


@inline
def _tidal_weights(mass_ratio: Values) -> tuple[Values, Values, Values, Values]:
    """Those of Λ1 and Λ2 in Λ̃, and then in δΛ̃ (Wade et al. 2014, arXiv:1402.5156, eqs 5, 6)."""
    eta = symmetric_mass_ratio(mass_ratio)
    delta = np.abs(1 - mass_ratio) / (1 + mass_ratio)
    even = 8 / 13 * (1 + eta * (7 - 31 * eta))
    odd = 8 / 13 * delta * (1 + eta * (9 - 11 * eta))
    next_even = delta * (1319 + eta * (8944 * eta - 13272)) / 2638
    next_odd = (1319 + eta * (eta * (32850 + 3380 * eta) - 15910)) / 2638
    return even + odd, even - odd, next_even + next_odd, next_even - next_odd


@inline
def lambda_tildes(mass_ratio: Values, lambda_1: Values, lambda_2: Values) -> tuple[Values, Values]:
    """Λ̃ and δΛ̃."""
    a, b, c, d = _tidal_weights(mass_ratio)
    return a * lambda_1 + b * lambda_2, c * lambda_1 + d * lambda_2


@inline
def without_rounding(lambda_1: Values, lambda_2: Values) -> tuple[Values, Values]:
    """With a black hole's Λ exactly 0 again, after the round trip through Λ̃ and δΛ̃."""
    rounding = 1e-9 * (np.abs(lambda_1) + np.abs(lambda_2))
    return lambda_1 * (np.abs(lambda_1) > rounding), lambda_2 * (np.abs(lambda_2) > rounding)


@inline
def lambdas_of(mass_ratio: Values, tilde: Values, delta_tilde: Values) -> tuple[Values, Values]:
    """Λ1 and Λ2 from Λ̃ and δΛ̃. One of them can be negative."""
    a, b, c, d = _tidal_weights(mass_ratio)
    determinant = a * d - b * c
    return (d * tilde - b * delta_tilde) / determinant, (a * delta_tilde - c * tilde) / determinant


@inline
def lambdas_of_equal_radii(mass_ratio: Values, tilde: Values) -> tuple[Values, Values]:
    """Λ1 and Λ2 from Λ̃ alone, with Λ2 = Λ1 / q⁵ as in bilby."""
    a, b, _, _ = _tidal_weights(mass_ratio)
    fifth = mass_ratio**5
    lambda_2 = tilde / (a * fifth + b)
    return lambda_2 * fifth, lambda_2


@without_reference_counts
@inline
def read_lambdas(
    mass_ratio: float, values: Values, places: tuple[int, int, int, int]
) -> tuple[float, float]:
    """Λ1 and Λ2 as bilby makes them, given where each of `TIDAL_NAMES` is, or −1."""
    first, second, tilde, delta = places
    if tilde >= 0 and delta >= 0:
        one, two = lambdas_of(mass_ratio, values[tilde], values[delta])
        return without_rounding(one, two)
    if tilde >= 0:
        return lambdas_of_equal_radii(mass_ratio, values[tilde])
    one = values[first] if first >= 0 else 0.0
    return one, values[second] if second >= 0 else one / mass_ratio**5
