"""Calls by address, so that the caller and the callee are compiled and cached apart."""

import functools
import inspect
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from bilby_roq_pv2.compiler.jit import c_function
from bilby_roq_pv2.compiler.lanes import Definition


@functools.cache
def entry_point(function: Callable[..., int]) -> CFunc:
    """A function of integers and addresses, compiled for `call` at its ``address``."""
    count = len(inspect.signature(function).parameters)
    return c_function(function, types.int32(*[types.intp] * count))


@intrinsic
def call(typing_context: Context, address: types.Type, *values: types.Type) -> Definition:
    """In a kernel: call a C function of integers, pointers and doubles that returns an int."""
    kinds = [types.float64 if isinstance(one, types.Float) else types.intp for one in values]

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        given = [
            context.cast(builder, builder.extract_value(arguments[1], index), *pair)
            for index, pair in enumerate(zip(values, kinds, strict=True))
        ]
        prototype = ir.FunctionType(ir.IntType(32), [value.type for value in given])
        return builder.call(builder.inttoptr(arguments[0], prototype.as_pointer()), given)

    return types.int32(types.intp, types.StarArgTuple.from_types(values)), generate


@intrinsic
def keep(typing_context: Context, address: types.Type, value: types.Type) -> Definition:
    """In a kernel: write nested tuples of numbers to memory, for a later call to `recall`."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> None:
        builder.store(arguments[1], builder.inttoptr(arguments[0], arguments[1].type.as_pointer()))

    return types.none(types.intp, value), generate


@intrinsic
def recall(typing_context: Context, address: types.Type, maker: types.Dispatcher) -> Definition:
    """In a kernel: read what `keep` wrote. It has the type that ``maker(address)`` returns."""
    kind = maker.get_call_type(typing_context, (types.intp,), {}).return_type

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        pointer = context.get_value_type(kind).as_pointer()
        return builder.load(builder.inttoptr(arguments[0], pointer))

    return kind(types.intp, maker), generate
