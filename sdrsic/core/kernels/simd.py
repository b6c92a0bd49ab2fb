"""Vectors for numba: `WIDTH` floats, eight floats, or four doubles.

Left to itself, the compiler will not keep a tile of sums in registers, and may reorder additions
differently from one block length to the next. Spelling the vectors out gives speed and bit-exact
results at once. LLVM lowers them to whatever the host has, NEON and SSE included.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from sdrsic.core.kernels.layout import WIDTH

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any, lanes: int = 0) -> None:
        self.element, self.lanes = element, lanes or (WIDTH if element == types.float32 else 4)
        super().__init__(f"Vector({element}, {self.lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    """Of the vector at element args[1] of args[0], a pointer or a contiguous array."""
    memory, base = signature.args[0], args[0]
    if isinstance(memory, types.Array):
        base = context.make_array(memory)(context, builder, base).data
    return builder.bitcast(
        builder.gep(base, [args[1]]), context.get_value_type(vector).as_pointer()
    )


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = args[0].type
    suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


def _loading(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, memory: Any, index: Any) -> Any:
        vector = Vector(memory.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return vector(memory, types.intp), emit

    return load


@intrinsic
def store(_: Any, memory: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return types.void(memory, types.intp, vector), emit


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Ask for a cache line. Any address will do, since this never faults."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])  # Read, second level, data.

    return types.void(memory, types.intp), emit


def _splatting(vector: Vector) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
        first = builder.insert_element(empty, args[0], _I32(0))
        return _shuffled(builder, first, empty, [0] * vector.lanes)

    @intrinsic
    def splat(_: Any, value: Any) -> Any:
        return vector(vector.element), emit

    return splat


@intrinsic
def on_stack(_: Any, items: Any) -> Any:
    """Room for two vectors of doubles for each item of a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = ir.ArrayType(context.get_value_type(Vector(types.float64)), 2 * len(items))
        return builder.bitcast(cgutils.alloca_once(builder, room), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(items), emit


def _pointing(element: Any) -> Any:
    pointer = types.CPointer(element)

    @intrinsic
    def cast(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(pointer))

        return pointer(types.int64), emit

    return cast


load, load_eight = _loading(0), _loading(8)
# A vector of copies of one value.
floats, eight = _splatting(Vector(types.float32)), _splatting(Vector(types.float32, 8))
doubles = _splatting(Vector(types.float64))
# An address as a pointer.
floats_at, integers_at = _pointing(types.float32), _pointing(types.int64)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return vector.element(vector, types.intp), lambda c, builder, s, a: builder.extract_element(*a)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return a(a, a, a), lambda c, builder, s, args: _call(builder, "fmuladd", args)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), lambda c, builder, s, args: _call(builder, "sqrt", args)


def _elementwise(build: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda c, builder, s, args: build(builder, *args)

    return operation


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args[:2]), *args[2:])

    return a(a, a, a, a), emit


def _pairs(lanes: list[int]) -> Any:
    return _elementwise(lambda builder, a, b: _shuffled(builder, a, b, lanes))


lesser = _elementwise(lambda ops, a, b: ops.select(ops.fcmp_ordered("<", a, b), a, b))
greater = _elementwise(lambda ops, a, b: ops.select(ops.fcmp_ordered(">", a, b), a, b))
four_of_each = _pairs([0] * 4 + [8] * 4)  # The first lane of two vectors of eight.
# Interleaved complex floats to planar, and back.
evens, odds = (_pairs(list(range(first, 2 * WIDTH, 2))) for first in (0, 1))
zip_low, zip_high = (
    _pairs([first + i // 2 + i % 2 * WIDTH for i in range(WIDTH)]) for first in (0, WIDTH // 2)
)


def _halved(builder: Any, vector: Any, lanes: int) -> Any:
    """Its halves added together, until it has so many lanes."""
    while (half := vector.type.count // 2) >= lanes:
        low, high = (list(range(first, first + half)) for first in (0, half))
        vector = builder.fadd(*(_shuffled(builder, vector, vector, part) for part in (low, high)))
    return vector


def _fold(builder: Any, vectors: list[Any]) -> Any:
    """Lane i is the sum of vectors[i]: a transposition that adds as it goes."""
    vectors = [_halved(builder, vector, len(vectors)) for vector in vectors]
    if len(vectors) == 8:
        rounds = [[0, 2, 8, 10, 4, 6, 12, 14]] * 2 + [[0, 1, 2, 3, 8, 9, 10, 11]]
        steps = [1, 1, 4]
    else:
        rounds, steps = [[0, 4, 2, 6], [0, 1, 4, 5]], [1, 2]
    for lanes, step in zip(rounds, steps, strict=True):
        vectors = [
            builder.fadd(
                _shuffled(builder, a, b, lanes),
                _shuffled(builder, a, b, [index + step for index in lanes]),
            )
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]


@intrinsic
def sums(_: Any, vectors: Any) -> Any:
    """The sums of eight vectors of floats, or of four of doubles, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, cgutils.unpack_tuple(builder, args[0]))

    return Vector(vectors.dtype.element, len(vectors))(vectors), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_halved(builder, args[0], 1), _I32(0))

    return vector.element(vector), emit


def _define(symbol: Any, instruction: str) -> None:
    operation = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        return (lambda a, b: operation(a, b)) if isinstance(a, Vector) and a == b else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@intrinsic
def fnma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c - a * b."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", [builder.fneg(args[0]), args[1], args[2]])

    return a(a, a, a), emit
