"""The single correlation that the stream and `offline` still use in place of `look`."""

from dataclasses import replace

import numpy as np

from sdrsic.core.acquire.candidates import fft_size
from sdrsic.core.acquire.delay import require_signal, unrelated
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.samples import Looped, Source, excerpt, mean_power, require_finite

LEAST_SAMPLES = 256
# Two unrelated WLAN streams share preambles and pilots, which stay well below this.
LEAST_COHERENCE = 0.04
LONGEST_SEARCH = 1 << 20
_SEARCHES = (1 << 13, 1 << 16, 1 << 18, LONGEST_SEARCH)
_SEGMENT = 256


def find_delay(tx: Source, rx: Source, rx_stop: int | None = None) -> Alignment:
    """Align `tx` with `rx[:rx_stop]`, searching wider only while the match is in doubt."""
    rx_stop = len(rx) if rx_stop is None else rx_stop
    best = Alignment(0, False, -1.0)
    for size in _SEARCHES:
        sent, received = tx[0 : min(len(tx), 2 * size)], rx[0 : min(rx_stop, size)]
        require_finite("TX", sent)
        require_finite("RX", received)
        whole = len(sent) == len(tx) and len(received) == rx_stop
        found, explained = best_match(sent, received)
        confirmed = found.delay_samples == best.delay_samples and found.coherence > LEAST_COHERENCE
        if found.coherence > best.coherence or explained > 0.5:
            best = found
        if whole or confirmed or (explained > 0.5 and found.coherence > 0.5):
            break
    require_signal(sent, received)
    if best.coherence < LEAST_COHERENCE:
        raise unrelated(f"no delay makes TX explain the first {len(received):,} samples of RX")
    return best


def best_match(
    tx: np.ndarray, rx: np.ndarray, *, near: int = 0, conjugated: bool | None = None
) -> tuple[Alignment, float]:
    """The delay that explains most of `rx`, and the share explained. Ties go to `near`."""
    x, y = _centred(tx), _centred(rx)
    size = fft_size(len(x) + len(y))
    delays = np.arange(1 - len(x), len(y))
    first, last = np.maximum(delays, 0), np.minimum(delays + len(x), len(y))
    tx_energy = _energy_between(x, first - delays, last - delays)
    rx_energy = _energy_between(y, first, last)
    rx_spectrum = np.fft.fft(y, size)
    best = (-1.0, 0, False)
    for flip in (False, True) if conjugated is None else (conjugated,):
        tx_spectrum = np.fft.fft(x.conj() if flip else x, size)
        explained = np.abs(np.fft.ifft(rx_spectrum * tx_spectrum.conj())[delays]) ** 2 / tx_energy
        peak = _best_peak(explained, rx_energy, near - delays[0])
        share = float(explained[peak] / len(y))
        if share > 1.05 * best[0]:
            best = (share, int(delays[peak]), flip)
        if share > 0.5:
            break
    share_explained, delay, flip = best
    reference = excerpt(x, -delay, len(y) - delay)
    # A match that leaves most of RX unexplained must at least last longer than a preamble.
    least_samples = min(6144, len(x) // 2, len(y) // 2) if share_explained < 0.25 else 0
    score = coherence(reference.conj() if flip else reference, y, least_samples)
    return Alignment(delay, flip, score), share_explained


def coherence(x: np.ndarray, y: np.ndarray, least_samples: int = 0) -> float:
    """The share of `y` that `x` explains in a typical short stretch where `x` is on the air.

    Short stretches make it blind to a carrier offset, and a quantile to shared preambles. If
    `x` is on the air for under `least_samples`, the rest count as unexplained.
    """
    length = min(_SEGMENT, len(y))
    a, b = (_centred(v)[: len(y) // length * length].reshape(-1, length) for v in (x, y))
    a, b = a - a.mean(axis=1, keepdims=True), b - b.mean(axis=1, keepdims=True)
    a_energy, b_energy = np.vecdot(a, a).real, np.vecdot(b, b).real
    on_air = a_energy > 0.25 * a_energy.mean()
    if not on_air.any():
        return 0.0
    shares = np.abs(np.vecdot(a, b)) ** 2 / np.maximum(a_energy * b_energy, 1e-30)
    ordered = np.sort(np.pad(shares[on_air], (max(least_samples // length - on_air.sum(), 0), 0)))
    # Less what chance alone gives a narrow signal over so few samples.
    return max(0.0, float(ordered[int(0.6 * len(ordered))]) - 4 / length)


def unroll(tx: Source, rx: Source, rx_stop: int, found: Alignment) -> tuple[Source, Alignment]:
    """If `rx[:rx_stop]` shows TX going round again, TX repeated and the delay against that."""
    period = len(tx)
    if period > 4 * LONGEST_SEARCH or not _repeats(tx, rx, rx_stop, found):
        return tx, found
    looped = Looped(tx, len(rx) + 3 * period + 1024)
    received = rx[0 : min(rx_stop, _SEARCHES[1])]
    # Start a period or two in, so that every RX sample has TX on both sides.
    near = found.delay_samples % period - 2 * period
    start = -near - min(period // 2, 4096)
    sent = looped[start : -near + len(received) + min(period // 2, 4096)]
    again, _ = best_match(sent, received, near=near + start, conjugated=found.conjugated)
    return looped, replace(again, delay_samples=again.delay_samples - start)


def _repeats(tx: Source, rx: Source, rx_stop: int, alignment: Alignment) -> bool:
    delay, period = alignment.delay_samples, len(tx)
    for start, stop, shift in (
        (max(delay - min(period, 4096), 0), min(delay, rx_stop), period),
        (max(delay + period, 0), min(delay + period + min(period, 4096), rx_stop), -period),
    ):
        if stop - start >= LEAST_SAMPLES:
            x = excerpt(tx, start - delay + shift, stop - delay + shift)
            again = coherence(x.conj() if alignment.conjugated else x, rx[start:stop])
            if again > max(0.5 * alignment.coherence, LEAST_COHERENCE):
                return True
    return False


def _centred(values: np.ndarray) -> np.ndarray:
    """Zero mean and unit power, so that single precision serves at any scale."""
    centred = values - np.mean(values, dtype=complex)
    return (centred / (np.sqrt(mean_power(centred)) or 1)).astype(np.complex64)


def _energy_between(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    total = np.concatenate([[0], np.cumsum(np.abs(values) ** 2, dtype=float)])
    energy = total[stops] - total[starts]
    # Without a floor, a few samples at the very end could match by chance.
    return np.maximum(energy, 0.05 * energy.max() + 1e-30)


def _best_peak(explained: np.ndarray, rx_energy: np.ndarray, index: int) -> int:
    """Among the strong peaks, the cleanest; among equals, as with cyclic TX, the nearest `index`.

    The largest peak only has the longest overlap, which with a repetitive TX may be the wrong one.
    """
    strong = np.flatnonzero(explained >= 0.4 * explained.max())
    purity = np.minimum(explained[strong] / rx_energy[strong], 1)
    best = purity.max()
    good = strong[purity >= best - 0.1 * best * (1 - best) - 1e-3 * best]
    groups = np.split(good, np.flatnonzero(np.diff(good) > 8) + 1)
    nearest = min(groups, key=lambda group: np.abs(group - index).min())
    return int(nearest[explained[nearest].argmax()])
