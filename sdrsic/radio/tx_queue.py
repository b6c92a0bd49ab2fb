"""TX that is sent once, as it comes: the queue between a source of samples and any radio."""

import io
import os
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.errors import InputError
from sdrsic.system.threads import Bell

_PIECE_SAMPLES = 1 << 16  # The most that is checked, or read from a pipe, at once.
_SAMPLE_BYTES = 8
_LEAST_TO_JUDGE_SCALE = 1024  # Samples. Fewer may be one loud pulse.
_POLL_S = 0.1  # How soon a wait notices `close`.


class TxQueue:
    """Reads `source` on a thread, and gives a radio its samples, or zeros while it is late.

    Each block is 1-D, or (channels, samples). I and Q are clipped to full scale, 1.0, and samples
    that are not finite become zeros; both are counted. `queue_s` is how far ahead of the air the
    radio may be fed: left at `None`, the radio sets it. `failure` is what ended the source early.
    """

    def __init__(self, source: Iterable[ArrayLike], *, queue_s: float | None = None) -> None:
        if queue_s is not None and not 0 < queue_s <= 1:
            raise InputError(f"the TX queue must be above 0 and at most 1 s, not {queue_s:g} s.")
        if isinstance(source, str | bytes) or not isinstance(source, Iterable):
            raise InputError("send takes an iterable of arrays of samples, such as a generator.")
        self.queue_s = queue_s
        self.failure: Exception | None = None
        self.sent_samples = self.inserted_zeros = self.underruns = 0
        self.clipped_samples = self.invalid_samples = 0
        self.dropped_samples = 0  # Counted by the radio: taken from here, but too late for the air.
        self.ahead_samples = 0  # For a radio that wants more than two takes read ahead.
        self._source = [source] if isinstance(source, np.ndarray) else source
        # Each count has one writer, so there is no lock that Ctrl-C could leave held.
        self._pieces: queue.SimpleQueue[tuple[np.ndarray, float] | None] = queue.SimpleQueue()
        self._wanted = Bell()
        self._rest: tuple[np.ndarray, float] | None = None
        self._channels = self._read_samples = self._taken_samples = 0
        self._ended = self._closed = self._late = False
        self._delay_sum_s = self._most_delay_s = 0.0

    def start(self, channels: int, usual_queue_s: float) -> float:
        """For the radio, before it takes any. Returns `queue_s`."""
        self.queue_s = self.queue_s or usual_queue_s
        if not self._channels:
            self._channels = channels
            threading.Thread(target=self._read, name="sdrsic-source", daemon=True).start()
        return self.queue_s

    def take(self, samples: int, wait_s: float = 0.0, lead_s: float = 0.0) -> np.ndarray:
        """The next (channels, `samples`), with zeros for what has not come within `wait_s`.

        Fewer come only at the source's end, and none after it. `lead_s` is how long the radio
        will hold them before they are on the air.
        """
        block, filled = np.empty((self._channels, samples), np.complex64), 0
        deadline_s, self._taken_samples = time.monotonic() + wait_s, samples
        while filled < samples and (piece := self._rest or self._next(deadline_s)):
            given, read_s = piece
            count = min(given.shape[1], samples - filled)
            block[:, filled : filled + count] = given[:, :count]
            self._rest = (given[:, count:], read_s) if count < given.shape[1] else None
            delay_s = time.monotonic() - read_s + lead_s
            self._delay_sum_s += count * delay_s
            self._most_delay_s = max(self._most_delay_s, delay_s)
            filled, self.sent_samples, self._late = filled + count, self.sent_samples + count, False
        self._wanted.ring()
        if self._ended:
            return block[:, :filled]
        if filled < samples:
            block[:, filled:] = 0
            self.inserted_zeros += samples - filled
            self.underruns += not self._late
            self._late = True
        return block

    def close(self) -> None:
        """Read no more, and end `take`. A source that is blocked is left to its thread."""
        self._closed = True
        self._wanted.ring()

    def figures(self) -> dict[str, Any]:
        """The counts so far. A delay runs from a sample's reading to its time on the air."""
        return {
            "sent_samples": self.sent_samples,
            "inserted_zeros": self.inserted_zeros,
            "underruns": self.underruns,
            "dropped_samples": self.dropped_samples,
            "clipped_samples": self.clipped_samples,
            "invalid_samples": self.invalid_samples,
            "queue_s": self.queue_s,
            "delay_s": self._delay_sum_s / self.sent_samples if self.sent_samples else None,
            "max_delay_s": self._most_delay_s if self.sent_samples else None,
        }

    def warnings(self) -> list[str]:
        late = "zeros were sent while the source of TX, or this computer, was late"
        counted = {
            late: self.inserted_zeros,
            "TX samples may have reached the radio too late. Lengthen --tx-queue, or lower "
            "--sample-rate": self.dropped_samples,
            "TX samples were clipped to full scale. Keep I and Q within 1": self.clipped_samples,
            "TX samples were not finite, and were sent as zeros": self.invalid_samples,
        }
        return [f"{count:,} {text}." for text, count in counted.items() if count]

    def _next(self, deadline_s: float) -> tuple[np.ndarray, float] | None:
        while not self._ended:
            self._wanted.ring()
            left_s = deadline_s - time.monotonic()
            try:
                piece = self._pieces.get(timeout=min(max(left_s, 0), _POLL_S))
            except queue.Empty:
                self._ended = self._closed
                if left_s <= _POLL_S:
                    break
            else:
                self._ended = piece is None
                return piece
        return None

    def _read(self) -> None:
        self._wanted.wait()  # Samples read before the radio is ready would only grow old.
        try:
            for block in () if self._closed else self._source:
                rows = self._rows_of(block)
                for first in range(0, rows.shape[1], _PIECE_SAMPLES):
                    piece = self._made_safe(rows[:, first : first + _PIECE_SAMPLES])
                    self._read_samples += piece.shape[1]
                    self._pieces.put((piece, time.monotonic()))
                    while self._is_full():
                        self._wanted.wait()
                    if self._closed:
                        return
                if self._closed:
                    return
        except Exception as error:
            self.failure = error
        finally:
            self._pieces.put(None)

    def _is_full(self) -> bool:
        most_samples = max(self.ahead_samples, 2 * self._taken_samples, 1)
        return not self._closed and self._read_samples - self.sent_samples >= most_samples

    def _rows_of(self, block: ArrayLike) -> np.ndarray:
        given = np.asarray(block)
        rows = given[None] if given.ndim == 1 else given
        if given.dtype.kind not in "iufc" or rows.ndim != 2 or len(rows) != self._channels:
            shape = "1-D" if self._channels == 1 else f"of shape ({self._channels}, samples)"
            raise InputError(
                f"each block to send must be an array of numbers, {shape}, not {given.dtype} of "
                f"shape {given.shape}."
            )
        return rows

    def _made_safe(self, rows: np.ndarray) -> np.ndarray:
        """A copy, since a source may fill the same array again."""
        with np.errstate(over="ignore"):
            piece = np.array(rows, np.complex64, order="C")
        parts = piece.view(np.float32)
        if parts.min() >= -1 and parts.max() <= 1:  # A NaN fails both.
            return piece
        invalid = ~np.isfinite(piece)
        piece[invalid] = 0
        over = np.maximum(abs(piece.real), abs(piece.imag)) > 1
        self.invalid_samples += int(invalid.any(axis=0).sum())
        self.clipped_samples += int(over.any(axis=0).sum())
        read_samples = self._read_samples + piece.shape[1]
        if self.clipped_samples > max(read_samples / 2, _LEAST_TO_JUDGE_SCALE):
            raise InputError(  # Clipped, it would be a square wave at full power.
                f"most samples to send are past full scale, up to {abs(parts).max():.3g}, so TX "
                "was stopped. Give complex floats with I and Q within 1."
            )
        np.clip(parts, -1, 1, out=parts)
        return piece


def read_cf32(path: Path, channels: int = 1) -> Iterator[np.ndarray]:
    """Blocks of raw cf32 from a FIFO, or from stdin for `-`. Channels are interleaved."""
    from_stdin = str(path) == "-"
    name, frame_bytes, rest = "stdin" if from_stdin else path, _SAMPLE_BYTES * channels, b""
    try:
        # Unbuffered: a thread that waits inside Python's own stdin would hang the exit.
        with io.FileIO(os.dup(0) if from_stdin else path) as pipe:
            _enlarge(pipe)
            while data := pipe.read(_PIECE_SAMPLES * frame_bytes):
                data = rest + data
                samples = len(data) // frame_bytes
                rest = data[samples * frame_bytes :]
                yield np.frombuffer(data, "<c8", samples * channels).reshape(-1, channels).T
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}.") from None
    if rest:
        raise InputError(
            f"{name} ended {len(rest)} bytes into a sample of {frame_bytes}, which was not sent. "
            "Its writer broke off, or does not write raw cf32."
        )


def _enlarge(pipe: io.FileIO) -> None:
    """Linux's usual 64 kB are 0.4 ms at 20 MS/s, and each read costs a turn at the interpreter."""
    with suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIECE_SAMPLES * _SAMPLE_BYTES)
