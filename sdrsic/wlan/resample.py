"""Band-limited resampling of an OFDM signal by any ratio."""

import math

import numpy as np

from sdrsic.system.jit import kernel
from sdrsic.system.lanes import HALF, complex_total, load_half

_PHASES = 1024  # Timing is rounded to this part of a sample, which leaves errors below -60 dB.
_HALF_SPAN = 12  # In samples of the slower rate: flat to 0.415 of it, 65 dB down from 0.585.


class Resampler:
    """Reads a signal every `step` input samples, low-passed to the slower of the two rates."""

    def __init__(self, step: float) -> None:
        self.step = float(step)
        stretch = max(step, 1.0)
        self.reach = math.ceil(_HALF_SPAN * stretch)
        phases = math.ceil(_PHASES / stretch)
        lag = np.arange(-self.reach, self.reach) + 1 - np.arange(phases + 1)[:, None] / phases
        window = np.i0(6.2 * np.sqrt(np.clip(1 - (lag / self.reach) ** 2, 0, None)))
        taps = np.sinc(lag / stretch) * window
        taps /= taps.sum(axis=1, keepdims=True)
        # Each tap stands twice, for I and for Q, and rows are padded to whole vectors.
        taps = np.pad(taps.repeat(2, axis=1), ((0, 0), (0, -4 * self.reach % HALF)))
        self._taps = taps.astype(np.float32)

    def read(self, samples: np.ndarray, first: float, count: int) -> np.ndarray:
        """`samples` at the positions `first`, `first + step`, ...; zero beyond their ends."""
        last = first + self.step * count
        before = max(0, math.ceil(self.reach - first))
        after = max(0, math.ceil(last) + self.reach + 1 - len(samples)) + HALF
        padded = np.empty(before + len(samples) + after, np.complex64)
        padded[:before], padded[before:-after], padded[-after:] = 0, samples, 0
        output = np.empty(count, np.complex64)
        first = float(first + before)
        _interpolate(padded.view(np.float32), self._taps, self.reach, first, self.step, output)
        return output


@kernel
def _interpolate(
    parts: np.ndarray, taps: np.ndarray, reach: int, first: float, step: float, out: np.ndarray
) -> None:
    phases, width = taps.shape[0] - 1, taps.shape[1]
    for n in range(len(out)):
        position = first + n * step
        whole = int(position)
        row, start = width * int((position - whole) * phases + 0.5), 2 * (whole + 1 - reach)
        sums = load_half(taps, row) * load_half(parts, start)
        for k in range(HALF, width, HALF):
            sums += load_half(taps, row + k) * load_half(parts, start + k)
        out[n] = complex_total(sums)
