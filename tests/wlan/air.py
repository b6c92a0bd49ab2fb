"""An independent radio path for the receiver's tests."""

import numpy as np

from sdrsic.wlan import encode_frame, with_fcs

FRAME_POWER = 52 / 4096


def noise(rng, samples, power=1.0):
    return rng.normal(scale=np.sqrt(power / 2), size=2 * samples).view(complex)


def burst(rng, rates_mbps, octets=100, *, gap=0, oversampling=1):
    """Unit-power frames in a row: their samples, PSDUs and starts."""
    psdus = [with_fcs(rng.bytes(octets - 4)) for _ in rates_mbps]
    frames = [
        encode_frame(psdu, rate, scrambler_seed=rng.integers(1, 128), oversampling=oversampling)
        for psdu, rate in zip(psdus, rates_mbps, strict=True)
    ]
    steps = [len(frame) + (gap - 2) * oversampling + 1 for frame in frames]
    starts = np.cumsum([0, *steps])
    samples = np.zeros(starts[-1] + 2 * oversampling, complex)
    for start, frame in zip(starts, frames, strict=False):
        samples[start : start + len(frame)] += frame
    return samples / np.sqrt(FRAME_POWER), psdus, starts[:-1] + oversampling - 1


def add_noise(rng, samples, snr_db, oversampling=1):
    """`snr_db` is that of a subcarrier, for unit-power frames."""
    return samples + noise(rng, len(samples), 64 / 52 * oversampling * 10 ** (-snr_db / 10))


def shift(samples, cycles_per_sample):
    return samples * np.exp(2j * np.pi * cycles_per_sample * np.arange(len(samples)))


def stretch(samples, count):
    """The same span in `count` samples, by way of the spectrum."""
    spectrum, half = np.fft.fft(samples), min(count, len(samples)) // 2
    padded = np.zeros(count, complex)
    padded[:half], padded[-half:] = spectrum[:half], spectrum[-half:]
    return np.fft.ifft(padded) * count / len(samples)


def rayleigh(rng, spread_samples):
    taps = noise(rng, 16) * np.exp(-np.arange(16) / (2 * spread_samples))
    return taps / np.linalg.norm(taps)
