"""Frequencies with their powers and logarithm worked out once, in blocks of `LANES`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import LANES, Real, load

#: Floats in one block of a table.
BLOCK_SIZE = 5 * LANES


class Block(NamedTuple):
    """Increasing frequencies, as float64 lanes."""

    frequency: Real  # Hz
    cube_root: Real
    per_cube_root: Real
    log_cube_root: Real
    leading_amplitude: Real  # f^(−7/6)


def block_count(size: int) -> int:
    """How many blocks hold ``size`` values."""
    return -(-size // LANES)


def frequency_table(frequencies: ArrayLike) -> NDArray[np.float64]:
    """(block, `Block` field, lane). The last frequency is repeated to fill its block."""
    values = np.asarray(frequencies, dtype=float)
    if values.ndim != 1 or not (
        np.all(np.isfinite(values)) and np.all(values[:1] > 0) and np.all(np.diff(values) >= 0)
    ):
        raise ValueError("Frequencies must be a list of finite, positive, increasing numbers.")
    padding = np.repeat(values[-1:], -len(values) % LANES)
    f = np.concatenate([values, padding]).reshape(-1, LANES)
    root = np.cbrt(f)
    return np.stack([f, root, 1 / root, np.log(root), 1 / (f * np.sqrt(root))], axis=1)


@inline
def load_block(table: NDArray[np.float64], index: int) -> Block:
    """One block of a `frequency_table`."""
    start = index * BLOCK_SIZE
    return Block(
        load(table, start),
        load(table, start + LANES),
        load(table, start + 2 * LANES),
        load(table, start + 3 * LANES),
        load(table, start + 4 * LANES),
    )
