"""The thread that feeds TX, and the pace between it and the reader of RX."""

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdrsic.radio.soapy import binding
from sdrsic.radio.soapy.faults import broken_by, link_lost
from sdrsic.radio.streaming import Broken
from sdrsic.system.interrupts import uninterrupted
from sdrsic.system.threads import Bell

STALL_S = 2.0  # A stream that moves no sample for this long is dead.

_LEAST_CHUNK, _MOST_CHUNK = 8192, 131072
_SMALL_MARGIN, _LEAST_MARGIN = 4096, 256
_STATUS_SAMPLES = 1 << 16  # Between polls, each of which costs a bladeRF two USB round trips.
_PLUTO_PUSH_FAILED = 3  # That driver returns a log level, which reads as three samples written.
_TAIL_SAMPLES = 256  # Of zeros. A bladeRF holds its last sample on the DAC.


class Schedule(NamedTuple):
    """A burst begins at RX position `start`. `time_ns` gives the stamp of any position.

    Without it the burst goes out at once, and `start` is only the earliest it can be.
    """

    start: int
    time_ns: Callable[[int], int] | None
    timeout_s: float
    margin_samples: int
    most_ahead_samples: int


class Sender:
    """Sends the rows of `waveform` as one burst, once or round and round.

    Every write is stamped, or a radio that ran dry would carry on out of step with RX.
    """

    def __init__(
        self, stream: binding.Stream, waveform: np.ndarray, schedule: Schedule, *, loop: bool
    ) -> None:
        self.start = self.end = self._heard = self._earliest = schedule.start
        self.failure: Exception | None = None
        self.refused_time = self._writing = False
        self._stream, self._waveform, self._loop = stream, waveform, loop
        self._time_ns, self._timeout_s = schedule.time_ns, schedule.timeout_s
        self._timed = schedule.time_ns is not None
        self._margin = max(schedule.margin_samples, _LEAST_CHUNK)
        self._most_ahead = max(schedule.most_ahead_samples, 4 * self._margin)
        self._suspect_writes, self._idle_s = 0, 0.0
        self._stopping = self.running = False
        self._sent, self._read = Bell(), Bell()

    def begin(self) -> None:
        with uninterrupted():
            self.running = True
            threading.Thread(target=self._run, name="sdrsic-tx", daemon=True).start()

    def stop(self) -> None:
        """Ask for the burst to be ended early."""
        self._stopping = True
        self._read.ring()

    def wait(self, timeout_s: float) -> None:
        deadline_s = time.monotonic() + timeout_s
        while self.running and (left_s := deadline_s - time.monotonic()) > 0:
            self._sent.wait(left_s)

    def room(self, position: int) -> int | None:
        """How much RX may read from `position` on without overtaking TX; `None` for any amount.

        Real time keeps that order by itself, but a simulator's clock runs as fast as it is read.
        """
        self._heard = max(self._earliest, position)
        self._read.ring()
        while self.running and self._on_air_until - self._margin <= position:
            # No progress may mean that the device's TX buffer is smaller than our margin.
            patience_s = 0.03 if self._margin > _SMALL_MARGIN else 0.25
            if not self._sent.wait(patience_s) and self._writing:
                self._margin = _narrower(self._margin)
                self._idle_s += patience_s
                if self._idle_s > STALL_S:
                    raise link_lost("TX takes no more samples")
        return max(self._on_air_until - self._margin - position, 1) if self.running else None

    @property
    def _on_air_until(self) -> int:
        return self.end

    def was_late(self, code: int) -> None:
        """The device says that it lacked samples, or dropped some."""
        self.failure = self.failure or broken_by(code, "TX")

    def check(self) -> Broken | None:
        """Once the thread has ended, raise whatever it met or the device has reported since.

        An underflow is only returned: a LimeSDR reports one whenever TX has been idle for 0.1 s.
        """
        if self.failure:
            raise self.failure
        codes = self._stream.errors()
        if certain := [code for code in codes if code != binding.UNDERFLOW]:
            raise broken_by(certain[0], "TX")
        return broken_by(binding.UNDERFLOW, "TX") if codes else None

    def _run(self) -> None:
        try:
            try:
                self._send_waveform()
            except Exception as error:
                self.failure = error
            if self.end > self.start:
                self._end_burst()
        except Exception as error:
            self.failure = self.failure or error
        finally:
            self.running = False
            self._sent.ring()

    def _send_waveform(self) -> None:
        self._stream.errors()  # Whatever an idle TX has reported is not about this burst.
        length, polled = self._waveform.shape[1], self.end
        while self._loop or self.end - self.start < length:
            while not self._stopping and self.end - self._heard > self._most_ahead:
                self._read.wait()
            if self._stopping:
                return
            # Long writes are cheap, but must stay well inside what the device is seen to buffer.
            chunk = (self.end - self._heard) // 4 // _LEAST_CHUNK * _LEAST_CHUNK
            first = (self.end - self.start) % length
            self._write(
                self._waveform[:, first:][:, : min(max(chunk, _LEAST_CHUNK), _MOST_CHUNK)], 0
            )
            # Polled from this thread, since a bladeRF's status queue has no lock.
            if self.end - polled >= _STATUS_SAMPLES:
                polled = self.end
                self._check_status()
        self._check_status()

    def _end_burst(self) -> None:
        tail = np.zeros((len(self._waveform), _TAIL_SAMPLES), np.complex64)
        self._write(tail, binding.END_BURST)

    def _write(self, samples: np.ndarray, flags: int) -> None:
        since_s, timing = time.monotonic(), binding.HAS_TIME * self._timed
        while samples.size:
            self._writing, time_ns = True, self._time_ns(self.end) if self._time_ns else 0
            # A device with a tiny buffer may wait for room for the whole of a write.
            piece = samples[:, : 2 * _LEAST_MARGIN] if self._margin == _LEAST_MARGIN else samples
            count = self._stream.write(piece, flags | timing, time_ns, self._timeout_s)
            if count in (0, binding.TIMEOUT):
                if self._stopping and (not flags or time.monotonic() - since_s > STALL_S / 4):
                    return
                time.sleep(0.0005)  # Some drivers return at once, whatever the timeout.
                continue
            if count < 0:
                self.refused_time |= bool(timing) and count == binding.NOT_SUPPORTED
                raise broken_by(count, "TX")
            # A single 3 may be a true count. If not, the hole that it leaves shows in RX.
            suspect = not self._timed and count == _PLUTO_PUSH_FAILED < samples.shape[1]
            self._suspect_writes = self._suspect_writes + 1 if suspect else 0
            if self._suspect_writes > 2:
                raise broken_by(binding.STREAM_ERROR, "TX")
            samples = samples[:, count:]
            self._wrote(count)

    def _wrote(self, samples: int) -> None:
        self.end += samples
        self._idle_s, self._writing = 0.0, False
        self._sent.ring()

    def _check_status(self) -> None:
        if codes := self._stream.errors():
            raise broken_by(codes[0], "TX")


def _narrower(margin_samples: int) -> int:
    if margin_samples > _SMALL_MARGIN:
        return max(margin_samples // 2, _SMALL_MARGIN)
    if margin_samples > _LEAST_MARGIN:
        return _LEAST_MARGIN
    return margin_samples - 2 * _LEAST_CHUNK  # Let RX go first, in case TX waits for that.
