"""IMRPhenomD's coefficients fitted to numerical relativity (Khan et al. 2016, equation 31)."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, double, lane, load

# One column of the table is two blocks of lanes, so all 19 fits are evaluated side by side.
_TABLE = np.zeros((11, 2 * LANES))
_TABLE[:, :19] = np.loadtxt(Path(__file__).with_name("phenom_d_fits.txt")).T


class Fits(NamedTuple):
    """Named as in the paper; index 0 is its subscript 1."""

    rho: tuple[float, float, float]  # inspiral amplitude
    middle_amplitude: float  # the paper's v_2
    gamma: tuple[float, float, float]  # merger-ringdown amplitude
    sigma: tuple[float, float, float, float]  # inspiral phase
    beta: tuple[float, float, float]  # intermediate phase
    alpha: tuple[float, float, float, float, float]  # merger-ringdown phase


@inline
def _evaluate(start: int, eta: float, x: float) -> Real:
    width = 2 * LANES
    spin_terms = double(0.0)
    for column in (8, 5, 2):
        at = start + column * width
        in_eta = load(_TABLE, at + width) + eta * load(_TABLE, at + 2 * width)
        spin_terms = (spin_terms + load(_TABLE, at) + eta * in_eta) * x
    return load(_TABLE, start) + eta * load(_TABLE, start + width) + spin_terms


@inline
def fitted_coefficients(m1: float, m2: float, chi_1: float, chi_2: float) -> Fits:
    """The fits at masses that sum to 1, through the reduced spin χ_PN (equation 3)."""
    eta = m1 * m2
    x = m1 * chi_1 + m2 * chi_2 - 38 / 113 * eta * (chi_1 + chi_2) - 1
    a, b = _evaluate(0, eta, x), _evaluate(LANES, eta, x)
    return Fits(
        (lane(a, 0), lane(a, 1), lane(a, 2)),
        lane(a, 3),
        (lane(a, 4), lane(a, 5), lane(a, 6)),
        (lane(a, 7), lane(a, 8), lane(a, 9), lane(a, 10)),
        (lane(a, 11), lane(a, 12), lane(a, 13)),
        (lane(a, 14), lane(a, 15), lane(b, 0), lane(b, 1), lane(b, 2)),
    )
