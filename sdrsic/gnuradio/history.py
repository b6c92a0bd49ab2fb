"""TX as it goes on the air, by the rules of gr-uhd's sink (`usrp_sink_impl.cc`)."""

from bisect import bisect_right
from collections import deque
from operator import itemgetter

import numpy as np

from sdrsic.gnuradio.tags import Piece, Time


class Clock:
    """Turns the radio's time into a position: a count of samples, lost ones included."""

    def __init__(self, rate_hz: float | None) -> None:
        self.rate_hz = rate_hz
        self.epoch: tuple[Time, int] | None = None

    def position(self, time: Time, default: int) -> int:
        """The first time that it is told lies at `default`, as do all while it has no rate."""
        self.epoch = self.epoch or (time, default)
        (seconds, fraction), position = self.epoch
        if self.rate_hz is None:
            return default
        return position + round((time[0] - seconds + (time[1] - fraction)) * self.rate_hz)


class TxHistory:
    """TX by its position, with silence between bursts. `stop` is where it ends so far.

    What is appended waits for `place`, since a `tx_time` means nothing until RX tells the time.
    """

    def __init__(self, ports: int) -> None:
        self.stop = self.held_samples = 0
        self.between_bursts = False
        self.adapt_tags: deque[tuple[int, bool]] = deque()
        self._ports = ports
        self._unplaced: deque[tuple[Time | None, int, bool | None, np.ndarray]] = deque()
        self._placed: deque[tuple[int, np.ndarray]] = deque()
        self._time: Time | None = None  # The last tx_time, while it is in force...
        self._since_time = 0  # ...and the samples since.
        self._packet_left: int | None = None

    @property
    def start(self) -> int:
        return self._placed[0][0] if self._placed else self.stop

    @property
    def is_timed(self) -> bool:
        return self._time is not None

    def append(self, piece: Piece) -> None:
        samples, tags = piece
        if "tx_sob" in tags:  # A burst is sent at once, unless it has a time of its own.
            self._time = self._packet_left = None
        if "tx_time" in tags:
            self._time, self._since_time, self._packet_left = tags["tx_time"], 0, None
        if "packet_len" in tags and "tx_sob" not in tags:
            self._packet_left = int(tags["packet_len"])
        if self._packet_left is not None:
            # A sink that reads lengths drops what follows a packet. Many streams carry lengths
            # that their sink ignores, so only a timed one is taken at its word.
            samples = samples[:, : max(self._packet_left, 0)] if self._time else samples
            self._packet_left -= samples.shape[1]
        self.between_bursts = tags["tx_eob"] or self._packet_left == 0
        if count := samples.shape[1]:
            self._unplaced.append((self._time, self._since_time, tags.get("adapt"), samples))
            self._since_time += count
            self.held_samples += count

    def place(self, clock: Clock) -> None:
        while self._unplaced:
            time, since, adapt, samples = self._unplaced.popleft()
            start = self.stop if time is None else clock.position(time, self.stop - since) + since
            if adapt is not None:
                self.adapt_tags.append((start, adapt))
            late = min(max(self.stop - start, 0), samples.shape[1])  # The radio drops those.
            self.held_samples -= late
            if late < samples.shape[1]:
                self._placed.append((start + late, samples[:, late:]))
                self.stop = start + samples.shape[1]

    def underrun(self, until: int) -> None:
        """Nothing was sent before `until`. What has no time of its own goes out after that."""
        if not self.is_timed:
            self.stop = max(self.stop, until)

    def read(self, start: int, stop: int) -> np.ndarray:
        out = np.zeros((self._ports, stop - start), np.complex64)
        first, last = (bisect_right(self._placed, at, key=itemgetter(0)) for at in (start, stop))
        for index in range(max(first - 1, 0), last):
            at, samples = self._placed[index]
            part = samples[:, max(start - at, 0) : stop - at]
            out[:, max(at - start, 0) :][:, : part.shape[1]] = part
        return out

    def forget_before(self, position: int) -> None:
        while self._placed and self._placed[0][0] + self._placed[0][1].shape[1] <= position:
            self.held_samples -= self._placed.popleft()[1].shape[1]

    def keep_newest(self, samples: int) -> None:
        while self.held_samples > samples:
            if self._placed:
                _, oldest = self._placed.popleft()
            else:
                *_, adapt, oldest = self._unplaced.popleft()
                if adapt is not None:  # It still holds.
                    self.adapt_tags = deque([(self.stop, adapt)])
            self.held_samples -= oldest.shape[1]
