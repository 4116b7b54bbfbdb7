"""The compiled map from the unit cube to parameters, and the constraints on masses and tides.

Each sampled parameter is ``shape(offset + scale * u)`` with one of a few exact shapes, or
``offset + scale * table(u)`` with a piecewise cubic table. A *point* holds the sampled parameters,
then the fixed ones.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, kernel, without_reference_counts
from bilby_roq_pv2.parameters import (
    TIDAL_NAMES,
    lambda_tildes,
    mass_ratio_of,
    read_lambdas,
    symmetric_mass_ratio,
    total_per_chirp_mass,
)

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

LINEAR, POWER, EXPONENTIAL, ARCCOS, ARCSIN, TABLE = range(6)
HARD, PERIODIC, REFLECTIVE = range(3)
MASSES = ("mass_1", "mass_2", "chirp_mass", "total_mass", "mass_ratio", "symmetric_mass_ratio")
#: What a compiled constraint can bound.
CONSTRAINED = (*MASSES, *TIDAL_NAMES)
#: A table's guide names the first and last cell in each of this many equal steps in u.
GUIDE_STEPS = 1024

DIMENSION = np.dtype(
    [
        ("shape", "i8"),
        ("boundary", "i8"),
        ("guide", "i8"),  # where this table's guide starts
        ("offset", "f8"),
        ("scale", "f8"),
        ("exponent", "f8"),
        ("minimum", "f8"),
        ("maximum", "f8"),
    ]
)


class CompiledPrior(NamedTuple):
    """Independent priors and constraints, as arrays."""

    dimensions: NDArray[np.void]  # of `DIMENSION`, one for each sampled parameter
    cells: Floats  # rows of (first u, 1 / width, c0, c1, c2, c3), for all tables
    guides: Integers
    fixed: Floats
    slots: Integers  # where each of `CONSTRAINED` is in a point, or -1; empty if unconstrained
    limits: Floats  # an open interval for each of `MASSES`, and of the tides if any is bounded


@inline
def _look_up(cells: Floats, guides: Integers, guide: int, u: float) -> float:
    step = guide + 2 * min(int(u * GUIDE_STEPS), GUIDE_STEPS - 1)
    low, high = guides[step], guides[step + 1]
    while low < high:
        middle = (low + high + 1) >> 1
        if cells[middle, 0] <= u:
            low = middle
        else:
            high = middle - 1
    t = (u - cells[low, 0]) * cells[low, 1]
    return cells[low, 2] + t * (cells[low, 3] + t * (cells[low, 4] + t * cells[low, 5]))


@without_reference_counts
@inline
def rescale_one(prior: CompiledPrior, index: int, u: float) -> float:
    """The value of one sampled parameter at the quantile ``u`` of its prior."""
    this = prior.dimensions[index]
    if this["shape"] == TABLE:
        u = _look_up(prior.cells, prior.guides, this["guide"], u)
    value = this["offset"] + this["scale"] * u
    if this["shape"] == ARCCOS:
        value = math.acos(min(max(value, -1.0), 1.0))
    elif this["shape"] == ARCSIN:
        value = math.asin(min(max(value, -1.0), 1.0))
    elif this["shape"] == POWER:
        value = max(value, 0.0) ** this["exponent"]
    elif this["shape"] == EXPONENTIAL:
        value = math.exp(value)
    return min(max(value, this["minimum"]), this["maximum"])


@without_reference_counts
@inline
def rescale(prior: CompiledPrior, unit: Floats, point: Floats) -> None:
    """Fill the sampled part of ``point`` from a position in the unit cube."""
    for index in range(len(prior.dimensions)):
        point[index] = rescale_one(prior, index, unit[index])


@without_reference_counts
@inline
def mass_ratio_at(slots: Integers, point: Floats) -> float:
    """``slots`` says where each of `MASSES` is in the point."""
    if slots[4] >= 0:
        return point[slots[4]]
    if slots[5] >= 0:
        return mass_ratio_of(point[slots[5]])
    return point[slots[1]] / point[slots[0]]


@without_reference_counts
@inline
def is_allowed(prior: CompiledPrior, point: Floats) -> bool:
    """Whether a point meets the constraints."""
    slots, limits = prior.slots, prior.limits
    if len(slots) == 0:
        return True
    q = mass_ratio_at(slots, point)
    primary_share = 1 / (1 + q)
    eta = symmetric_mass_ratio(q)
    chirp_share = 1 / total_per_chirp_mass(q)
    if slots[0] >= 0:
        total = point[slots[0]] * (1 + q)
    elif slots[1] >= 0:
        total = point[slots[1]] * (1 + q) / q
    elif slots[2] >= 0:
        total = point[slots[2]] / chirp_share
    else:
        total = point[slots[3]]
    masses = (total * primary_share, total * primary_share * q, total * chirp_share, total, q, eta)
    allowed = True
    for index in range(6):
        allowed &= (limits[index, 0] < masses[index]) & (masses[index] < limits[index, 1])
    if len(limits) > 6:
        one, two = read_lambdas(q, point, (slots[6], slots[7], slots[8], slots[9]))
        tilde, delta = lambda_tildes(q, one, two)
        for index, value in enumerate((one, two, tilde, delta)):
            allowed &= (limits[6 + index, 0] < value) & (value < limits[6 + index, 1])
    return allowed


@inline
def new_point(prior: CompiledPrior) -> Floats:
    """A point with its fixed part filled in."""
    sampled = len(prior.dimensions)
    point = np.empty(sampled + len(prior.fixed))
    for index in range(len(prior.fixed)):
        point[sampled + index] = prior.fixed[index]
    return point


@kernel
def _rescale_rows(
    prior: CompiledPrior, units: Floats, values: Floats, allowed: NDArray[np.bool_]
) -> None:
    point = new_point(prior)
    for row in range(len(units)):
        rescale(prior, units[row], point)
        allowed[row] = is_allowed(prior, point)
        for index in range(values.shape[1]):
            values[row, index] = point[index]


def rescale_rows(prior: CompiledPrior, units: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """The sampled parameters at each row of ``units``, and whether they meet the constraints."""
    units = np.array(units, dtype=float, order="C")
    if units.shape[1:] != prior.dimensions.shape or not np.all((units >= 0) & (units <= 1)):
        raise ValueError(f"Expected rows of {len(prior.dimensions)} numbers between 0 and 1.")
    values, allowed = np.empty_like(units), np.empty(len(units), dtype=bool)
    _rescale_rows(prior, units, values, allowed)
    return values, allowed
