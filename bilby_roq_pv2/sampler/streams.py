"""Random numbers and the sharing of work, inside compiled chains.

Every chain has its own stream of random numbers (SplitMix64; Steele, Lea & Flood 2014), so its
result does not depend on which thread or machine runs it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.jit import inline, without_reference_counts

#: One number: the state of a stream.
Stream = NDArray[np.uint64]
Seeds = NDArray[np.uint64]


def new_seeds(rng: np.random.Generator, count: int) -> Seeds:
    """The first states of so many streams."""
    return np.asarray(rng.bit_generator.random_raw(count), dtype=np.uint64)


@intrinsic
def take_ticket(typing_context: Context, counter: types.Array) -> tuple[Signature, Callable]:
    """Atomically add one to ``counter[0]``, and return what it was."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@without_reference_counts
@inline
def uniform(stream: Stream) -> float:
    """The stream's next number, in the open interval (0, 1)."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = stream[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52  # type: ignore[return-value]
