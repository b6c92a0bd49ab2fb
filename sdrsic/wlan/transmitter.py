"""One frame as samples: preamble, SIGNAL and DATA, under the standard's time window."""

from functools import cache

import numpy as np

from sdrsic.errors import InputError
from sdrsic.system.inner import inner
from sdrsic.system.jit import kernel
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
    return modulate(
        *coding.frame_spectra([bytes(psdu)], [int(scrambler_seed)], rate), int(oversampling)
    )


def check_oversampling(oversampling: int) -> None:
    if oversampling not in range(1, phy.MAX_OVERSAMPLING + 1):
        raise InputError(
            f"oversampling must be a whole number from 1 to {phy.MAX_OVERSAMPLING}, "
            f"not {oversampling}."
        )


def modulate(
    spectra: np.ndarray,
    rows: np.ndarray,
    oversampling: int = 1,
    gain: float = 1.0,
    gap_samples: int = 0,
) -> np.ndarray:
    """Frames in a row, each a preamble and so many `rows` of `spectra`. Their windows overlap."""
    preamble, rise = _preamble(oversampling), _rise(oversampling)
    steps = (phy.PREAMBLE_SAMPLES + phy.SYMBOL_SAMPLES * rows + gap_samples) * oversampling
    samples = np.zeros(steps.sum() + len(rise), np.complex64)
    periods = _periods(spectra, oversampling)
    _add_frames(periods, rows, steps, preamble, rise, np.float32(gain), samples)
    return samples


def _periods(spectra: np.ndarray, oversampling: int) -> np.ndarray:
    bins = np.zeros((len(spectra), phy.FFT_SAMPLES * oversampling), np.complex64)
    bins[:, -32:], bins[:, :32] = spectra[:, :32], spectra[:, 32:]
    if oversampling > 1:
        bins.view(np.float32)[:] *= oversampling
    return np.fft.ifft(bins).astype(np.complex64, copy=False)


@cache
def _rise(oversampling: int) -> np.ndarray:
    """Over which each section fades into the next: 100 ns."""
    steps = np.arange(1, 2 * oversampling, dtype=np.float32)
    return np.sin(np.pi / 2 * steps / (2 * oversampling)) ** 2


@cache
def _preamble(oversampling: int) -> np.ndarray:
    training = np.stack([phy.in_lanes(phy.SHORT_TRAINING), phy.in_lanes(phy.LONG_TRAINING)])
    rise = _rise(oversampling)
    samples = np.zeros(phy.PREAMBLE_SAMPLES * oversampling + len(rise), np.complex64)
    span = phy.PREAMBLE_SAMPLES // 2 * oversampling
    lead = (2 * phy.GUARD_SAMPLES + 1) * oversampling - 1
    window = np.r_[rise, np.ones(span - len(rise), np.float32), 1 - rise]
    for start, period in zip((0, span), _periods(training, oversampling), strict=True):
        section = np.resize(np.roll(period, lead), len(window))
        samples[start : start + len(window)] += section * window
    return samples


@kernel
def _add_frames(
    periods: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    preamble: np.ndarray,
    rise: np.ndarray,
    gain: np.float32,
    samples: np.ndarray,
) -> None:
    fading, row, start = np.empty(len(rise), np.complex64), 0, 0
    for index in range(len(rows)):
        frame = samples[start : start + steps[index] + len(rise)]
        for n in range(len(rise)):
            fading[n] = frame[n]
        for n in range(len(preamble)):
            frame[n] = preamble[n]
        body = frame[len(preamble) - len(rise) :]
        _write_symbols(periods[row : row + rows[index]], rise, body)
        for n in range(len(frame)):
            frame[n] = complex(frame[n].real * gain, frame[n].imag * gain)
        for n in range(len(rise)):
            frame[n] += fading[n]
        row, start = row + rows[index], start + steps[index]


@inner
def _write_symbols(periods: np.ndarray, rise: np.ndarray, samples: np.ndarray) -> None:
    """Each period after its guard, rising out of what `samples` has at its start."""
    size, shared = periods.shape[1], len(rise)
    oversampling = size // phy.FFT_SAMPLES
    lead = phy.GUARD_SAMPLES * oversampling + oversampling - 1
    span = phy.SYMBOL_SAMPLES * oversampling
    for row in range(len(periods)):
        period, section = periods[row], samples[row * span :]
        for n in range(shared):
            section[n] += period[size - lead + n] * rise[n]
        done, place = shared, size - lead + shared
        while done < span + shared:
            count = min(size - place, span + shared - done)
            for n in range(count):
                section[np.uint64(done + n)] = period[np.uint64(place + n)]
            done, place = done + count, 0
        for n in range(shared):
            section[span + n] *= np.float32(1) - rise[n]
