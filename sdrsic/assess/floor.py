"""Whether a noise recording is noise. A far end does not fall silent because our TX does."""

import numpy as np

from sdrsic.assess.spectrum import density, frequencies

_LEAST_SAMPLES = 2048  # Fewer scatter too much for the thresholds below.
_UNEVEN = 2.0  # Mean over lower quartile: 3 dB. Then half of the power is not the floor.
_BURST_SAMPLES = 256
_BINS = 64
_PASSBAND_CYCLES = 0.38  # Beyond it, the receiver's own filter may roll off.
_SYMBOL_LAGS = slice(48, 1100)  # The FFT lengths of OFDM, in samples.
_PREFIX_CORRELATION = 0.06  # 802.11a/g gives 0.2, times its share of the power.


def sign_of_a_signal(noise: np.ndarray) -> str | None:
    """What the recording does that a receiver's thermal noise does not, in words."""
    if len(noise) < _LEAST_SAMPLES or not noise.std() > 0:
        return None
    noise = (noise.astype(complex) - noise.mean()) / noise.std()
    correlation = np.abs(np.fft.ifft(np.abs(np.fft.fft(noise, 2 * len(noise))) ** 2))[_SYMBOL_LAGS]
    # Against the median, which holds both chance and any spur.
    if correlation.max() - 4 * np.median(correlation) > _PREFIX_CORRELATION * len(noise):
        return "repeats itself as the cyclic prefix of OFDM does"
    if _is_uneven(density(noise, _BINS)[np.abs(frequencies(_BINS)) < _PASSBAND_CYCLES]):
        return "is far from white"
    blocks = noise[: len(noise) // _BURST_SAMPLES * _BURST_SAMPLES].reshape(-1, _BURST_SAMPLES)
    return "comes in bursts" if _is_uneven(blocks.var(axis=1)) else None


def _is_uneven(powers: np.ndarray) -> bool:
    return bool(powers.mean() > _UNEVEN * np.quantile(powers, 0.25))
