"""Short vectors for numba: `LANES` floats that one expression handles at once.

A value of type `Lanes` is an LLVM vector, so its arithmetic is vector instructions by construction,
on whatever CPU compiles it. Nothing is left to the auto-vectoriser, which gives up on possible
aliasing and runs scalar remainders at every join of a piecewise model. Plain numbers broadcast and
take the vector's precision, so one function serves a float64, float64 lanes and float32 lanes.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
#: For annotations: a float, or lanes of either precision.
Real: TypeAlias = Any
#: What an intrinsic returns: its signature and the function that emits it, or None for wrong types.
Definition: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]] | None

#: A function that only kernels can call.
Intrinsic: TypeAlias = Callable[..., Real]

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The numba type of `LANES` values of ``dtype``."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _element(kind: types.Type) -> types.Type:
    return kind.dtype if isinstance(kind, Lanes) else kind


def _shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(
        left, right, ir.Constant(ir.VectorType(_INDEX, len(order)), order)
    )


def _convert(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    source: types.Type,
    target: types.Type,
) -> ir.Value:
    """Broadcast a number to lanes, or change precision."""
    if source == target:
        return value
    wanted = context.get_value_type(target)
    if isinstance(source, Lanes):
        resize = builder.fptrunc if target.dtype == types.float32 else builder.fpext
        return resize(value, wanted)
    number = context.cast(builder, value, source, _element(target))
    if not isinstance(target, Lanes):
        return number
    one = builder.insert_element(ir.Constant(wanted, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, one, one, [0] * LANES)


def _common(*kinds: types.Type) -> types.Type:
    """The one kind of lanes among numbers; precision never changes unasked."""
    lanes = {kind for kind in kinds if isinstance(kind, Lanes)}
    usable = all(isinstance(kind, Lanes | types.Float | types.Integer) for kind in kinds)
    return lanes.pop() if usable and len(lanes) == 1 else None


def _define_operator(
    function: Callable[..., object], emit: Callable[..., ir.Value], compares: bool = False
) -> None:
    def result(left: types.Type, right: types.Type) -> types.Type:
        common = _common(left, right)
        return Lanes(types.boolean) if compares and common is not None else common

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        common = _common(*signature.args)
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, common) for pair in pairs))

    type_callable(function)(lambda context: result)
    for operands in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *operands)(generate)


def _arithmetic(name: str) -> Callable[..., ir.Value]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., ir.Value]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define_operator(getattr(operator, _name), _comparison(_symbol), compares=True)

type_callable(operator.neg)(lambda context: lambda value: _common(value))
lower_builtin(operator.neg, Lanes)(lambda context, builder, _, values: builder.fneg(values[0]))


def _elementwise(llvm_name: str) -> Intrinsic:
    def typer(typing_context: Context, value: types.Type) -> Definition:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            width = f"v{LANES}" if isinstance(value, Lanes) else ""
            name = f"llvm.{llvm_name}.{width}f{_element(value).bitwidth}"
            prototype = ir.FunctionType(arguments[0].type, [arguments[0].type])
            function = cgutils.get_or_insert_function(builder.module, prototype, name)
            return builder.call(function, arguments)

        return value(value), generate

    return intrinsic(typer)


sqrt = _elementwise("sqrt")
absolute = _elementwise("fabs")
nearest_integer = _elementwise("rint")


@intrinsic
def like(typing_context: Context, value: types.Type, example: types.Type) -> Definition:
    """``value`` with the precision and width of ``example``."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return _convert(context, builder, arguments[0], value, example)

    return example(value, example), generate


def _spreader(dtype: types.Type) -> Intrinsic:
    def typer(typing_context: Context, value: types.Type) -> Definition:
        def generate(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            arguments: Sequence[ir.Value],
        ) -> ir.Value:
            return _convert(context, builder, arguments[0], value, Lanes(dtype))

        return Lanes(dtype)(value), generate

    return intrinsic(typer)


#: A number or lanes, as float32 lanes and as float64 lanes.
single = _spreader(types.float32)
double = _spreader(types.float64)


@intrinsic
def by_precision(
    typing_context: Context, example: types.Type, for_single: types.Type, for_double: types.Type
) -> Definition:
    """One of two constants, chosen while compiling by the precision of ``example``."""
    is_single = _element(example) == types.float32
    signature = (for_single if is_single else for_double)(example, for_single, for_double)
    return signature, lambda context, builder, _, arguments: arguments[1 if is_single else 2]


@intrinsic
def where(
    typing_context: Context, condition: types.Type, if_true: types.Type, if_false: types.Type
) -> Definition:
    """Choose lane by lane, without a branch."""
    result = _common(if_true, if_false) or types.float64

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        pairs = zip(arguments[1:], (if_true, if_false), strict=True)
        return builder.select(
            arguments[0], *(_convert(context, builder, *p, result) for p in pairs)
        )

    return result(condition, if_true, if_false), generate


@intrinsic
def polynomial(typing_context: Context, x: types.Type, coefficients: types.Type) -> Definition:
    """Σ coefficients[k] x^k, unrolled, for a tuple of numbers."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), coefficients, strict=True)
        *lower, total = (_convert(context, builder, *pair, x) for pair in pairs)
        for term in reversed(lower):
            product = builder.fmul(total, arguments[0], flags=["contract"])
            total = builder.fadd(product, term, flags=["contract"])
        return total

    return x(x, coefficients), generate


@intrinsic
def power_of_two(typing_context: Context, exponent: types.Type) -> Definition:
    """2^exponent for whole numbers from −126 to 127, by writing the exponent's bits."""
    bits = _element(exponent).bitwidth
    mantissa, bias = (23, 127) if bits == 32 else (52, 1023)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        kind = arguments[0].type
        integer = ir.IntType(bits)
        if isinstance(exponent, Lanes):
            integer = ir.VectorType(integer, LANES)
        # Adding 2^mantissa leaves the biased exponent in the lowest bits.
        shifted = builder.fadd(arguments[0], ir.Constant(kind, float(2**mantissa + bias)))
        field = builder.shl(builder.bitcast(shifted, integer), ir.Constant(integer, mantissa))
        return builder.bitcast(field, kind)

    return exponent(exponent), generate


@intrinsic
def lane(typing_context: Context, values: types.Type, index: types.Type) -> Definition:
    """One lane's value."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.extract_element(*arguments)

    return values.dtype(values, types.intp), generate


@intrinsic
def total(typing_context: Context, values: types.Type) -> Definition:
    """The sum of the lanes, as a float64."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        sums = _convert(context, builder, arguments[0], values, Lanes(types.float64))
        return _reduce(builder, sums, builder.fadd)

    return types.float64(values), generate


@intrinsic
def largest(typing_context: Context, values: types.Type) -> Definition:
    """The largest of the lanes."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        def larger(low: ir.Value, high: ir.Value) -> ir.Value:
            return builder.select(builder.fcmp_ordered(">", low, high), low, high)

        return _reduce(builder, arguments[0], larger)

    return values.dtype(values), generate


def _reduce(builder: ir.IRBuilder, lanes: ir.Value, combine: Callable[..., ir.Value]) -> ir.Value:
    while (half := lanes.type.count // 2) >= 1:
        low = _shuffle(builder, lanes, lanes, list(range(half)))
        lanes = combine(low, _shuffle(builder, lanes, lanes, list(range(half, 2 * half))))
    return builder.extract_element(lanes, _INDEX(0))


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    kind: types.Type,
    arguments: Sequence[ir.Value],
    vector: ir.Type,
) -> ir.Value:
    array, offset = arguments[:2]
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load(typing_context: Context, array: types.Type, offset: types.Type) -> Definition:
    """The lanes that start ``offset`` elements into a contiguous array. Bounds are not checked."""
    result = Lanes(array.dtype)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, array, arguments, context.get_value_type(result))
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return (result(array, types.intp), generate) if array.is_c_contig else None


@intrinsic
def load_at(
    typing_context: Context, address: types.Type, offset: types.Type, example: types.Type
) -> Definition:
    """Lanes like ``example``, from ``offset`` numbers after an address."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        return builder.load(_after(builder, *arguments), align=example.dtype.bitwidth // 8)

    return example(types.intp, types.intp, example), generate


@intrinsic
def store_at(
    typing_context: Context, address: types.Type, offset: types.Type, values: types.Type
) -> Definition:
    """Write lanes where `load_at` would read them."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        builder.store(arguments[2], _after(builder, *arguments), align=values.dtype.bitwidth // 8)

    return types.none(types.intp, types.intp, values), generate


def _after(builder: ir.IRBuilder, address: ir.Value, offset: ir.Value, lanes: ir.Value) -> ir.Value:
    start = builder.inttoptr(address, lanes.type.element.as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), lanes.type.as_pointer())


@intrinsic
def prefetch(typing_context: Context, array: types.Type, offset: types.Type) -> Definition:
    """Start fetching the cache line ``offset`` elements into a contiguous array."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, array, arguments, ir.IntType(8))
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # read, keep, data

    return types.none(array, types.intp), generate


@intrinsic
def gather(typing_context: Context, array: types.Type, places: types.Type) -> Definition:
    """The elements of a contiguous array at lanes of whole numbers. Bounds are not checked."""
    result = Lanes(array.dtype)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        data = context.make_array(array)(context, builder, arguments[0]).data
        indices = builder.fptosi(arguments[1], ir.VectorType(_INDEX, LANES))
        values = ir.Constant(context.get_value_type(result), ir.Undefined)
        for index in map(_INDEX, range(LANES)):
            element = builder.load(builder.gep(data, [builder.extract_element(indices, index)]))
            values = builder.insert_element(values, element, index)
        return values

    return (result(array, places), generate) if array.is_c_contig else None


@intrinsic
def store(
    typing_context: Context, array: types.Type, offset: types.Type, values: types.Type
) -> Definition:
    """Write lanes where `load` would read them."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        address = _address(context, builder, array, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=array.dtype.bitwidth // 8)

    fits = array.is_c_contig and values == Lanes(array.dtype)
    return (types.none(array, types.intp, values), generate) if fits else None


@intrinsic
def store_complex(
    typing_context: Context,
    array: types.Type,
    offset: types.Type,
    real: types.Type,
    imag: types.Type,
) -> Definition:
    """Write real and imaginary lanes into a contiguous complex array."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        order = [index // 2 + index % 2 * LANES for index in range(2 * LANES)]
        pairs = _shuffle(builder, arguments[2], arguments[3], order)
        address = _address(context, builder, array, arguments, pairs.type)
        builder.store(pairs, address, align=real.dtype.bitwidth // 8)

    fits = array.is_c_contig and real == imag == Lanes(array.dtype.underlying_float)
    return (types.none(array, types.intp, real, imag), generate) if fits else None
