"""Coefficients of an ansatz from its values at a few frequencies."""

from collections.abc import Sequence

import numpy as np

from bilby_roq_pv2.compiler.jit import inline, routine
from bilby_roq_pv2.compiler.memory import Doubles, Record

#: How many terms an ansatz may have.
TERMS = 7
#: Each row has the terms at one frequency, and then the value that their sum must take.
SYSTEM = np.dtype([("rows", "f8", (6, TERMS + 1)), ("spare", "f8", TERMS)])


@inline
def require(system: Record, row: int, terms: tuple[float, ...], value: float) -> None:
    """Set one equation."""
    for k in range(TERMS):
        system.rows[row, k] = terms[k]
    system.rows[row, TERMS] = value


@routine
def solve(system: Record, free: int, coefficients: Doubles) -> None:
    """Find the coefficients whose bits are set in ``free``, one for each row; the rest are given.

    Powers of distinct frequencies, taken in order, need no pivoting.
    """
    rows, count = system.rows, 0
    for term in range(TERMS):
        count += free >> term & 1
    row = 0
    for term in range(TERMS):
        if free >> term & 1:
            coefficients[term], per_pivot = 0.0, 1 / rows[row, term]
            for k in range(TERMS + 1):
                rows[row, k] *= per_pivot
            for later in range(row + 1, count):
                factor = rows[later, term]
                for k in range(TERMS + 1):
                    rows[later, k] -= factor * rows[row, k]
            row += 1
    for term in range(TERMS - 1, -1, -1):
        if free >> term & 1:
            row -= 1
            rest = rows[row, TERMS]
            for k in range(TERMS):
                rest -= rows[row, k] * coefficients[k]
            coefficients[term] = rest


def interpolator(places: Sequence[float], sloped: Sequence[float] = ()) -> Doubles:
    """The matrix from a polynomial's values at ``places``, then slopes, to its coefficients."""
    powers = np.arange(len(places) + len(sloped))
    values = [place**powers for place in places]
    slopes = [powers * place ** np.maximum(powers - 1, 0) for place in sloped]
    return np.linalg.inv(np.array(values + slopes))


@inline
def interpolate(matrix: Doubles, values: tuple[float, ...], coefficients: Doubles) -> None:
    """Apply an `interpolator`."""
    for power in range(len(values)):
        coefficient = 0.0
        for k in range(len(values)):
            coefficient += matrix[power, k] * values[k]
        coefficients[power] = coefficient
