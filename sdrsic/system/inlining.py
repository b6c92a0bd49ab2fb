"""Kernels made of many small functions, which LLVM optimises once.

numba optimises each function and makes machine code of it, and does so again in every caller, up
to the top. That is most of its time. Here it only writes each function's IR.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import codegen, compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import lower_builtin, type_callable

F = TypeVar("F", bound=Callable[..., Any])


class _Pieces(codegen.JITCodeLibrary):
    """Collects the IR `modules` of a function and its callees, and numba's own `helpers`."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self.modules: dict[ir.Module, None] = {}
        self.helpers: dict[Any, None] = {}

    def add_ir_module(self, module: ir.Module) -> None:
        self.modules[module] = None

    def add_linking_library(self, library: Any) -> None:
        self.helpers[library] = None


@cache
def _lowered(function: Any, arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model, pieces = "numpy", _Pieces(function.__name__)
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, pieces)


def inlined(function: F) -> F:
    """Let kernels call `function`, which allocates nothing and raises nothing."""

    @wraps(function)
    def result_type(*arguments: Any) -> Any:
        return _lowered(function, tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee, caller = _lowered(function, signature.args), context.active_code_library
        if isinstance(caller, _Pieces):
            caller.modules |= callee.library.modules
            caller.helpers |= callee.library.helpers
        else:
            caller.add_linking_library(_library(callee.library))
        return context.call_internal_no_propagate(builder, callee.fndesc, signature, values)[1]

    type_callable(function)(lambda context: result_type)
    lower_builtin(function, types.VarArg(types.Any))(call)
    return function


@cache
def _library(pieces: _Pieces) -> Any:
    """For a caller that numba compiles in its own way."""
    library = pieces.codegen.create_library(pieces.name)
    for module in pieces.modules:
        library.add_ir_module(module)
    for helper in pieces.helpers:
        library.add_linking_library(helper)
    return library


@global_compiler_lock
def as_c_function(function: Any, name: str) -> list[str]:
    """The IR modules of a C function `name` that calls `function`, from and to 64-bit integers."""
    count, context, integer = (
        function.__code__.co_argcount,
        cpu_target.target_context,
        ir.IntType(64),
    )
    callee, module = _lowered(function, (types.int64,) * count), context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(integer, [integer] * count), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    _, result = context.call_internal_no_propagate(
        builder, callee.fndesc, callee.signature, entry.args
    )
    builder.ret(result)
    helpers = (helper.get_llvm_str() for helper in callee.library.helpers)
    return [str(module), *map(str, callee.library.modules), *helpers]
