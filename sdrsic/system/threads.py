"""Starting and waking threads, and settings of the process that hold while one needs them."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")

_SWITCH_INTERVAL_S = 2e-4  # Python's own 5 ms would be paid several times in one call.


class Bell:
    """Wakes one waiting thread. Ctrl-C inside a `threading.Condition` can leave its lock held."""

    def __init__(self) -> None:
        self._rings: queue.SimpleQueue[None] = queue.SimpleQueue()

    def ring(self) -> None:
        if self._rings.empty():
            self._rings.put(None)

    def wait(self, timeout_s: float | None = None) -> bool:
        try:
            self._rings.get(timeout=timeout_s)
        except queue.Empty:
            return False
        return True


class Shared:
    """A context that the first thread in enters, and the last one out leaves."""

    def __init__(self, make: Callable[[], AbstractContextManager[object]]) -> None:
        self._make, self._lock, self._stack, self._users = make, threading.Lock(), ExitStack(), 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stack.close()


@Shared
@contextmanager
def quick_turns() -> Iterator[None]:
    """Have threads hand the interpreter back promptly when another asks for it."""
    before_s = sys.getswitchinterval()
    sys.setswitchinterval(min(before_s, _SWITCH_INTERVAL_S))
    try:
        yield
    finally:
        sys.setswitchinterval(before_s)


def in_background(work: Callable[[], T]) -> "Future[T]":
    """Run `work` on a thread of its own, which hands the interpreter back promptly when asked."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            with quick_turns():
                result = work()
        except Exception as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    threading.Thread(target=run, name="sdrsic-fit").start()
    return future
