"""One frame as samples: preamble, SIGNAL and DATA, under the standard's time window."""

from functools import cache

import numpy as np

from sdrsic.errors import InputError
from sdrsic.wlan import coding, phy


def encode_frame(
    psdu: bytes, rate_mbps: int, *, scrambler_seed: int = 0b1011101, oversampling: int = 1
) -> np.ndarray:
    """The frame that carries `psdu`, as complex64 at `oversampling` times 20 MS/s.

    The octets are sent as they are; `with_fcs` appends a check sequence. The scale is the
    standard's (a 1/64 inverse FFT, so a mean power of 52/4096). The window's ramps add
    `oversampling - 1` samples before the frame's nominal start and `oversampling` after its end.
    """
    rate = phy.rate_of(rate_mbps)
    check_oversampling(oversampling)
    if not 1 <= len(psdu) <= phy.MAX_OCTETS:
        raise InputError(f"a frame holds 1 to {phy.MAX_OCTETS} octets, not {len(psdu)}.")
    if not 1 <= scrambler_seed <= 127:
        raise InputError(f"the scrambler seed must be 1 to 127, not {scrambler_seed}.")
    return modulate(coding.frame_spectra(bytes(psdu), rate, scrambler_seed), int(oversampling))


def check_oversampling(oversampling: int) -> None:
    if oversampling not in range(1, phy.MAX_OVERSAMPLING + 1):
        raise InputError(
            f"oversampling must be a whole number from 1 to {phy.MAX_OVERSAMPLING}, "
            f"not {oversampling}."
        )


def modulate(spectra: np.ndarray, oversampling: int = 1) -> np.ndarray:
    """The preamble, then one symbol for each row of `spectra`."""
    head = _preamble(oversampling)
    body = _sections(spectra, phy.SYMBOL_SAMPLES, phy.GUARD_SAMPLES, oversampling)
    return _overlap(head, body, oversampling)


@cache
def _preamble(oversampling: int) -> np.ndarray:
    training = np.stack([phy.SHORT_TRAINING, phy.LONG_TRAINING])
    return _sections(training, phy.PREAMBLE_SAMPLES // 2, 2 * phy.GUARD_SAMPLES, oversampling)


def _overlap(first: np.ndarray, second: np.ndarray, oversampling: int) -> np.ndarray:
    shared = 2 * oversampling - 1
    joined = np.concatenate([first, second[shared:]])
    joined[len(first) - shared : len(first)] += second[:shared]
    return joined


def _sections(spectra: np.ndarray, length: int, guard: int, oversampling: int) -> np.ndarray:
    """Each spectrum as a periodic section, fading into the next over 100 ns."""
    size = phy.FFT_SAMPLES * oversampling
    bins = np.zeros((len(spectra), size), np.complex64)
    bins[:, -26:], bins[:, 1:27] = spectra[:, :26], spectra[:, 26:]
    periods = np.fft.ifft(bins * np.float32(oversampling))

    shared = 2 * oversampling - 1
    span = length * oversampling
    index = (np.arange(span + shared) - (oversampling - 1) - guard * oversampling) % size
    rise = np.sin(np.pi / 2 * np.arange(1, shared + 1, dtype=np.float32) / (shared + 1)) ** 2
    samples = np.zeros((len(spectra) + 1, span), np.complex64)
    samples[:-1] = periods.take(index[:span], axis=1)
    samples[:-1, :shared] *= rise
    samples[1:, :shared] += periods.take(index[span:], axis=1) * (1 - rise)
    return samples.ravel()[: len(spectra) * span + shared]
