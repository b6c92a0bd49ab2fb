"""Judges a capture from its samples alone, since radios do not report every fault.

Full scale is 1.0 for I and for Q.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.errors import RadioError
from sdrsic.units import to_db

PROBE_SAMPLES = 8192  # Mostly random payload, so the preamble that all frames share cannot match.

_LEAST_MATCH = 0.3  # Other WLAN traffic reaches about 0.2, through its preambles and pilots.
_CLIP_LEVEL = 0.995
_WEAK_SNR_DB = 20.0
_WEAK_LEVEL_DBFS = -45.0  # Under 30 dB above the rounding noise of 12 bits.
_WINDOW_SAMPLES = 512
_FIT_SAMPLES = 2048
_FIT_REACH = 16


class WaveformMissing(RadioError):
    """RX holds no trace of what TX sent."""

    def __init__(self, ports: str) -> None:
        super().__init__(
            f"our waveform is not in what the radio received. Check the cable and attenuator (or "
            f"the antennas) from {ports}. If they are right, raise --tx-gain or --rx-gain."
        )


def correlate(probe: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The complex correlation coefficient of `probe` with each stretch of `signal`, without DC."""
    from scipy import fft

    probe, signal = probe - probe.mean(), signal - signal.mean()
    size = fft.next_fast_len(len(signal))
    products = fft.ifft(fft.fft(signal, size) * fft.fft(probe, size).conj())
    running = np.concatenate([[0], np.cumsum(np.abs(signal) ** 2, dtype=np.float64)])
    energies = running[len(probe) :] - running[: -len(probe)]
    # The floor keeps rounding errors in a silent stretch from looking like a match.
    energies = np.maximum(energies, 1e-4 * energies.max()) * np.vdot(probe, probe).real
    return products[: len(energies)] / np.sqrt(energies + 1e-30).astype(np.float32)


def best_match(coefficients: np.ndarray, *, ports: str) -> int:
    """The peak of what `correlate` gave, or `WaveformMissing` if there is none."""
    peak = int(np.argmax(np.abs(coefficients)))
    if not abs(coefficients[peak]) >= _LEAST_MATCH:
        raise WaveformMissing(ports)
    return peak


def find_waveform(tx: np.ndarray, rx: np.ndarray, *, ports: str) -> int:
    """The samples by which `rx` lags `tx`. `ports` names the wiring, like "TX/RX to RX2"."""
    length = min(PROBE_SAMPLES, len(tx), len(rx))
    start = (min(len(tx), len(rx)) - length) // 4
    return best_match(correlate(tx[start : start + length], rx), ports=ports) - start


def find_slip(tx: np.ndarray, rx: np.ndarray, delay_samples: int) -> int | None:
    """Where in `rx`, to within 512 samples, it stops following `tx` at this delay; else `None`.

    Samples dropped, repeated or zeroed on either side all show. Someone else's burst does not: it
    adds to a window, but takes none of our waveform out of it.
    """
    first = max(0, delay_samples)
    count = min(len(rx), len(tx) + delay_samples) - first
    if count < 2 * _WINDOW_SAMPLES:
        return None
    sent = tx[first - delay_samples :][:count]
    received = rx[first:][:count] - rx[first:][:count].mean()
    expected = _linear_echo(sent, received)

    last = count - _FIT_REACH - _WINDOW_SAMPLES
    starts = np.append(np.arange(_FIT_REACH, last, _WINDOW_SAMPLES), last)
    windows = sliding_window_view(received, _WINDOW_SAMPLES)[starts]
    shifts = (0, -2, -1, 1, 2)
    gains, misfits, energies = zip(
        *(_project(windows, expected, starts + shift) for shift in shifts), strict=True
    )
    least_misfit = np.min(misfits, axis=0)
    # An oversampled window holds fewer independent samples: allow for up to five to one.
    deviation = np.sqrt(least_misfit / energies[0] * 5 / _WINDOW_SAMPLES)
    faded = gains[0] < 1 - np.maximum(0.25, 5 * deviation)
    shifted = least_misfit < 0.5 * misfits[0]
    broken = np.flatnonzero((faded | shifted) & (energies[0] > 0.2 * energies[0].mean()))
    return first + int(starts[broken[0]]) if len(broken) else None


def _linear_echo(sent: np.ndarray, received: np.ndarray) -> np.ndarray:
    """`sent` through the channel, as fitted on the stretch where the two agree best."""
    length = min(_FIT_SAMPLES, len(sent))
    starts = np.arange(0, len(sent) - length + 1, length)
    gains, misfits, energies = _project(sliding_window_view(received, length)[starts], sent, starts)
    start = starts[np.argmax(gains**2 * energies / (misfits + 1e-30))]
    rows = sliding_window_view(sent[start : start + length], 2 * _FIT_REACH + 1).astype(complex)
    target = received[start + _FIT_REACH : start + length - _FIT_REACH]
    gram = rows.conj().T @ rows
    gram += (1e-4 * gram[0, 0].real + 1e-30) * np.eye(len(gram))
    taps = np.linalg.solve(gram, rows.conj().T @ target)
    return np.convolve(sent, taps[::-1].astype(sent.dtype), "same")


def _project(
    windows: np.ndarray, signal: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each window as a multiple of `signal` from its start: |gain|, misfit, signal's energy."""
    stretches = sliding_window_view(signal, windows.shape[1])[starts]
    energies = np.sum(np.abs(stretches) ** 2, axis=-1, dtype=float) + 1e-30
    gains = np.abs(np.sum(stretches.conj() * windows, axis=-1)) / energies
    total = np.sum(np.abs(windows) ** 2, axis=-1)
    return gains, np.maximum(total - gains**2 * energies, 1e-5 * total), energies


def clipped_share(rx: np.ndarray) -> float:
    """The share of samples whose I or Q is at the ADC's limit."""
    return float(np.mean(np.maximum(np.abs(rx.real), np.abs(rx.imag)) >= _CLIP_LEVEL))


def level_dbfs(samples: np.ndarray) -> float:
    """Mean power without DC, against a full-scale tone."""
    return to_db(float(np.var(samples)))


def level_warnings(rx: np.ndarray, noise: np.ndarray | None) -> list[str]:
    """What is wrong with the level of `rx`, and which gain to change."""
    if share := clipped_share(rx):
        return [
            f"RX is clipping ({100 * share:.2g} % of samples), which no canceller can undo. "
            "Lower --rx-gain, or else lower --tx-gain or add attenuation."
        ]
    level = level_dbfs(rx)
    if level < _WEAK_LEVEL_DBFS:
        return [
            f"the signal is weak: {level:.0f} dBFS uses few of the ADC's bits. Raise --rx-gain by "
            f"about {-20 - level:.0f} dB, or raise --tx-gain."
        ]
    if noise is not None and (snr_db := level - level_dbfs(noise)) < _WEAK_SNR_DB:
        return [
            f"the signal is weak: RX is only {snr_db:.0f} dB above the noise floor, so no more "
            "than that can be cancelled. Raise --tx-gain, or use less attenuation. Check the cable "
            "too: without one, a radio still hears its own leakage."
        ]
    return []
