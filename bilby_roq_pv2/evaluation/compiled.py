"""The seam through which other compiled code, such as the walker, calls a likelihood."""

import dataclasses
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic
from numpy.typing import NDArray

from bilby_roq_pv2.compiler.lanes import Definition

#: ``double log_likelihood_ratio(intptr_t context, const double *values)``
SIGNATURE = types.float64(types.intp, types.CPointer(types.float64))
#: The entries of `CompiledLikelihood.counts`.
ROUTES = ("roq", "multiband", "full_grid")


@dataclasses.dataclass(frozen=True)
class CompiledLikelihood:
    """A log likelihood ratio as a C function of an array of values.

    The addresses hold only in this process and while this object lives. It owns its workspace, so
    use one for each thread; the weights are shared, not copied.
    """

    names: tuple[str, ...]  # what the values are, in order
    function: int  # the address of a function with `SIGNATURE`
    context: int  # its first argument
    counts: NDArray[np.int64]  # calls so far, by `ROUTES`
    owner: object = None  # keeps alive what the addresses point to

    def __reduce__(self) -> NoReturn:
        raise TypeError("A CompiledLikelihood holds addresses; pickle the likelihood instead.")


@intrinsic
def call_compiled(
    typing_context: Context, function: types.Type, context: types.Type, values: types.Type
) -> Definition:
    """In a kernel: call a `CompiledLikelihood` on a contiguous float64 array."""
    if not (isinstance(values, types.Array) and values.is_c_contig):
        return None

    def generate(
        target: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        double = ir.DoubleType()
        prototype = ir.FunctionType(double, [arguments[1].type, double.as_pointer()])
        data = target.make_array(values)(target, builder, arguments[2]).data
        pointer = builder.inttoptr(arguments[0], prototype.as_pointer())
        return builder.call(pointer, [arguments[1], data])

    return types.float64(types.intp, types.intp, values), generate
