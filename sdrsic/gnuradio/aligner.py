"""Puts TX and RX on one time line, and deals them out to the canceller.

Each comes at its own pace. With no tags, sample n of TX lies beside sample n of RX. `rx_time` shows
where RX lost samples, and `tx_time` where TX paused. What no tag shows moves the delay, which the
canceller finds again within the TX that it is given ahead. Beyond that, the history is searched.
"""

from collections import deque
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sdrsic.core.acquire import search_references
from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError
from sdrsic.gnuradio.history import Clock, TxHistory
from sdrsic.gnuradio.tags import Piece
from sdrsic.system.blas import one_thread
from sdrsic.system.threads import in_background

LEAD_SAMPLES = 1 << 16  # The canceller searches this far into TX that is ahead of RX.
HISTORY_SAMPLES = 1 << 22  # Of TX: 32 MB a port, and 0.2 s at 20 MS/s.
_QUEUE_SAMPLES = 1 << 20  # Of RX that waits for its TX.
# Decisions fall at multiples of this, so that they do not depend on the scheduler's blocks.
_REVIEW_SAMPLES = 1 << 14
# An under-run puts TX behind by as much as RX can wait. The rest of the history lies ahead.
_BEHIND_SAMPLES = _QUEUE_SAMPLES + _REVIEW_SAMPLES
_AHEAD_SAMPLES = HISTORY_SAMPLES - _BEHIND_SAMPLES - 2 * LEAD_SAMPLES
_PRECURSOR_SAMPLES = 256  # A model reads TX up to so far ahead of its strongest path.
_ECHO_SAMPLES = 1 << 13  # And up to so far behind it.
# After a burst, TX may well stay away. RX then waits only for the scheduler's own jitter.
_BETWEEN_BURSTS_SHARE = 0.1


class Span(NamedTuple):
    """The arguments of one `process`. `lost` RX is zeros, which only keep the time."""

    tx: np.ndarray
    rx: np.ndarray
    adapt: bool
    lost: bool


@dataclass
class _Queued:
    """RX from `start` on, which came when the block had been idle for `idle_s` in all."""

    start: int
    samples: np.ndarray
    idle_s: float


class Aligner:
    """Positions count RX's samples, lost ones included. Its owner adds to `idle_s`.

    RX waits for TX during at most `max_wait_s` of idleness. In the `background` it waits only for
    the TX that it echoes. Otherwise it waits for all that may be searched, and so runs repeat.
    """

    def __init__(
        self, tx_ports: int, rate_hz: float | None, background: bool, max_wait_s: float
    ) -> None:
        self.history, self._clock = TxHistory(tx_ports), Clock(rate_hz)
        self._background, self._max_wait_s = background, max_wait_s
        self.idle_s = 0.0
        self.queued_samples = self.lost_samples = 0
        self._queue: deque[_Queued] = deque()
        self._position = self._rx_stop = self._tx_dealt = 0
        self._shift = 0  # From a position to the place in `history` that lies beside it.
        self._delay = 0  # The canceller's, at the last review.
        self._tx_is_away = self._rx_is_timed = False
        self._adapt = True
        self._adapt_tags: deque[tuple[int, bool]] = deque()
        self._recent: list[np.ndarray] = []  # RX since the last review.
        self._search: Future[int | None] | None = None
        self._search_at = self._search_interval = 2 * _REVIEW_SAMPLES

    @property
    def takes_tx(self) -> bool:
        return self.history.held_samples < HISTORY_SAMPLES

    @property
    def takes_rx(self) -> bool:
        return self.queued_samples < _QUEUE_SAMPLES

    def put_tx(self, piece: Piece) -> None:
        self.history.append(piece)
        if self._rx_stop:
            self.history.place(self._clock)
        self._tx_is_away = False

    def put_rx(self, piece: Piece) -> None:
        (samples, tags), clock, start = piece, self._clock, self._rx_stop
        if tags.get("rx_rate", clock.rate_hz) != clock.rate_hz:
            clock.rate_hz, clock.epoch = tags["rx_rate"], None
        if "rx_time" in tags:  # Time that goes back is a clock that was set.
            start = max(clock.position(tags["rx_time"], start), start)
            clock.epoch, self._rx_is_timed = (tags["rx_time"], start), True
        if "adapt" in tags:
            self._adapt_tags.append((start, tags["adapt"]))
        self._queue.append(_Queued(start, samples, self.idle_s))
        self.lost_samples += start - self._rx_stop
        self.queued_samples += samples.shape[1]
        self._rx_stop = start + samples.shape[1]
        self.history.place(clock)

    def restart(self) -> None:
        """The canceller has begun a new stream, without the TX that it had."""
        self._tx_dealt = self._position

    def next_span(self, canceller: Canceller, most_samples: int) -> Span | None:
        """None while there is no RX, or it waits for TX."""
        if not self._queue:
            return None
        first = self._queue[0]
        if lost := first.start > self._position:
            self._skip_towards(first.start)
        self.history.forget_before(self._position + self._shift - _BEHIND_SAMPLES)
        if self._position % _REVIEW_SAMPLES == 0 and self._recent and not self._review(canceller):
            return None

        start = self._position
        stop = first.start if lost else start + min(first.samples.shape[1], most_samples)
        stop = min(stop, start - start % _REVIEW_SAMPLES + _REVIEW_SAMPLES)
        ahead = _PRECURSOR_SAMPLES - self._delay if self._background else LEAD_SAMPLES
        if self._waits_for(stop + ahead):
            return None
        stop = self._follow_adapt_tags(stop)
        self._position = stop
        if lost:
            silence = np.zeros((len(first.samples), stop - start), np.complex64)
            return Span(self._deal_tx(), silence, adapt=False, lost=True)
        rx, first.samples = first.samples[:, : stop - start], first.samples[:, stop - start :]
        first.start, self.queued_samples = stop, self.queued_samples - (stop - start)
        if not first.samples.size:
            self._queue.popleft()
        self._recent.append(rx[0])
        return Span(self._deal_tx(), rx, self._adapt, lost=False)

    def _skip_towards(self, position: int) -> None:
        """Of a long gap, deal out only enough to replace all the TX that the canceller holds."""
        skipped = position - self._position - LEAD_SAMPLES - max(self._delay, 0) - _ECHO_SAMPLES
        self._position += max(skipped, 0)
        self._tx_dealt += max(skipped, 0)
        self._recent.clear()

    def _waits_for(self, position: int) -> bool:
        """Whether TX has not come up to `position`, and RX can still wait for it."""
        if self._tx_is_away or self.history.stop >= position + self._shift:
            return False
        share = _BETWEEN_BURSTS_SHARE if self._background and self.history.between_bursts else 1
        self._tx_is_away = self.idle_s - self._queue[0].idle_s >= share * self._max_wait_s
        return not self._tx_is_away

    def _deal_tx(self) -> np.ndarray:
        history, shift, echoed = self.history, self._shift, self._position - self._delay
        if history.stop < echoed + shift:
            history.underrun(self._rx_stop - min(self._delay, 0) + shift)
        start, at_hand = self._tx_dealt, min(history.stop - shift, self._position + LEAD_SAMPLES)
        self._tx_dealt = max(start, at_hand, echoed)
        return history.read(start + shift, self._tx_dealt + shift)

    def _follow_adapt_tags(self, stop: int) -> int:
        """Apply those that are due, and give where the next is. One on TX is due when heard."""
        sides = (self.history.adapt_tags, self._delay - self._shift), (self._adapt_tags, 0)
        for tags, lag in sides:
            while tags and tags[0][0] + lag <= self._position:
                self._adapt = tags.popleft()[1]
            stop = min(stop, tags[0][0] + lag) if tags else stop
        return stop

    def _review(self, canceller: Canceller) -> bool:
        """Note the delay, and search the history while TX is not heard. False: wait for TX."""
        self._delay = canceller.delay_samples or 0
        if canceller.state != "waiting":
            self._search, self._search_interval = None, _REVIEW_SAMPLES
            self._search_at = self._position + 2 * _REVIEW_SAMPLES
        elif self._search is None and self._position >= self._search_at and self._may_be_off():
            if not self._background and self._waits_for(self._position + _AHEAD_SAMPLES):
                return False
            self._begin_search()
        if self._search and (self._search.done() or not self._background):
            lead, self._search = self._search.result(), None
            if lead is not None and abs(lead + self._delay) > LEAD_SAMPLES // 2:
                self._shift += lead + (self._delay or _PRECURSOR_SAMPLES)
                canceller.restart()
                self.restart()
        self._recent.clear()
        return True

    def _may_be_off(self) -> bool:
        """Not if both sides tell the time, nor if TX is unheard only for being silent."""
        history, beside = self.history, self._position + self._shift
        if history.is_timed and self._rx_is_timed:
            return False
        return history.start > beside or bool(history.read(beside - _REVIEW_SAMPLES, beside).any())

    def _begin_search(self) -> None:
        history, rx = self.history, np.concatenate(self._recent)
        beside = self._position + self._shift - len(rx)
        start = max(beside - _QUEUE_SAMPLES, history.start)
        tx = history.read(start, min(max(start, beside) + _AHEAD_SAMPLES, history.stop))
        self._search = in_background(partial(_lead_of, tx, start - beside, rx))
        self._search_interval = min(2 * self._search_interval, 4 * HISTORY_SAMPLES)
        self._search_at = self._position + self._search_interval


@one_thread()
def _lead_of(tx: np.ndarray, tx_start: int, rx: np.ndarray) -> int | None:
    """How far ahead of `rx` the TX lies that it echoes, where `tx` begins `tx_start` ahead."""
    try:
        found = search_references(
            tuple(tx), rx, range(len(rx)), range(-tx.shape[1], 1), near=tx_start
        )
    except InputError:  # A bad sample, which the canceller reports.
        return None
    return tx_start - found.delay_samples if found else None
