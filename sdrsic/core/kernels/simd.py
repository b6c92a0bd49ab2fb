"""256-bit vectors for numba: eight floats or four doubles.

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

_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.lanes = element, 256 // element.bitwidth
        super().__init__(f"Vector({element})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of the vector at element args[1] of args[0], a pointer or a contiguous array."""
    memory, base = signature.args[0], args[0]
    if isinstance(memory, types.Array):
        base = context.make_array(memory)(context, builder, base).data
    vector = context.get_value_type(Vector(memory.dtype))
    return builder.bitcast(builder.gep(base, [args[1]]), vector.as_pointer())


def _shuffled(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _call(builder: Any, name: str, args: Any) -> Any:
    kind = args[0].type
    suffix = f"v{kind.count}f{256 // kind.count}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, args)


@intrinsic
def load(_: Any, memory: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return Vector(memory.dtype)(memory, types.intp), emit


@intrinsic
def store(_: Any, memory: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(memory, types.intp, Vector(memory.dtype)), emit


def _splat(element: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        first = builder.insert_element(empty, args[0], _I32(0))
        return _shuffled(builder, first, empty, [0] * empty.type.count)

    return Vector(element)(element), emit


@intrinsic
def floats(_: Any, value: Any) -> Any:
    """Eight copies of `value`."""
    return _splat(types.float32)


@intrinsic
def doubles(_: Any, value: Any) -> Any:
    """Four copies of `value`."""
    return _splat(types.float64)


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


def _pairs(lanes: list[int]) -> Any:
    return _elementwise(lambda builder, a, b: _shuffled(builder, a, b, lanes))


lesser = _elementwise(lambda ops, a, b: ops.select(ops.fcmp_ordered("<", a, b), a, b))
greater = _elementwise(lambda ops, a, b: ops.select(ops.fcmp_ordered(">", a, b), a, b))
# Interleaved complex floats to planar, and back.
evens, odds = _pairs(list(range(0, 16, 2))), _pairs(list(range(1, 16, 2)))
zip_low, zip_high = _pairs([0, 8, 1, 9, 2, 10, 3, 11]), _pairs([4, 12, 5, 13, 6, 14, 7, 15])


def _fold(builder: Any, vectors: list[Any]) -> Any:
    """Lane i is the sum of vectors[i]: a transposition that adds as it goes."""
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
    """The sums of a tuple of as many vectors as there are lanes, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fold(builder, cgutils.unpack_tuple(builder, args[0]))

    return vectors.dtype(vectors), emit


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
