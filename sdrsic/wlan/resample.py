"""Band-limited resampling of an OFDM signal by any ratio."""

import math

import numpy as np

from sdrsic.system.jit import kernel

_PHASES = 1024  # Timing is rounded to this part of a sample, which leaves errors below -60 dB.
_HALF_SPAN = 12  # In samples of the slower rate: flat to 0.415 of it, 65 dB down from 0.585.


class Resampler:
    """Reads a signal every `step` input samples, low-passed to the slower of the two rates."""

    def __init__(self, step: float) -> None:
        self.step = step
        stretch = max(step, 1.0)
        self.reach = math.ceil(_HALF_SPAN * stretch)
        phases = math.ceil(_PHASES / stretch)
        lag = np.arange(-self.reach, self.reach) + 1 - np.arange(phases + 1)[:, None] / phases
        window = np.i0(6.2 * np.sqrt(np.clip(1 - (lag / self.reach) ** 2, 0, None)))
        taps = np.sinc(lag / stretch) * window
        self._taps = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)

    def read(self, samples: np.ndarray, first: float, count: int) -> np.ndarray:
        """`samples` at the positions `first`, `first + step`, ...; zero beyond their ends."""
        last = first + self.step * count
        before = max(0, math.ceil(self.reach - first))
        after = max(0, math.ceil(last) + self.reach + 1 - len(samples))
        planes = np.zeros((2, before + len(samples) + after), np.float32)
        planes[:, before : before + len(samples)] = samples.real, samples.imag
        output = np.empty(count, np.complex64)
        _interpolate(planes[0], planes[1], self._taps, float(first + before), self.step, output)
        return output


@kernel
def _interpolate(
    real: np.ndarray, imag: np.ndarray, taps: np.ndarray, first: float, step: float, out: np.ndarray
) -> None:
    phases, width = taps.shape[0] - 1, taps.shape[1]
    for n in range(len(out)):
        position = first + n * step
        whole = int(position)
        row = taps[int((position - whole) * phases + 0.5)]
        start = whole + 1 - width // 2
        near_real, near_imag = real[start : start + width], imag[start : start + width]
        total_real = total_imag = np.float32(0)
        for k in range(width):
            total_real += row[k] * near_real[k]
            total_imag += row[k] * near_imag[k]
        out[n] = complex(total_real, total_imag)
