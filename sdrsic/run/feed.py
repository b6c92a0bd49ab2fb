"""Hands samples to another program from a thread, so that a slow one never holds the radio up."""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sdrsic.errors import SdrsicError
from sdrsic.system.interrupts import Terminated

_POLL_S = 0.002


class Feed:
    """Runs the writes that are offered, in order, with up to `room_samples` waiting their turn.

    Once it is full it refuses until it is half empty, so that what does get through comes in long
    stretches. `failure` is what a write raised, after which nothing more is written.
    """

    def __init__(self, room_samples: int) -> None:
        self.failure: SdrsicError | None = None
        self._room_samples, self._full, self._abandoned = room_samples, False, False
        # One thread writes each count, so there is no lock that Ctrl-C could leave held.
        self._taken_samples = self.written_samples = 0
        self._writes: queue.SimpleQueue[tuple[Callable[[], None], int] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="sdrsic-feed", daemon=True)
        self._thread.start()

    def wait_for_room(self) -> None:
        while self._waiting_samples >= self._room_samples and not self.failure:
            time.sleep(_POLL_S)

    def offer(self, write: Callable[[], None], samples: int) -> bool:
        """Whether `write`, of that many samples, was taken."""
        self._full = self._waiting_samples >= self._room_samples / (2 if self._full else 1)
        if not self._full:
            self._taken_samples += samples
            self._writes.put((write, samples))
        return not self._full

    def close(self, patience_s: float | None) -> bool:
        """Whether all that was taken got written in time. A signal only ends the wait."""
        self._writes.put(None)
        with suppress(KeyboardInterrupt, Terminated):
            self._thread.join(patience_s)
        self._abandoned = True
        return not self._waiting_samples

    @property
    def _waiting_samples(self) -> int:
        return self._taken_samples - self.written_samples

    def _work(self) -> None:
        try:
            while (item := self._writes.get()) and not self._abandoned:
                item[0]()
                self.written_samples += item[1]
        except SdrsicError as error:
            self.failure = error
