"""Brings TX to the sample rate of RX, a block at a time.

Band-limited interpolation by overlap-save: a block's spectrum, repeated as sampling repeats it, is
low-passed at half the slower rate and transformed back at the new length. The filter is real and
even, so sample 0 stays at time 0.
"""

import math
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.signal import Signal, require_finite

WIDEST_RATIO = 64  # Beyond this, one of the rates is most likely in the wrong unit.
# The ratio becomes a fraction. What that rounds off, under 31 ppm, passes for a clock offset.
_LARGEST_DENOMINATOR = 1 << 15
# The filter's edge is erfc((f - 1/2) / width) / 2, with f in cycles a sample of the slower rate.
# It is flat to -74 dB up to f = 0.4, like a DAC's half-band filters. A steeper one rings for longer
# at TX's ends, and removes images that the radio sends. Its taps are a sinc under a Gaussian.
_EDGE_WIDTH = 0.04
_REACH_SAMPLES = 32  # Of the slower rate, to where that Gaussian is 1e-7.
_BLOCK_SAMPLES = 1 << 14  # Of the faster rate.


def resampled(signal: Signal, ratio: float, name: str) -> Signal:
    """`signal` at `ratio` times its rate. It is continued as a loop, so that one has no seam."""
    up, down = Fraction(ratio).limit_denominator(_LARGEST_DENOMINATOR).as_integer_ratio()
    if up == down:
        return signal
    # Lengths count periods of `down` samples in and `up` out, after which the two grids meet.
    margin = math.ceil(_REACH_SAMPLES / min(up, down))
    periods = 1 << (max(_BLOCK_SAMPLES // max(up, down), 4 * margin) - 1).bit_length()
    kept = (periods - 2 * margin) * up
    bins = np.arange(-periods * up, periods * up)  # Twice the new band, which is then folded.
    excess = np.abs(bins) / (periods * min(up, down)) - 0.5
    response = np.vectorize(math.erfc)(excess / _EDGE_WIDTH) / 2 * up / down

    @lru_cache(maxsize=4)
    def block(number: int) -> np.ndarray:
        first = (number * kept // up - margin) * down
        spectrum = np.fft.fft(_looped(signal, first, periods * down, name).astype(complex))
        samples = np.fft.ifft((spectrum[bins % len(spectrum)] * response).reshape(2, -1).sum(0))
        return samples[margin * up :][:kept].astype(signal.dtype)

    def values(start: int, stop: int) -> np.ndarray:
        blocks = [block(number) for number in range(start // kept, (stop - 1) // kept + 1)]
        return np.concatenate(blocks)[start % kept :][: stop - start]

    return replace(signal.computed(values), length=-(-len(signal) * up // down))


def check_ratio(tx_hz: float, rx_hz: float) -> None:
    if not 1 / WIDEST_RATIO <= rx_hz / tx_hz <= WIDEST_RATIO:
        raise InputError(
            f"TX is sampled at {tx_hz:,.10g} Hz and RX at {rx_hz:,.10g} Hz, more than "
            f"{WIDEST_RATIO} times apart; give the true rates with --tx-rate and --sample-rate."
        )


def _looped(signal: Signal, first: int, count: int, name: str) -> np.ndarray:
    first %= len(signal)
    parts = [(first, signal[first : first + count])]
    parts.append((0, signal[: min(count - len(parts[0][1]), first)]))
    for start, part in parts:  # Or the transform would spread it, and hide where it is.
        require_finite(part, name, start)
    return np.resize(np.concatenate([part for _, part in parts]), count)
