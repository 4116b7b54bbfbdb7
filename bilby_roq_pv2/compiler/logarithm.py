"""The natural logarithm without a branch, for float64 numbers and lanes."""

import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from bilby_roq_pv2.compiler.jit import inline
from bilby_roq_pv2.compiler.lanes import (
    LANES,
    Definition,
    Lanes,
    Real,
    by_precision,
    polynomial,
    power_of_two,
)
from bilby_roq_pv2.compiler.maths import fit

_ROOT_2, _LOG_2 = math.sqrt(2), math.log(2)
# ln x = 2 artanh s, with s = (x − 1) / (x + 1). The short series is good to 1e-12.
_SHORT, _LONG = (
    fit(lambda u: 2 * np.arctanh(np.sqrt(u)) / np.sqrt(u), 0, (3 - 2 * _ROOT_2) ** 2, degree)
    for degree in (4, 7)
)


@intrinsic
def _binary_exponent(typing_context: Context, value: types.Type) -> Definition:
    """⌊log2 value⌋ for a positive float64, by reading the exponent's bits."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]
    ) -> ir.Value:
        kind = arguments[0].type
        integer = (
            ir.VectorType(ir.IntType(64), LANES) if isinstance(value, Lanes) else ir.IntType(64)
        )
        field = builder.lshr(builder.bitcast(arguments[0], integer), ir.Constant(integer, 52))
        # As the lowest bits of 2^52, the field is a float without a conversion.
        shifted = builder.or_(field, ir.Constant(integer, (1023 + 52) << 52))
        return builder.fsub(builder.bitcast(shifted, kind), ir.Constant(kind, 2.0**52 + 1023))

    return value(value), generate


@inline
def logarithm(x: Real, precision: Real) -> Real:
    """ln x for x > 0: to 1e-12 if ``precision`` is single, and to rounding if it is double."""
    whole = _binary_exponent(x * _ROOT_2)
    scale = power_of_two(whole)
    s = (x - scale) / (x + scale)
    return whole * _LOG_2 + s * polynomial(s * s, by_precision(precision, _SHORT, _LONG))
