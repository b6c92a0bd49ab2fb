"""RX that never stops: read on a thread, paired with its TX, and restarted where it breaks."""

import math
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from sdrsic.errors import RadioError
from sdrsic.radio.base import Block, RadioSettings
from sdrsic.radio.checks import WaveformMissing, first_above
from sdrsic.radio.continuity import SEGMENT_SAMPLES
from sdrsic.radio.follower import Follower
from sdrsic.system.interrupts import uninterrupted
from sdrsic.system.threads import quick_turns

ATTEMPTS = 4
QUEUE_S = 1.0  # A refit on a busy host has put the caller 0.4 s behind.

_BLOCK_S = 0.003
_MOST_REJECTED = 12
_KEEP_UP = (
    "The link or this computer does not keep up: lower --sample-rate, use USB 3 or a faster "
    "network, or close other programs."
)

# A position, a row for each RX, and their time of arrival. The rows run on a segment into the
# next block's, to show a slip at their end.
Received = tuple[int, np.ndarray, float]
# A run's follower, its RX, and how many samples of that may hold nothing of ours.
Run = tuple[Follower, Iterator[Received], int]


class Broken(RadioError):
    """Samples were lost or sent at the wrong time, which a new attempt may escape."""

    def __init__(self, cause: str, fix: str = _KEEP_UP) -> None:
        super().__init__(f"{cause}. {fix}")
        self.cause, self.fix = cause, fix

    def for_good(self) -> RadioError:
        return RadioError(f"gave up after {ATTEMPTS} attempts: {self.cause}. {self.fix}")


@dataclass(frozen=True)
class Streaming:
    """`noise_power` is that of the RX which is followed, and `ports` names its cable."""

    settings: RadioSettings
    rate_hz: float
    noise_power: float
    ports: str

    @property
    def block_samples(self) -> int:
        return 1 << min(max(round(math.log2(_BLOCK_S * self.rate_hz)), 14), 18)

    def blocks(
        self, start: Callable[[Broken | None, int], AbstractContextManager[Run]]
    ) -> Generator[Block, None, None]:
        """A broken run is counted as lost. `start` gets its fault, and how many came in a row."""
        fault, failures, last_s = None, 0, None
        while True:
            try:
                with start(fault, failures) as run:
                    for block in self._pair(run, last_s):
                        failures, last_s = 0, block.received_s
                        yield block
                return
            except Broken as broken:
                fault, failures = broken, failures + 1
                if failures == ATTEMPTS:
                    raise broken.for_good() from broken

    def _pair(self, run: Run, last_s: float | None) -> Iterator[Block]:
        """Yield the blocks that hold our waveform from end to end; the others count as lost."""
        follower, received, silent_samples = run
        size, end, offset = self.block_samples, None, None
        patience = _MOST_REJECTED + 3 * math.ceil(silent_samples / size)
        rejected, held_before, found = 0, False, False
        for position, rows, received_s in received:
            if follower.is_over(position):
                return
            rx = rows[follower.rx_row]
            held = follower.holds(position, rx)
            # The block before must hold too: the last of a slip is too short to show in this one.
            usable, held_before = held and held_before, held
            if not usable:
                audible = first_above(rx, self.noise_power) is not None
                found |= held or (audible and follower.find(position, rx, near=True) is not None)
                if (rejected := rejected + 1) < patience:
                    continue
                if found:
                    raise Broken("samples keep going missing unreported")
                raise Broken(*str(WaveformMissing(self.ports)).split(". ", 1))
            rejected, found = 0, False
            if not (kept := follower.kept(position, size)):
                continue
            if end is None or offset is None:
                lost = 0 if last_s is None else max(1, round((received_s - last_s) * self.rate_hz))
            else:
                # The waveform jumping ahead is RX loss that no stamp showed. Falling back is TX's.
                ahead = (offset - follower.offset) % follower.period
                lost = position - end + (ahead if ahead < follower.period // 2 else 0)
            sent = follower.tx_for(position + kept.start, len(kept))
            tx, rx = self.settings.tx_and_rx(sent, rows[:, kept.start : kept.stop])
            yield Block(tx, rx, lost, follower.offset == offset, received_s)
            end, offset = position + size, follower.offset

    @contextmanager
    def reading(
        self, receive: Callable[[np.ndarray, int], int], backlog_samples: Callable[[], int]
    ) -> Iterator[Iterator[Received]]:
        """Read blocks on a thread. `backlog_samples` is how many the radio has waiting.

        `receive` fills rows with contiguous RX, of which so many samples are there already, and
        returns the position of the first.
        """
        size = self.block_samples
        depth = math.ceil(QUEUE_S * self.rate_hz / size)
        # Not a `Queue`, whose lock Ctrl-C can leave held, with the transmitter still on.
        blocks: queue.SimpleQueue[Received | Exception] = queue.SimpleQueue()
        stopping = threading.Event()

        def hand_over(block: Received) -> None:
            # With a full queue, wait only while the radio has nothing more for us.
            while blocks.qsize() >= depth and not stopping.is_set():
                if backlog_samples() <= size:
                    stopping.wait(0.001)
                else:
                    # All go at once: each gap costs a restart, so many would keep us behind.
                    with suppress(queue.Empty):
                        while True:
                            blocks.get_nowait()
            if not stopping.is_set():
                blocks.put(block)

        def read() -> None:
            try:
                overlap = np.empty((self.settings.open_channels, 0), np.complex64)
                while not stopping.is_set():
                    rows = np.empty((len(overlap), size + SEGMENT_SAMPLES), np.complex64)
                    rows[:, : overlap.shape[1]] = overlap
                    position = receive(rows, overlap.shape[1])
                    overlap = rows[:, size:]
                    hand_over((position, rows, time.monotonic()))
                raise RadioError("the radio is closed; open it again.")
            except Exception as error:
                blocks.put(error)

        def take() -> Iterator[Received]:
            while not isinstance(block := blocks.get(), Exception):
                yield block
            raise block

        thread = threading.Thread(target=read, name="sdrsic-rx", daemon=True)
        stack = ExitStack()
        try:
            with uninterrupted():
                # After each call a stream thread waits for the GIL: 5 ms, or 100,000 samples.
                stack.enter_context(quick_turns())
                thread.start()
            yield take()
        finally:
            with uninterrupted(), stack:
                stopping.set()
                if thread.is_alive():
                    thread.join()
