"""How kernels are compiled: once, cached on disk, and free of the GIL."""

import gc
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile `function` with numba on its first call."""
    import numba

    _watch_compiler()
    options = {"nogil": True, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in every process instead.
        return cast(F, numba.njit(**options)(function))
    _forgive(compiled._cache)
    return cast(F, compiled)


def _forgive(cache: Any) -> None:
    """A cache only saves time: start a damaged one again, and do without one that has no room."""
    load, save = cache.load_overload, cache.save_overload

    def load_or_forget(*arguments: Any) -> Any:
        with suppress(Exception):  # Damaged pickles fail in every way.
            return load(*arguments)
        with suppress(OSError):
            cache.flush()
        return None

    def try_to_save(*arguments: Any) -> None:
        with suppress(Exception):  # This reads the index too, which there was no room to mend.
            save(*arguments)

    cache.load_overload, cache.save_overload = load_or_forget, try_to_save


@cache
def announce() -> None:
    """Say why the first run is slow. The command line shows this logger on stderr."""
    logging.getLogger("sdrsic").info("compiling kernels for this processor; later runs reuse them")


@cache
def _watch_compiler() -> None:
    from numba.core import event

    class Listener(event.Listener):
        """Also pauses the collector, which takes an eighth of the time and finds little."""

        paused_for = None

        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("sdrsic."):
                announce()
                if gc.isenabled():
                    self.paused_for = started.data["dispatcher"]
                    gc.disable()

        def on_end(self, ended: Any) -> None:
            if ended.data["dispatcher"] is self.paused_for:
                self.paused_for = None
                gc.enable()

    event.register("numba:compile", Listener())
