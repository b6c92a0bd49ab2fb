"""Raw memory for numba, which a kernel that stands alone must use in place of arrays."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic

Pointer = Any

_I32 = ir.IntType(32)


def _address_as(kind: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(kind))

    return intrinsic(lambda _, address: (kind(types.int64), emit))


def record_at(dtype: np.dtype) -> Any:
    """A function from an address to the record of this `dtype` that lies there."""
    return _address_as(from_dtype(dtype))


floats_at, samples_at, integers_at = (
    _address_as(types.CPointer(each)) for each in (types.float32, types.complex64, types.int64)
)


@intrinsic
def prefetch(_: Any, memory: Any, index: Any) -> Any:
    """Ask for a cache line. Any address will do, since this never faults."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])  # Read, first level, data.

    return types.void(memory, types.intp), emit


@intrinsic
def fence(_: Any) -> Any:
    """After a wide store. LLVM would hand its lanes to narrower loads one by one, as integers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.fence("acq_rel", "singlethread")  # It is no instruction.

    return types.void(), emit


@intrinsic
def on_stack(_: Any, items: Any) -> Any:
    """Room for two vectors of four doubles for each item of a tuple."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        room = ir.ArrayType(ir.VectorType(ir.DoubleType(), 4), 2 * len(items))
        return builder.bitcast(cgutils.alloca_once(builder, room), ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(items), emit
