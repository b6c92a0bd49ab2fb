"""TX that is sent once, at a rate that USB carries both ways.

One thread reads a buffer of RX and pushes one of TX in turn, which keeps TX a fixed way ahead.
There are no time stamps, so an underflow shows only as a slip in RX.
"""

import time

import numpy as np

from sdrsic.errors import InputError
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.pluto.link import BrokenBlock, PlutoLink
from sdrsic.radio.streaming import Broken
from sdrsic.radio.tx_history import TxHistory

TX_QUEUE_S = 0.1

_USB_RATE_HZ = 5e6  # Samples of all channels and both ways together, at best.
_TX_BUFFERS, _RX_BUFFERS = 8, 32
_LEAST_BUFFER_SAMPLES = 4096


def check_stream_rate(settings: RadioSettings, rate_hz: float | None) -> None:
    most_hz = _USB_RATE_HZ / 2 / settings.open_channels
    if rate_hz is None or rate_hz > most_hz * (1 + 1e-4):
        asked = "its default rate" if rate_hz is None else f"{rate_hz / 1e6:g} MS/s"
        raise InputError(
            f"a Pluto's USB link carries about {_USB_RATE_HZ / 1e6:g} MS/s in all, so it cannot "
            f"stream TX and RX at {asked}. Give --sample-rate {most_hz / 1e6:g}M or less, or "
            "--send a file, which the Pluto loops at any rate."
        )


class Duplex:
    """A position counts the samples of RX that have been read."""

    def __init__(self, link: PlutoLink, history: TxHistory, settings: RadioSettings) -> None:
        self._link, self._history, self._settings = link, history, settings
        send, rate_hz = history.send, history.rate_hz
        asked = round((send.queue_s or 0) * rate_hz) // _TX_BUFFERS // 2 * 2
        self._samples = max(asked, _LEAST_BUFFER_SAMPLES)
        self.queue_samples = _TX_BUFFERS * self._samples
        send.queue_s = self.queue_samples / rate_hz
        self._unread = np.empty((link.channels, 0), np.complex64)
        self._position = 0
        link.set_queues(_TX_BUFFERS, _RX_BUFFERS)
        self._started_s = time.monotonic()

    def receive(self, into: np.ndarray, filled: int) -> int:
        """Fill `into` past `filled`, and return the position of its first sample."""
        missing = into.shape[1] - filled
        while self._unread.shape[1] < missing:
            try:
                rows = self._link.receive(self._samples, self._history.rate_hz, goes_on=True)
            except BrokenBlock as fault:
                raise Broken(f"the Pluto gave no whole block: {fault}") from None
            self._unread = np.hstack([self._unread, rows])
            # The library holds one buffer back, for the next push.
            for _ in range(1 if self._history.end else _TX_BUFFERS - 1):
                self._push()
        into[:, filled:], self._unread = self._unread[:, :missing], self._unread[:, missing:]
        self._position += missing
        return self._position - into.shape[1]

    def backlog_samples(self) -> int:
        return round((time.monotonic() - self._started_s) * self._history.rate_hz) - self._position

    def _push(self) -> None:
        history, buffer_s = self._history, self._samples / self._history.rate_hz
        rows = history.take(self._samples, (_TX_BUFFERS - 2) * buffer_s, 2 * buffer_s)
        history.add(rows)
        if short := self._samples - rows.shape[1]:  # Every push has one length.
            history.add(silence := np.zeros((len(rows), short), np.complex64))
            rows = np.hstack([rows, silence])
        self._link.push(self._settings.for_every_tx(rows))
