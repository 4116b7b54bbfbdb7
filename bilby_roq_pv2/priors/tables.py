"""Piecewise cubic tables of a prior's inverse distribution function.

A cell is halved until its cubic is right to a small share of the values that the cell spans. That
bounds the *relative* error of the prior's density, so the table is as good in the far tails, where
a posterior may well lie, as in the bulk.
"""

from collections.abc import Callable

import numpy as np

from bilby_roq_pv2.priors.transform import GUIDE_STEPS, Floats, Integers

#: The error allowed in a cell, as a share of its span. The density is then right to about 1e-5.
TOLERANCE = 1e-6
_FIRST_CELLS = 256
_MOST_CELLS = 200_000
# A cell this narrow, at a jump or an infinite end, holds too little probability to matter.
_NARROWEST = 2.0**-46
_EPSILON = float(np.finfo(float).eps)
_NODES = np.array([0, 0.25, 0.75, 1])
_CHECKS = np.array([0.125, 0.375, 0.5, 0.875])
_NODES_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))


class NotCompilable(Exception):
    """The compiled walker cannot serve this analysis; the message says why."""


def linear_cells(units: Floats, values: Floats) -> Floats:
    """The cells of the straight lines through some points; ``units`` may repeat."""
    widths = np.diff(units)
    kept = widths > 1e-300
    zeros = np.zeros(kept.sum())
    columns = (units[:-1][kept], 1 / widths[kept], values[:-1][kept], np.diff(values)[kept])
    return np.column_stack([*columns, zeros, zeros])


def cubic_cells(function: Callable[[Floats], Floats]) -> Floats:
    """Cells that follow ``function`` over the unit interval, to `TOLERANCE`."""
    width = 1 / _FIRST_CELLS
    starts = np.arange(_FIRST_CELLS) * width
    done: list[Floats] = []
    while len(starts):
        if len(starts) + sum(map(len, done)) > _MOST_CELLS:
            raise NotCompilable("it is too rough to tabulate")
        cubics, fits = _fit(function, starts, width)
        done.append(np.column_stack([starts, np.full(len(starts), 1 / width), cubics])[fits])
        width /= 2
        starts = np.concatenate([starts[~fits], starts[~fits] + width])
    cells = np.concatenate(done)
    if not np.isfinite(cells).all():
        raise NotCompilable("it gives values that are not finite")
    return cells[np.argsort(cells[:, 0])]


def _fit(
    function: Callable[[Floats], Floats], starts: Floats, width: float
) -> tuple[Floats, np.ndarray]:
    """A cubic for each cell, and whether it will do."""
    units = starts[:, None] + width * np.concatenate([_NODES, _CHECKS])
    with np.errstate(all="ignore"):
        values = function(units.ravel()).reshape(units.shape)
        if width <= _NARROWEST:
            return np.pad(values[:, 6:7], ((0, 0), (0, 3))), np.ones(len(starts), dtype=bool)
        # Fitting differences keeps a constant exact, as the values of a discrete prior must be.
        rises = values - values[:, :1]
        cubics = rises[:, :4] @ _NODES_TO_CUBIC.T
        errors = np.abs(cubics @ np.vander(_CHECKS, increasing=True).T - rises[:, 4:]).max(axis=1)
        cubics[:, 0] = values[:, 0]
        allowed = allowed_error(np.ptp(values, axis=1), width, np.abs(values).max(axis=1))
        return cubics, np.isfinite(values).all(axis=1) & (errors <= allowed)


def allowed_error(span: Floats, width: Floats | float, size: Floats) -> Floats:
    """The tolerance in a cell, plus what the rounding of u and of the values can cause."""
    return span * (TOLERANCE + 2 * _EPSILON / width) + 16 * _EPSILON * size


def guide(cells: Floats) -> Integers:
    """The first and the last cell of each step in u. Mostly they are one, and need no search."""
    steps = np.linspace(0, 1, GUIDE_STEPS + 1)
    first = np.searchsorted(cells[:, 0], steps[:-1], side="right") - 1
    last = np.searchsorted(cells[:, 0], steps[1:], side="left") - 1
    return np.maximum(np.column_stack([first, last]).ravel(), 0)
