"""An endless stream of valid frames with random contents, for a radio or the twin to send."""

import math
from typing import Self

import numpy as np

from sdrsic.errors import InputError
from sdrsic.system.jit import kernel
from sdrsic.wlan import coding, mac, phy
from sdrsic.wlan.transmitter import check_oversampling, modulate

# No sample is larger: 12 dB above the mean power. About one in ten million is limited to it.
PEAK_AMPLITUDE = 4.0
# The window takes half a sample's energy from each symbol.
_UNIT_POWER_GAIN = math.sqrt(phy.FFT_SAMPLES**2 / len(phy.CARRIERS) * 80 / 79.5)
_BATCH_SAMPLES = 1 << 16


class Traffic:
    """Data frames with random payloads and scrambler seeds, at unit mean power while on the air.

    `octets` is the PSDU's length, or a range to draw it from; varied lengths keep the preambles
    from repeating at one period. `gap_samples` of silence, counted at 20 MS/s, follow each frame.
    The first frame starts at sample `oversampling - 1`, once its window has risen.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        *,
        oversampling: int = 1,
        rate_mbps: int = 24,
        octets: int | tuple[int, int] = (300, 1200),
        gap_samples: int = 0,
        address: str = mac.OWN_ADDRESS,
    ) -> None:
        check_oversampling(oversampling)
        least, most = octets if isinstance(octets, tuple) else (octets, octets)
        self._octets = int(least), int(most)
        if not mac.OVERHEAD_OCTETS <= self._octets[0] <= self._octets[1] <= phy.MAX_OCTETS:
            raise InputError(
                f"a data frame holds {mac.OVERHEAD_OCTETS} to {phy.MAX_OCTETS} octets, "
                f"not {octets}."
            )
        if gap_samples < 0:
            raise InputError(f"the gap between frames cannot be negative ({gap_samples}).")
        self._rng = rng
        self._oversampling = int(oversampling)
        self._rate = phy.rate_of(rate_mbps)
        self._gap_samples = gap_samples
        self._address = address
        self._sequence = 0
        self._ready = np.zeros(0, np.complex64)
        self._fading = np.zeros(2 * self._oversampling - 1, np.complex64)

    def take(self, samples: int) -> np.ndarray:
        """The next `samples` samples, as complex64. Any chunking gives the same stream."""
        block, filled = np.empty(samples, np.complex64), 0
        while filled < samples:
            if not len(self._ready):
                self._ready = self._next_frames(min(samples - filled, _BATCH_SAMPLES))
            count = min(samples - filled, len(self._ready))
            block[filled : filled + count] = self._ready[:count]
            self._ready = self._ready[count:]
            filled += count
        return block

    def _next_frames(self, samples: int) -> np.ndarray:
        """As few frames as fill `samples`, modulated together, since each call has its cost."""
        rate, (least, most), psdus, seeds = self._rate, self._octets, [], []
        left = -(-samples // self._oversampling)
        # No frame takes more random octets than its time on the air could carry.
        with _Draws(self._rng, left * rate.data_bits // (8 * phy.SYMBOL_SAMPLES) + most) as draws:
            while left > 0:
                octets = draws.between(least, most)
                payload = draws.octets(octets - mac.OVERHEAD_OCTETS)
                psdus.append(mac.data_frame(payload, source=self._address, sequence=self._sequence))
                seeds.append(draws.between(1, 127))
                self._sequence += 1
                left -= rate.frame_samples(octets) + self._gap_samples
        spectra, rows = coding.frame_spectra(psdus, seeds, rate)
        stream = modulate(spectra, rows, self._oversampling, _UNIT_POWER_GAIN, self._gap_samples)
        shared = len(self._fading)
        stream[:shared] += self._fading
        stream, self._fading = stream[:-shared], stream[-shared:]
        _limit(stream)
        return stream


class _Draws:
    """What `rng.integers` and `rng.bytes` would give, without their cost for each call.

    Up to `most_octets` are drawn at once. On leaving, `rng` gets back those that were not used.
    """

    def __init__(self, rng: np.random.Generator, most_octets: int) -> None:
        self._rng, self._state = rng, rng.bit_generator.state
        self._octets, self._used = rng.bytes(most_octets), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._rng.bit_generator.state = self._state
        self._rng.bytes(self._used)

    def octets(self, count: int) -> bytes:
        start = self._used
        self._used += max(-(-count // 4), 1) * 4
        return self._octets[start : start + count]

    def between(self, least: int, most: int) -> int:
        """By Lemire's method, which redraws the few words that would make it uneven."""
        span = most - least + 1
        while span > 1:
            whole, rest = divmod(int.from_bytes(self.octets(4), "little") * span, 2**32)
            if rest >= 2**32 % span:
                return least + whole
        return least


@kernel
def _limit(samples: np.ndarray) -> None:
    limit = np.float32(PEAK_AMPLITUDE * (1 - 1e-6))  # Rounding must not lift a peak back over.
    over = 0
    for n in range(len(samples)):  # This vectorises, and nearly always finds nothing.
        over += (
            samples[n].real * samples[n].real + samples[n].imag * samples[n].imag > limit * limit
        )
    for n in range(len(samples) if over else 0):
        size = np.float32(math.hypot(samples[n].real, samples[n].imag))
        if size > limit:
            samples[n] *= limit / size


def traffic(
    samples: int,
    rng: np.random.Generator,
    *,
    oversampling: int = 1,
    rate_mbps: int = 24,
    octets: int | tuple[int, int] = (300, 1200),
    gap_samples: int = 0,
    address: str = mac.OWN_ADDRESS,
) -> np.ndarray:
    """The first `samples` samples of `Traffic`: unit mean power, peaks within `PEAK_AMPLITUDE`."""
    return Traffic(
        rng, oversampling=oversampling, rate_mbps=rate_mbps, octets=octets,
        gap_samples=gap_samples, address=address,
    ).take(samples)  # fmt: skip
