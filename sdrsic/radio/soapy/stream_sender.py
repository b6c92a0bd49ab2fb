"""Feeds TX with samples that are sent once, and keeps their history true to the air."""

import time
from collections.abc import Callable

from sdrsic.radio.soapy import binding
from sdrsic.radio.soapy.faults import broken_by
from sdrsic.radio.soapy.sender import Schedule, Sender
from sdrsic.radio.tx_history import HistoryFollower, TxHistory

_WRITES_IN_QUEUE = 16
_LEAST_WRITE, _MOST_WRITE = 2048, 1 << 16  # Samples.
_REAL_TIME = 0.95  # A clock that runs slower than this against the host's is a simulator's.
_GUARD = 0.75  # Of the margin that RX keeps: a write with less lead than this would be late.


class StreamSender(Sender):
    """Keeps the queue's length ahead of RX. `now` gives the position that is on the air.

    On a timed radio, a host that is late ends the burst and starts a new one, rather than send
    samples that would be dropped. An untimed one slips, and `follower` finds that in RX.
    """

    def __init__(
        self,
        stream: binding.Stream,
        schedule: Schedule,
        history: TxHistory,
        follower: HistoryFollower,
        now: Callable[[], int],
    ) -> None:
        super().__init__(stream, history.test_frames, schedule, loop=True)
        self._history, self._follower, self._now = history, follower, now
        queue_s, rate_hz = history.send.queue_s or 0.0, history.rate_hz
        self._most_ahead, self._slack_s = round(queue_s * rate_hz), queue_s / 2
        if not self._timed:  # Its buffer may be a few packets, so half of the queue is the host's.
            self._most_ahead = history.send.ahead_samples = self._most_ahead // 2
            self._slack_s = min(queue_s / 4, stream.mtu_samples / rate_hz)
        self._chunk = min(max(self._most_ahead // _WRITES_IN_QUEUE, _LEAST_WRITE), _MOST_WRITE)
        self._margin = min(max(self._margin, self._chunk), self._most_ahead // 4)
        self._heard = self._earliest = self._resumed = self._on_time = now()
        self._began_s, self._clock_waits = time.monotonic(), False
        self._due = 0.0, 0  # When the write under way must be on the air, and its position.

    def was_late(self, code: int) -> None:
        if code not in (binding.UNDERFLOW, binding.TIME_ERROR):
            self.failure = self.failure or broken_by(code, "TX")
        elif self._timed and self._heard > self._resumed:  # Else it is of the pause that we made.
            self._doubt(self._on_time - self._chunk, min(self._now() + self._chunk, self.end))

    def _send_waveform(self) -> None:
        history, fullest = self._history, self._most_ahead - self._chunk
        self._stream.errors()
        while history.last is None and not self.failure:
            while not self._stopping and self._on_air_until - self._heard > fullest:
                self._read.wait()
            if self._stopping:
                return
            lead = history.end + self._follower.offset - self._heard
            rows = history.take(
                self._chunk, lead / history.rate_hz, self._slack_s, clock_waits=self._clock_waits
            )
            history.add(rows, self._skip_if_late() if self._timed and rows.size else 0)
            self._write(rows, 0)
            heard = self._heard
            for code in self._stream.errors():
                self.was_late(code)
            self._on_time = heard

    @property
    def _on_air_until(self) -> int:
        return self.end + self._follower.slip_samples

    def _skip_if_late(self) -> int:
        """Returns for how many samples TX stays silent."""
        asked_s, now, before = time.monotonic(), self._now(), self.end
        radio_s = (now - self._earliest) / self._history.rate_hz
        self._clock_waits = radio_s < _REAL_TIME * (asked_s - self._began_s) - self._slack_s / 4
        if self.end - now < _GUARD * self._margin:
            self._due = 0.0, 0
            self._end_burst()
            self.end = self._resumed = max(self.end, now) + self._most_ahead // 2
        self._due = asked_s + (self.end - now) / self._history.rate_hz, self.end
        return self.end - before

    def _wrote(self, samples: int) -> None:
        """Judged before RX may go on. The radio is asked only if the host's clock gives cause."""
        due_s, position = self._due
        overdue = time.monotonic() > due_s + (self.end - position) / self._history.rate_hz
        if due_s and overdue and (now := self._now()) > self.end:
            self._doubt(self.end, min(now + self._chunk, self.start + self._history.end))
        super()._wrote(samples)

    def _doubt(self, first: int, stop: int) -> None:
        self._history.doubt(range(first - self.start, stop - self.start))
