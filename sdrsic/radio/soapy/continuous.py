"""Endless streaming: one thread writes, one reads, and the caller takes blocks from a queue."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager

import numpy as np

from sdrsic.radio.base import Block
from sdrsic.radio.follower import Follower
from sdrsic.radio.soapy.burst import warm_up_samples
from sdrsic.radio.soapy.duplex import running
from sdrsic.radio.soapy.faults import Mistimed
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.streaming import ATTEMPTS, Broken, Run, Streaming
from sdrsic.radio.tx_history import HistoryFollower, TxHistory
from sdrsic.radio.tx_queue import TxQueue

# Thousands of samples for each weight of a canceller, so that none can learn the loop by heart.
PERIOD_SAMPLES = 1 << 20

_TX_QUEUE_S = 0.08  # Half for a late source, and half for a busy host that looks away.
_LEAST_QUEUE_BLOCKS = 2  # TX is topped up once for each block of RX.


def stream_blocks(
    frontend: Frontend,
    streaming: Streaming,
    loop: np.ndarray,
    looping: Follower,
    pause_samples: int,
    send: TxQueue | None,
) -> Generator[Block, None, None]:
    """Send `loop`, or else `send` once RX has been aligned on the loop; yield what comes back."""
    waveform = np.tile(loop, -(-PERIOD_SAMPLES // loop.shape[1]))  # Short writes cost too much.
    if send:
        least_s = _LEAST_QUEUE_BLOCKS * streaming.block_samples / frontend.rate_hz
        send.queue_s = max(send.start(len(loop), _TX_QUEUE_S), least_s)

    @contextmanager
    def start_run(fault: Broken | None, failures: int) -> Iterator[Run]:
        if failures == ATTEMPTS - 1 and isinstance(fault, Mistimed):
            frontend.timed_tx = False  # The last attempt relies on correlation alone.
        with running(frontend, failures) as duplex:
            follower = looping
            if send:
                history = TxHistory(send, loop, frontend.rate_hz)
                follower = HistoryFollower(history, looping, stamped=duplex.can_time_tx)
                start = duplex.transmit_stream(history, follower)
            else:
                start = duplex.transmit(waveform, loop=True)
                follower.expect(start)
            start += warm_up_samples(frontend) + duplex.longest_delay_samples

            def receive(into: np.ndarray, filled: int) -> int:
                try:
                    if not filled:
                        duplex.skip_to(start)
                    return duplex.receive(into, filled=filled)
                except Exception:
                    duplex.stop_sending()
                    raise

            with streaming.reading(receive, duplex.backlog_samples) as received:
                yield follower, received, pause_samples

    yield from streaming.blocks(start_run)
    if send and send.failure:
        raise send.failure
