"""A recording as the receiver sees it: any stretch on demand, at the channel's own rate."""

import math
from typing import Protocol

import numpy as np

from sdrsic.errors import InputError
from sdrsic.system.jit import kernel
from sdrsic.wlan.resample import Resampler

_BLOCK_INPUT_SAMPLES = 1 << 20


class Source(Protocol):
    """Complex samples that can be sliced: an array, or a file that is read as needed."""

    def __len__(self) -> int: ...

    def __getitem__(self, span: slice, /) -> np.ndarray: ...


class Baseband:
    """`source` at one sample per `oversampling`, in complex128, and silent beyond its ends."""

    def __init__(self, source: Source, oversampling: float) -> None:
        self._source = source
        self._resampler = None if oversampling == 1 else Resampler(oversampling)
        self._held_from, self._held = 0, np.zeros(0, np.complex128)
        self.samples = int(len(source) / oversampling)

    def hold(self, start: int, count: int) -> np.ndarray:
        """Read a stretch and keep it, so that reading parts of it again costs nothing."""
        self._held_from, self._held = start, self.read(start, count)
        return self._held

    def read(self, start: int, count: int) -> np.ndarray:
        offset = start - self._held_from
        if 0 <= offset <= len(self._held) - count:
            return self._held[offset : offset + count]
        if self._resampler is None:
            return self._input(start, start + count)
        most = int(_BLOCK_INPUT_SAMPLES / self._resampler.step)
        return np.concatenate(
            [
                self._resampled(self._resampler, start + done, min(most, count - done))
                for done in range(0, count, most)
            ]
        )

    def _resampled(self, resampler: Resampler, start: int, count: int) -> np.ndarray:
        first = start * resampler.step
        begin = math.floor(first) - resampler.reach
        raw = self._input(begin, math.ceil(first + count * resampler.step) + resampler.reach + 1)
        # The filter works in single precision, whatever the file's scale.
        scale = peak(raw)
        return resampler.read(raw / scale, first - begin, count).astype(np.complex128) * scale

    def _input(self, begin: int, end: int) -> np.ndarray:
        low, high = max(begin, 0), min(end, len(self._source))
        if (low, high) == (begin, end):
            block = np.array(self._source[low:high], np.complex128)
        else:
            block = np.zeros(end - begin, np.complex128)
            if low < high:
                block[low - begin : high - begin] = self._source[low:high]
        if not math.isfinite(peak(block)):
            raise InputError(
                f"sample {begin + int(np.isfinite(block).argmin())} is not a finite number. "
                "Check the file's sample type, or cut that part out."
            )
        return block


def peak(samples: np.ndarray) -> float:
    """The largest real or imaginary part, to scale by; 1 for silence."""
    return float(np.int64(_largest(samples.view(np.int64))).view(np.float64)) or 1.0


@kernel
def _largest(bits: np.ndarray) -> int:
    """Without their signs, doubles sort as their bits do, with NaN last. Integers vectorise."""
    largest = 0
    for n in range(len(bits)):
        largest = max(largest, bits[n] & 0x7FFF_FFFF_FFFF_FFFF)
    return largest
