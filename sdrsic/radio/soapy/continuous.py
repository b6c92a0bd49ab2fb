"""Endless streaming: one thread writes, one reads, and the caller takes blocks from a queue."""

import math
import queue
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from sdrsic.radio.base import Block
from sdrsic.radio.checks import WaveformMissing, first_above
from sdrsic.radio.continuity import SEGMENT_SAMPLES
from sdrsic.radio.follower import Follower
from sdrsic.radio.soapy.burst import Burst, warm_up_samples
from sdrsic.radio.soapy.duplex import Duplex, running
from sdrsic.radio.soapy.faults import ATTEMPTS, Broken
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.system.interrupts import uninterrupted
from sdrsic.system.threads import quick_turns

# Thousands of samples for each weight of a canceller, so that none can learn the loop by heart.
PERIOD_SAMPLES = 1 << 20
QUEUE_S = 1.0  # A refit on a busy host has put the caller 0.4 s behind.

_BLOCK_S = 0.003
_MOST_REJECTED = 12

_Received = tuple[int, np.ndarray, float]  # position, samples, time of arrival


def stream_blocks(
    frontend: Frontend, loop: np.ndarray, burst: Burst, pause_samples: int
) -> Generator[Block, None, None]:
    """Send `loop` and yield what comes back. A broken run is restarted, and counted as lost."""
    size = 1 << min(max(round(math.log2(_BLOCK_S * frontend.rate_hz)), 14), 18)
    follower = Follower(loop, size + SEGMENT_SAMPLES, burst.pair)
    noise_power = burst.floor.power
    waveform = np.tile(loop, -(-PERIOD_SAMPLES // loop.shape[1]))  # Short writes cost too much.
    patience = _MOST_REJECTED + 3 * math.ceil(pause_samples / size)
    failures, last_s = 0, None
    while True:
        try:
            with running(frontend, failures) as duplex:
                start = duplex.transmit(waveform, loop=True)
                follower.expect(start)
                start += warm_up_samples(frontend) + duplex.longest_delay_samples
                depth = math.ceil(QUEUE_S * frontend.rate_hz / size)
                with _reading(duplex, start, size, depth) as received:
                    for block in _pair(received, follower, frontend, last_s, noise_power, patience):
                        failures, last_s = 0, block.received_s
                        yield block
        except Broken as fault:
            failures += 1
            if failures == ATTEMPTS:
                raise fault.for_good() from fault


def _pair(
    received: Iterator[_Received],
    follower: Follower,
    frontend: Frontend,
    last_s: float | None,
    noise_power: float,
    patience: int,
) -> Iterator[Block]:
    """Yield the blocks that hold our waveform from end to end; the others count as lost."""
    end = offset = None
    rejected, held_before, found = 0, False, False
    for position, rows, received_s in received:
        rx = rows[follower.rx_row]
        held = follower.holds(position, rx)
        # The block before must hold too, as the last of a slip is too short to show in this one.
        usable, held_before = held and held_before, held
        if not usable:
            audible = first_above(rx, noise_power) is not None
            found |= held or (audible and follower.find(position, rx, near=True) is not None)
            if (rejected := rejected + 1) < patience:
                continue
            if found:
                raise Broken("samples keep going missing unreported")
            raise Broken(*str(WaveformMissing(frontend.ports)).split(". ", 1))
        size = len(rx) - SEGMENT_SAMPLES
        if end is None or offset is None:
            lost = 0 if last_s is None else max(1, round((received_s - last_s) * frontend.rate_hz))
        else:
            # The waveform jumping ahead is RX loss that no stamp showed. Falling back is TX's.
            ahead = (offset - follower.offset) % follower.period
            lost = position - end + (ahead if ahead < follower.period // 2 else 0)
        tx, rx = frontend.settings.tx_and_rx(follower.tx_for(position, size), rows[:, :size])
        yield Block(tx, rx, lost, follower.offset == offset, received_s)
        end, offset, rejected, found = position + size, follower.offset, 0, False


@contextmanager
def _reading(duplex: Duplex, start: int, size: int, depth: int) -> Iterator[Iterator[_Received]]:
    """Read blocks in a thread. Each runs on a segment into the next, to show a slip at its end."""
    # Not a `Queue`, whose lock Ctrl-C can leave held, with the transmitter still on.
    blocks: queue.SimpleQueue[_Received | Exception] = queue.SimpleQueue()
    stopping = threading.Event()

    def hand_over(block: _Received) -> None:
        # With a full queue, wait only while the device has nothing more for us.
        while blocks.qsize() >= depth and not stopping.is_set():
            if duplex.backlog_samples() <= size:
                stopping.wait(0.001)
            else:
                with suppress(queue.Empty):
                    blocks.get_nowait()  # The oldest goes, which bounds the latency.
        if not stopping.is_set():
            blocks.put(block)

    def read() -> None:
        try:
            duplex.skip_to(start)
            overlap = duplex.buffer(0)
            while not stopping.is_set():
                samples = duplex.buffer(size + SEGMENT_SAMPLES)
                samples[:, : overlap.shape[1]] = overlap
                position = duplex.receive(samples, filled=overlap.shape[1])
                overlap = samples[:, size:]
                hand_over((position, samples, time.monotonic()))
        except Exception as error:
            duplex.stop_sending()
            blocks.put(error)

    def take() -> Iterator[_Received]:
        while not isinstance(block := blocks.get(), Exception):
            yield block
        raise block

    thread = threading.Thread(target=read, name="sdrsic-rx", daemon=True)
    stack = ExitStack()
    try:
        with uninterrupted():
            # After each call a stream thread waits for the GIL: by default 5 ms, 100,000 samples.
            stack.enter_context(quick_turns())
            thread.start()
        yield take()
    finally:
        with uninterrupted(), stack:
            stopping.set()
            if thread.is_alive():
                thread.join()
