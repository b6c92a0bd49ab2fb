"""A recording as the receiver sees it: any stretch on demand, at the channel's own rate."""

import math

import numpy as np

from sdrsic.dsp.samples import Source
from sdrsic.errors import InputError
from sdrsic.wlan.resample import Resampler

_BLOCK_INPUT_SAMPLES = 1 << 20
_MOST_RISE = 1e12  # Over the held stretch. Powers beyond that would overflow.


class Baseband:
    """`source` at one sample per `oversampling`, in complex64, and silent beyond its ends.

    All is scaled by the peak of the stretch that is held, so any file fits single precision.
    """

    def __init__(self, source: Source, oversampling: float) -> None:
        self._source = source
        self._resampler = None if oversampling == 1 else Resampler(oversampling)
        self._held_from, self._held = 0, np.zeros(0, np.complex64)
        self._scale = 1.0
        self.samples = int(len(source) / oversampling)

    def hold(self, start: int, count: int) -> np.ndarray:
        """Read a stretch and keep it, so that reading parts of it again costs nothing."""
        pieces = self._pieces(start, count)
        self._scale = max(scale for _, scale in pieces)
        self._held_from, self._held = start, self._joined(pieces)
        return self._held

    def read(self, start: int, count: int) -> np.ndarray:
        offset = start - self._held_from
        if 0 <= offset <= len(self._held) - count:
            return self._held[offset : offset + count]
        return self._joined(self._pieces(start, count))

    def _joined(self, pieces: list[tuple[np.ndarray, float]]) -> np.ndarray:
        for samples, scale in pieces:
            if scale != self._scale:
                samples *= np.float32(min(scale / self._scale, _MOST_RISE))
        return pieces[0][0] if len(pieces) == 1 else np.concatenate([each for each, _ in pieces])

    def _pieces(self, start: int, count: int) -> list[tuple[np.ndarray, float]]:
        """The stretch in parts of bounded cost, each with what it was divided by."""
        if (resampler := self._resampler) is None:
            return [self._input(start, start + count)]
        pieces, most = [], int(_BLOCK_INPUT_SAMPLES / resampler.step)
        for done in range(0, count, most):
            first, size = (start + done) * resampler.step, min(most, count - done)
            begin = math.floor(first) - resampler.reach
            end = math.ceil(first + size * resampler.step) + resampler.reach + 1
            raw, scale = self._input(begin, end)
            pieces.append((resampler.read(raw, first - begin, size), scale))
        return pieces

    def _input(self, begin: int, end: int) -> tuple[np.ndarray, float]:
        """The source's samples over their largest real or imaginary part, and that part."""
        low = max(begin, 0)
        raw = self._source[low : max(min(end, len(self._source)), low)]
        raw = np.ascontiguousarray(raw, np.result_type(np.asarray(raw).dtype, np.complex64))
        parts = raw.view(raw.real.dtype)
        peak = float(max(parts.max(initial=0), -parts.min(initial=0)))
        if not math.isfinite(peak):
            raise InputError(
                f"sample {low + int(np.isfinite(raw).argmin())} is not a finite number. "
                "Check the file's sample type, or cut that part out."
            )
        scale = max(peak, float(np.finfo(parts.dtype).tiny))
        block = (np.empty if len(raw) == end - begin else np.zeros)(end - begin, np.complex64)
        np.multiply(parts, 1 / scale, out=block[low - begin :][: len(raw)].view(np.float32))
        return block, scale
