"""One run of streamed TX on a real radio: what goes out next, and what went out when.

An index counts samples since the run's first. Test frames go out until RX has been aligned with
them, so that the user's samples need not be such as can be found, and none is spent on that.
"""

import time
from collections import deque

import numpy as np

from sdrsic.dsp.samples import Source
from sdrsic.radio.checks import window_powers
from sdrsic.radio.continuity import SEGMENT_SAMPLES, Continuity
from sdrsic.radio.follower import ON_AIR, Follower
from sdrsic.radio.send import looped
from sdrsic.radio.streaming import QUEUE_S
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import LAG_SAMPLES, to_dac

_SEARCHED_SAMPLES = 1 << 20  # Kept behind RX, in which to find TX again after it has slipped.
_DROWNED = 3.0  # RX this many times louder than our TX accounts for cannot show a slip.
_NEVER_REPEATS = 1 << 62


class TxHistory:
    """`first` and `last` bound the user's samples, once they are known. One thread adds to it."""

    def __init__(self, send: TxQueue, test_frames: np.ndarray, rate_hz: float) -> None:
        self.send, self.test_frames, self.rate_hz = send, test_frames, rate_hz
        self.aligned = self._source_ended = False
        self.first: int | None = None
        self.last: int | None = None
        self.end = self.needed_from = 0
        self._pieces: deque[tuple[int, np.ndarray]] = deque()
        self._doubts: deque[range] = deque(maxlen=1024)
        self._most_samples = round((QUEUE_S + (send.queue_s or 0)) * rate_hz) + _SEARCHED_SAMPLES
        self._credit_s, self._taken_s = 0.0, time.monotonic()

    def take(
        self, samples: int, lead_s: float, slack_s: float, *, clock_waits: bool = False
    ) -> np.ndarray:
        """The next rows for the DAC, `lead_s` ahead of the air. Fewer come at the source's end.

        A source may fall `slack_s` behind real time before zeros go out in its place. Where the
        radio's `clock_waits` for the host, as a simulator's does, it has that long for each take.
        """
        now_s = time.monotonic()
        self._credit_s += samples / self.rate_hz - (now_s - self._taken_s)
        self._credit_s, self._taken_s = min(max(self._credit_s, -slack_s), slack_s), now_s
        if not self.aligned:
            return looped(self.test_frames, self.end, samples)
        if self.first is None:  # A pause, in which a far receiver gives the last frame up.
            self.first, self._credit_s = self.end + samples, slack_s
            return np.zeros((len(self.test_frames), samples), np.complex64)
        # The radio's own count overrides the host's clock, from which it drifts.
        spare_s = slack_s if clock_waits else lead_s + slack_s - (self.send.queue_s or 0)
        rows = self.send.take(samples, max(self._credit_s, spare_s), lead_s)
        self._source_ended = rows.shape[1] < samples
        return to_dac(rows)

    def add(self, rows: np.ndarray, skipped_samples: int = 0) -> None:
        """`rows` go out next, after so many samples of silence."""
        self._pieces.append((self.end + skipped_samples, rows))
        self.end += skipped_samples + rows.shape[1]
        self.send.inserted_zeros += skipped_samples * (self.first is not None)
        if self._source_ended and self.last is None:
            self.last = self.end
        oldest = max(self.needed_from, self.end - self._most_samples)
        while len(self._pieces) > 1 and self._pieces[1][0] <= oldest:
            self._pieces.popleft()

    def doubt(self, span: range) -> None:
        """The radio may have dropped these."""
        counted = max(self._doubts[-1].stop if self._doubts else 0, span.start)
        self.send.dropped_samples += max(span.stop - counted, 0) * (self.first is not None)
        self._doubts.append(span)

    def is_forgotten(self, start: int) -> bool:
        """Or soon will be. RX that waited through gaps can be older than its queue is long."""
        return start < self.end - self._most_samples + _SEARCHED_SAMPLES // 2

    def is_doubted(self, start: int, stop: int) -> bool:
        return any(span.start < stop and start < span.stop for span in self._doubts.copy())

    def rows(self, start: int, samples: int) -> np.ndarray:
        """With zeros where nothing was sent."""
        stretch = np.zeros((len(self.test_frames), samples), np.complex64)
        for at, piece in self._pieces.copy():
            low, high = max(at, start), min(at + piece.shape[1], start + samples)
            if low < high:
                stretch[:, low - start : high - start] = piece[:, low - at : high - at]
        return stretch


class HistoryFollower(Follower):
    """Follows a `TxHistory` in place of a loop, and keeps only RX that answers the user's samples.

    Where every write is `stamped`, the offset cannot slip, so once it is found RX is not checked.
    It gives the lag that `looping` gave, so that a fit on the loop holds from the first sample.
    """

    def __init__(self, history: TxHistory, looping: Follower, *, stamped: bool) -> None:
        pair = looping.rx_row, looping._tx_row
        super().__init__(history.test_frames[:, :SEGMENT_SAMPLES], pair=pair)
        self.period, self._mean, self._taps = _NEVER_REPEATS, 0j, looping._taps
        self._history, self._stamped, self._test_gain = history, stamped, 0.0
        self._first_offset = 0

    @property
    def slip_samples(self) -> int:
        """How far TX has fallen back against RX since it was first found."""
        return self.offset - self._first_offset if self._history.aligned else 0

    def holds(self, position: int, rx: np.ndarray) -> bool:
        history, start = self._history, position - self.offset
        if history.is_forgotten(start):
            return False
        if self._stamped and history.aligned:
            return not history.is_doubted(start, start + len(rx))
        powers = window_powers(self._stretch(start, len(rx)), SEGMENT_SAMPLES)
        self._least_energy = ON_AIR * SEGMENT_SAMPLES * float(powers.max())
        drowned = history.aligned and np.var(rx) > _DROWNED * self._test_gain * powers.mean()
        if self._last is None or not (drowned or super().holds(position, rx)):
            self._last = None  # Or a pause in TX would pass for a sign that all is well.
        return self._last is not None

    def find(self, position: int, rx: np.ndarray, *, near: bool = False) -> Continuity | None:
        if self._stamped and self._history.aligned:
            return None
        return super().find(position, rx, near=near)

    def kept(self, position: int, samples: int) -> range:
        history, start = self._history, position + LAG_SAMPLES - self.offset
        if not history.aligned:
            self._first_offset, self._test_gain = self.offset, self._power_gain
            history.aligned = True
        history.needed_from = start - _SEARCHED_SAMPLES
        if history.first is None:
            return range(0)
        return range(max(history.first - start, 0), min(self._stop() - start, samples))

    def is_over(self, position: int) -> bool:
        return position + LAG_SAMPLES - self.offset >= self._stop()

    def _stop(self) -> int:
        """RX lags TX, and the echo of the last sample spreads past that lag."""
        last = self._history.last
        return _NEVER_REPEATS if last is None else last + 2 * LAG_SAMPLES

    def _searched(self, expected: int, samples: int) -> tuple[Source, int, int, range]:
        origin = max(self._history.needed_from, 0)
        tx = self._stretch(origin, max(self._history.end - origin, 0))
        return tx, origin, origin - expected, range(-len(tx), samples)

    def _rows(self, start: int, samples: int) -> np.ndarray:
        return self._history.rows(start, samples)
