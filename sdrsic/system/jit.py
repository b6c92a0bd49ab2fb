"""How kernels are compiled: once, cached on disk, and free of the GIL."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` with numba on its first call."""
    import numba

    _watch_compiler()
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable: compile in every process instead.
        return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
    """A function that only kernels call, so it may take and give what Python has no type for."""
    from numba.extending import register_jitable

    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # Quicker to compile.
    return cast(F, register_jitable(error_model="numpy", **unwrapped)(function))


@cache
def announce() -> None:
    """Say why the first run is slow. The command line shows this logger on stderr."""
    logging.getLogger("sdrsic").info("compiling kernels for this processor; later runs reuse them")


@cache
def _watch_compiler() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("sdrsic."):
                announce()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())
