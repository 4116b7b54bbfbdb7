"""Fits across parameter space, read from tables and evaluated side by side on lanes.

A fit is ``sum + over_1 / under_1 + over_2 / under_2``, and each of those parts is a sum of lines
of the table. A line gives the fit's name, the part, the powers of Ŝ, χ_PN, χ1 − χ2, δ and η, and
then the coefficients of a polynomial in η that multiplies them. ``name.2.1`` is ``name[2, 1]``.
"""

import math
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import routine
from bilby_roq_pv2.compiler.lanes import LANES, double, load, store
from bilby_roq_pv2.compiler.memory import Address, Doubles, Record, doubles

_LOWEST_ROOT = -2  # 1/η, as a power of √η
#: Room for `evaluate_fits` to work in.
FIT_SCRATCH = np.dtype(
    [("roots", "f8", 24), ("powers", "f8", (4, 6)), ("factors", "f8", 64), ("parts", "f8", 128)]
)

#: The powers of (Ŝ, χ_PN, χ1 − χ2, δ), and the place of a power of √η.
_Monomial = tuple[tuple[int, ...], int]
_Indices = NDArray[np.uint16]


class Table(NamedTuple):
    """The parts of all fits, in groups of `LANES` that share a list of monomials."""

    factors: _Indices  # (factor, variable): powers
    group_ends: NDArray[np.int64]  # in the next two
    monomials: _Indices  # (term, 2): which factor, and which power of √η
    coefficients: Doubles  # (term, lane)
    fractions: _Indices  # (fraction, 3): which result, numerator and denominator
    size: int  # how many results there are


def read_fits(name: str) -> tuple[np.dtype, Table]:
    """The dtype of a record with a field for each fit in a file, and the table that fills it."""
    parts: dict[tuple[str, str], dict[_Monomial, float]] = defaultdict(dict)
    parts["", "one"] = {((0, 0, 0, 0), -_LOWEST_ROOT): 1.0}
    for line in Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines():
        if not line.startswith("#"):
            fit, part, *numbers = line.split()
            powers, root = tuple(map(int, numbers[:4])), round(2 * float(numbers[4]))
            for k, coefficient in enumerate(numbers[5:]):
                parts[fit, part][powers, root - _LOWEST_ROOT + 2 * k] = float(coefficient)
    dtype, places = _layout([fit for fit, _ in parts if fit])
    # Parts in the same spin share most of their monomials.
    order = sorted(parts, key=lambda key: any(powers[1] for powers, _ in parts[key]))
    fractions = [
        (places[fit], row, order.index(_denominator(fit, part)))
        for row, (fit, part) in enumerate(order)
        if part.startswith(("sum", "over"))
    ]
    grouped = _grouped([parts[key] for key in order])
    return dtype, Table(*grouped, np.array(fractions, np.uint16), dtype.itemsize // 8)


def _denominator(fit: str, part: str) -> tuple[str, str]:
    return ("", "one") if part == "sum" else (fit, part.replace("over", "under"))


def _layout(fits: list[str]) -> tuple[np.dtype, dict[str, int]]:
    """A dtype just large enough for these names, and the place of each in it."""
    split = {fit: (fit.split(".")[0], tuple(map(int, fit.split(".")[1:]))) for fit in fits}
    shapes: dict[str, tuple[int, ...]] = {}
    for field, index in split.values():
        shapes[field] = tuple(map(max, shapes.get(field, index), (one + 1 for one in index)))
    dtype = np.dtype([(field, "f8", shape) for field, shape in shapes.items()])
    numbered = np.arange(dtype.itemsize // 8, dtype=float).view(dtype)[0]
    return dtype, {fit: int(numbered[field][index]) for fit, (field, index) in split.items()}


def _grouped(
    parts: list[dict[_Monomial, float]],
) -> tuple[_Indices, NDArray[np.int64], _Indices, Doubles]:
    factors = sorted({powers for part in parts for powers, _ in part})
    ends, monomials, coefficients = [], [], []
    for start in range(0, len(parts), LANES):
        group = (parts[start : start + LANES] + [{}] * LANES)[:LANES]
        for powers, root in sorted(set().union(*group)):
            monomials.append((factors.index(powers), root))
            coefficients.append([part.get((powers, root), 0.0) for part in group])
        ends.append(len(monomials))
    return (
        np.array(factors, np.uint16),
        np.array(ends, np.int64),
        np.array(monomials, np.uint16),
        np.array(coefficients),
    )


@routine
def evaluate_fits(table: Table, binary: Record, scratch: Record, results: Address) -> None:
    """Write every fit of the table into the record at the address ``results``."""
    roots, powers, factors, parts = scratch.roots, scratch.powers, scratch.factors, scratch.parts
    roots[0], roots[1] = 1 / binary.eta, 1 / math.sqrt(binary.eta)
    for k in range(len(roots) - 2):
        roots[k + 2] = roots[k] * binary.eta
    variables = (binary.total_spin, binary.reduced_spin, binary.chi_1 - binary.chi_2, binary.delta)
    for which in range(4):
        power = 1.0
        for k in range(powers.shape[1]):
            powers[which, k] = power
            power *= variables[which]
    for k in range(len(table.factors)):
        factor = 1.0
        for which in range(4):
            factor *= powers[which, table.factors[k, which]]
        factors[k] = factor

    start = 0
    for group in range(len(table.group_ends)):
        sums, end = double(0.0), table.group_ends[group]
        for term in range(start, end):
            monomial = factors[table.monomials[term, 0]] * roots[table.monomials[term, 1]]
            sums += load(table.coefficients, term * LANES) * monomial
        store(parts, group * LANES, sums)
        start = end

    values, fractions = doubles(results, table.size), table.fractions
    for k in range(table.size):
        values[k] = 0.0
    for k in range(len(fractions)):
        values[fractions[k, 0]] += parts[fractions[k, 1]] / parts[fractions[k, 2]]
