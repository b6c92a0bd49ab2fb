"""Vectors for numba kernels, with a lane for each sample, subcarrier or state of a coder.

Left to itself, the compiler will not keep a tile of sums in registers, and may reorder additions
differently from one block length to the next. Spelling the vectors out gives speed and repeatable
bits at once. LLVM cuts them to whatever width the host has, NEON and SSE included.

They hold int16, float32, float64 or complex64, and take + - * / with each other and with scalars.
Nothing checks an index, so callers pad their arrays. Numba's cache sees only a kernel's own file:
after changing what one calls, delete `__pycache__`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WHOLE, HALF, FEW = 64, 32, 8

_I16, _I32 = ir.IntType(16), ir.IntType(32)
_ELEMENTS = {types.int16: _I16, types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
_Parts = list[Any]  # LLVM vectors: the real parts and, if there are any, the imaginary ones.


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.parts = 2 if dtype == types.complex64 else 1
        self.part_dtype = types.float32 if dtype == types.complex64 else dtype
        self.vector = ir.VectorType(_ELEMENTS[self.part_dtype], count)
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(lanes.vector, lanes.parts))


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    """The `lanes` of `a` followed by `b`."""
    lanes = [int(lane) for lane in lanes]
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_I32, len(lanes)), lanes))


def _halves(builder: Any, a: _Parts) -> list[_Parts]:
    halves = np.split(np.arange(a[0].type.count), 2)
    return [[_pick(builder, part, part, half) for part in a] for half in halves]


def _zipped(count: int, run: int = 1) -> np.ndarray:
    """Lanes of two vectors in turn, `run` at a time."""
    return np.arange(2 * count).reshape(2, -1, run).transpose(1, 0, 2).ravel()


def _address(context: Any, builder: Any, memory: Any, args: Any, count: int) -> Any:
    lanes, base = Lanes(memory.dtype, count), args[0]
    if isinstance(memory, types.Array):
        base = context.make_array(memory)(context, builder, base).data
    flat = ir.VectorType(lanes.vector.element, count * lanes.parts)
    return builder.bitcast(builder.gep(base, [args[1]]), flat.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    count = signature.return_type.count
    flat = builder.load(_address(context, builder, signature.args[0], args, count), align=2)
    picks = np.arange(flat.type.count).reshape(count, -1).T
    return cgutils.pack_array(builder, [_pick(builder, flat, flat, lanes) for lanes in picks])


def loader(count: int) -> Any:
    """A function that loads `count` lanes, by a flat index into a contiguous array or a pointer."""
    return intrinsic(
        lambda _, memory, index: (Lanes(memory.dtype, count)(memory, types.intp), _emit_load)
    )


load, load_half, load_few = loader(WHOLE), loader(HALF), loader(FEW)


@intrinsic
def load_like(_: Any, memory: Any, index: Any, like: Any) -> Any:
    return Lanes(memory.dtype, like.count)(memory, types.intp, like), _emit_load


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        parts = cgutils.unpack_tuple(builder, args[2])
        flat = _pick(builder, parts[0], parts[1], _zipped(lanes.count)) if parts[1:] else parts[0]
        builder.store(flat, _address(context, builder, array, args, lanes.count), align=2)

    return types.void(array, types.intp, Lanes(array.dtype, lanes.count)), emit


def _add(builder: Any, a: _Parts, b: _Parts, name: str = "add") -> _Parts:
    if a[0].type.element == _I16:
        return [getattr(builder, name)(a[0], b[0])]
    zero, step = ir.Constant(a[0].type, None), getattr(builder, "f" + name)
    pairs = zip([*a, zero], [*b, zero][: max(len(a), len(b))], strict=False)
    return [step(x, y, flags=["contract"]) for x, y in pairs]


def _subtract(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    return _add(builder, a, b, "sub")


def _multiply(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    if a[0].type.element == _I16:
        return [builder.mul(a[0], b[0])]
    terms = [builder.fmul(x, y, flags=["contract"]) for x in a for y in b]
    if len(terms) < 4:
        return terms
    return _subtract(builder, terms[:1], terms[3:]) + _add(builder, terms[1:2], terms[2:3])


def _divide(builder: Any, a: _Parts, b: _Parts) -> _Parts:
    (real_divisor,) = b
    return [builder.fdiv(part, real_divisor) for part in a]


def _compare(builder: Any, relation: str, a: Any, b: Any) -> Any:
    compare = builder.icmp_signed if a.type.element == _I16 else builder.fcmp_ordered
    return compare(relation, a, b)


def _common(*kinds: Any) -> Lanes:
    lanes = next(kind for kind in kinds if isinstance(kind, Lanes))
    is_complex = any(isinstance(getattr(kind, "dtype", kind), types.Complex) for kind in kinds)
    return Lanes(types.complex64 if is_complex else lanes.dtype, lanes.count)


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[_Parts]:
    """Each value's parts, with a scalar copied to every lane. `kinds` may go on past `values`."""
    lanes, operands = _common(*kinds), []
    blank = ir.Constant(lanes.vector, ir.Undefined)
    for kind, value in zip(kinds, values, strict=False):
        if isinstance(kind, Lanes):
            operands.append(cgutils.unpack_tuple(builder, value))
            continue
        if isinstance(kind, types.Complex):
            value = context.cast(builder, value, kind, types.complex64)
            scalars = cgutils.unpack_tuple(builder, value, 2)
        else:
            scalars = [context.cast(builder, value, kind, lanes.part_dtype)]
        firsts = [builder.insert_element(blank, scalar, _I32(0)) for scalar in scalars]
        operands.append([_pick(builder, first, blank, [0] * lanes.count) for first in firsts])
    return operands


def _emitter(build: Callable[..., Any]) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = build(builder, *_operands(context, builder, signature.args, args))
        if isinstance(signature.return_type, types.Complex):
            return cgutils.pack_struct(builder, result)
        return cgutils.pack_array(builder, result) if isinstance(result, list) else result

    return emit


def filler(count: int, real_dtype: Any = types.float32) -> Any:
    """A function that copies a scalar to `count` lanes, complex ones if it is complex."""

    @intrinsic
    def fill(_: Any, value: Any) -> Any:
        lanes = _common(Lanes(real_dtype, count), value)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return cgutils.pack_array(builder, *_operands(context, builder, (value, lanes), args))

        return lanes(value), emit

    return fill


def _define(symbol: Any, build: Callable[..., _Parts]) -> None:
    @type_callable(symbol)
    def _(context: Any) -> Any:
        return lambda a, b: _common(a, b) if Lanes in (type(a), type(b)) else None

    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(symbol, *kinds)(_emitter(build))


for _name, _build in {"add": _add, "sub": _subtract, "mul": _multiply, "truediv": _divide}.items():
    _define(getattr(operator, _name), _build)
    _define(getattr(operator, "i" + _name), _build)


def _unary(build: Callable[..., Any], result: Callable[[Lanes], Any] = _common) -> Any:
    return intrinsic(lambda _, a: (result(a)(a), _emitter(build)))


def _binary(build: Callable[..., Any], result: Callable[[Lanes], Any] = _common) -> Any:
    return intrinsic(lambda _, a, b: (result(_common(a, b))(a, b), _emitter(build)))


def _of(dtype: Any) -> Callable[[Lanes], Lanes]:
    return lambda lanes: Lanes(dtype, lanes.count)


def _select(relation: str) -> Callable[..., _Parts]:
    return lambda ops, a, b: [ops.select(_compare(ops, relation, a[0], b[0]), a[0], b[0])]


def _function(name: str) -> Callable[..., _Parts]:
    def build(builder: Any, a: _Parts) -> _Parts:
        kind = ir.FunctionType(a[0].type, [a[0].type])
        full_name = f"llvm.{name}.v{a[0].type.count}f32"
        return [builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), a)]

    return build


def _power(builder: Any, a: _Parts) -> _Parts:
    return _add(builder, _multiply(builder, a[:1], a[:1]), _multiply(builder, a[1:], a[1:]))


def _narrowed(builder: Any, a: _Parts, count: int) -> _Parts:
    """Its halves added together, until it has `count` lanes."""
    while a[0].type.count > count:
        low, high = _halves(builder, a)
        a = _add(builder, low, high)
    return a


def _total(builder: Any, a: _Parts, keep: int = 1) -> Any:
    a = _narrowed(builder, a, keep)
    scalars = [builder.extract_element(part, _I32(lane)) for part in a for lane in range(keep)]
    return scalars if scalars[1:] else scalars[0]


def _alternate(first: int) -> Callable[..., _Parts]:
    return lambda ops, a, b: [_pick(ops, a[0], b[0], range(first, 2 * a[0].type.count, 2))]


def _exceeds(builder: Any, a: _Parts, b: _Parts) -> Any:
    mask = builder.bitcast(_compare(builder, ">", a[0], b[0]), ir.IntType(a[0].type.count))
    return builder.zext(mask, ir.IntType(64))


def _fft(builder: Any, a: _Parts) -> _Parts:
    """Stockham's form, in which every stage combines the two halves and nothing is left to sort."""
    half = a[0].type.count // 2
    for run in 2 ** np.arange(half.bit_length()):
        low, high = _halves(builder, a)
        turns = np.exp(-1j * np.pi * (np.arange(half) // run * run) / half)
        twiddles = [ir.Constant(low[0].type, part.tolist()) for part in (turns.real, turns.imag)]
        sums = _add(builder, low, high)
        turned = _multiply(builder, _subtract(builder, low, high), twiddles)
        a = [_pick(builder, *pair, _zipped(half, run)) for pair in zip(sums, turned, strict=True)]
    return a


def _fold(builder: Any, vectors: _Parts) -> Any:
    """Lane i is the sum of vectors[i]: a transposition that adds as it goes."""
    vectors = _narrowed(builder, vectors, len(vectors))
    if len(vectors) == 8:
        rounds = [([0, 2, 8, 10, 4, 6, 12, 14], 1)] * 2 + [([0, 1, 2, 3, 8, 9, 10, 11], 4)]
    else:
        rounds = [([0, 4, 2, 6], 1), ([0, 1, 4, 5], 2)]
    for lanes, apart in rounds:
        vectors = [
            builder.fadd(_pick(builder, a, b, lanes), _pick(builder, a, b, np.add(lanes, apart)))
            for a, b in zip(vectors[::2], vectors[1::2], strict=True)
        ]
    return vectors[0]


@intrinsic
def sums(_: Any, several: Any) -> Any:
    """The totals of a tuple of lanes, one a lane, or two if complex. They must fill 4 or 8."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        each = (cgutils.unpack_tuple(builder, a) for a in cgutils.unpack_tuple(builder, args[0]))
        return cgutils.pack_array(builder, [_fold(builder, [part for a in each for part in a])])

    return Lanes(several.dtype.part_dtype, len(several) * several.dtype.parts)(several), emit


@intrinsic
def lane(_: Any, a: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(builder.extract_value(args[0], 0), args[1])

    return a.part_dtype(a, types.intp), emit


@intrinsic
def repeated(_: Any, a: Any, like: Any) -> Any:
    """`a`, end to end, until it has as many lanes as `like`."""
    lanes = np.arange(like.count) % a.count
    emit = _emitter(lambda ops, parts, _: [_pick(ops, part, part, lanes) for part in parts])
    return Lanes(a.dtype, like.count)(a, like), emit


@intrinsic
def where_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(builder: Any, *parts: _Parts) -> _Parts:
        (a,), (b,), (then,), (otherwise,) = parts
        return [builder.select(_compare(builder, "<", a, b), then, otherwise)]

    return _common(a, b)(a, b, then, otherwise), _emitter(build)


real = _unary(lambda ops, a: a[:1], _of(types.float32))
imag = _unary(lambda ops, a: a[1:], _of(types.float32))
joined = _binary(lambda ops, a, b: a + b, _of(types.complex64))  # a + 1j * b
spread = _binary(lambda ops, a, like: a)  # A scalar, copied to as many lanes as `like` has.
conj = _unary(lambda ops, a: [a[0], ops.fneg(a[1])])
power = _unary(_power, _of(types.float32))  # |a|^2 of complex lanes.
absolute, sqrt = _unary(_function("fabs")), _unary(_function("sqrt"))
greater, lesser = _binary(_select(">")), _binary(_select("<"))
truncated = _unary(
    lambda ops, a: [ops.fptosi(a[0], ir.VectorType(_I16, a[0].type.count))], _of(types.int16)
)
total = _unary(_total, lambda lanes: lanes.dtype)
# Of floats that are real and imaginary parts in turn.
complex_total = _unary(lambda ops, a: _total(ops, a, 2), lambda lanes: types.complex64)
evens, odds = _binary(_alternate(0)), _binary(_alternate(1))  # Of a followed by b.
exceeds = _binary(_exceeds, lambda lanes: types.int64)  # Bit n is a[n] > b[n].
fft = _unary(_fft)
