"""Makes sure that clean-up runs, and to its end: muting a transmitter, or removing a draft."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

# By default these end the process on the spot, skipping every `finally`. Windows has no SIGHUP.
_FATAL = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Terminated(SystemExit):
    """The process was told to stop. Its status is the shell's: 128 plus the signal's number."""


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into `Terminated`, unless the program already handles them."""

    def stop(number: int, _frame: FrameType | None) -> None:
        raise Terminated(128 + number)

    with _handling([n for n in _FATAL if signal.getsignal(n) == signal.SIG_DFL], stop):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C, SIGTERM and SIGHUP back until the block has ended, then deliver the first."""
    held: list[int] = []
    try:
        with _handling([signal.SIGINT, *_FATAL], lambda number, _frame: held.append(number)):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def _handling(
    numbers: Iterable[int], handler: Callable[[int, FrameType | None], None]
) -> Iterator[None]:
    # Python runs handlers in the main thread alone, so no other thread can be interrupted.
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    before = {n: old for n in numbers if (old := signal.getsignal(n)) is not None}
    try:
        for number in before:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
