"""A slip in the lead-in of a loop: RX lost samples, or TX paused, and the delay jumped.

A short recording has no samples to spare, so TX is spliced to match, and one fit sees both sides.
The least-squares change point maximises |sum y conj(s)|^2 / sum |s|^2, added over both sides, where
s is the linear echo of TX at that side's delay. The tests that it must pass are our own.
"""

from typing import NamedTuple

import numpy as np

from sdrsic.core.acquire.correlation import Correlator
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.acquire.references import References, least_squares, received, regressors
from sdrsic.core.acquire.waveform import is_tonal
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import TINY, power
from sdrsic.dsp.samples import Source

_T = TUNING.acquisition.slip


class Slip(NamedTuple):
    """At RX sample `at`, the delay went from `before` to `after`.

    If the clocks differ, they drifted while samples were lost. Until `at`, the carrier's phase was
    then `phase_rad` more, and the delay `fraction_samples` more than `before`.
    """

    at: int
    before: int
    after: int
    phase_rad: float = 0.0
    fraction_samples: float = 0.0


class Spliced:
    """A loop that matches RX on both sides of `slip`, at the delay after it."""

    def __init__(self, loop: Source, slip: Slip, period: int) -> None:
        self._loop, self._cut, lap = loop, slip.at - slip.after, loop[0:period]
        later = slip.before + slip.fraction_samples - slip.after
        turn = np.exp(1j * (slip.phase_rad - 2 * np.pi * np.fft.fftfreq(period) * later))
        self._early = np.fft.ifft(np.fft.fft(lap) * turn).astype(np.result_type(lap, np.complex64))

    def __len__(self) -> int:
        return len(self._loop)

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        cut = min(max(self._cut, start), stop)
        early = self._early.take(np.arange(start, cut), mode="wrap")
        return np.concatenate([early, self._loop[cut:stop]])


def find_slip(loops: References, period: int, rx: Source, found: Alignment) -> Slip | None:
    """A jump within `rx`, from or to the delay that was `found`."""
    count, most = len(rx), min(period // 2, _T.most_jump_samples)
    delay, y = found.delay_samples, received(rx, range(count), found)
    rows = regressors([(tx, -delay - most) for tx in loops], count + 2 * most)
    echo = least_squares(rows[:, most:][:, :count], y) @ rows
    x, fits = echo[most:][:count], [(0.0, Slip(0, 0, 0))]
    # The other delay shows best in a part that lies wholly on its side.
    for size in (count >> k for k in range(1, (count // _T.least_samples).bit_length())):
        for start, step in ((0, 1), (count - size, -1)):
            near = echo[start : start + size + 2 * most]
            correlator = Correlator(near, range(len(near)), size)
            shift = correlator.peaks(y[start:][:size], False, most)[0]
            other = delay + most - shift
            if abs(other - delay) > _T.least_jump_samples:
                gain, at = _change_point(echo[shift:][:count][::step], x[::step], y[::step])
                slip = Slip(count - at, delay, other) if start else Slip(at, other, delay)
                fits.append((gain, slip))
    gain, slip = max(fits)
    return _refined(slip, loops, period, y) if gain and not is_tonal(x) else None


def _refined(slip: Slip, loops: References, period: int, y: np.ndarray) -> Slip:
    """With its phase and fraction, by Gauss-Newton, beside the channel and a carrier offset."""
    early, time, slope = np.arange(len(y)) < slip.at, np.linspace(-1, 1, len(y)), 0.0
    clear = np.abs(np.arange(len(y)) - slip.at) > _T.least_samples // 4  # Of the splice itself.
    for step in range(_T.refining_steps):
        rows = regressors([(Spliced(tx, slip, period), -slip.after) for tx in loops], len(y))
        rows = np.vstack([rows, np.ones(len(y)), time], dtype=np.complex64)  # And RX's DC, rotated.
        side = clear if step else early == (early.mean() > 0.5)  # At first, the longer.
        turned = y * np.exp(-1j * slope * time)
        echo = least_squares(rows[:, side], turned[side]) @ rows
        rate = np.fft.ifft(np.fft.fft(echo) * 2j * np.pi * np.fft.fftfreq(len(y)))
        terms = np.array([echo * early, echo * ~early, echo * time, rate * early, rate * ~early])
        gains = least_squares(terms[:, clear], turned[clear])
        phase = float(np.angle(gains[0] * gains[1].conj()))
        fraction = float((gains[4] / gains[1] - gains[3] / gains[0]).real)
        slip = Slip(*slip[:3], slip.phase_rad + phase, slip.fraction_samples + fraction)
        slope += float((gains[2] / gains[1]).imag) * bool(step)
    return slip


def _change_point(first: np.ndarray, second: np.ndarray, y: np.ndarray) -> tuple[float, int]:
    """Where `y` stops following `first` and follows `second`, and the energy which that explains.

    That is zero unless both sides fit about alike, and each its own signal alone.
    """
    both, least = np.array([first, second]), _T.least_samples // 2
    sums = [np.cumsum(v, axis=-1, dtype=complex) for v in (y * both.conj(), power(both), power(y))]
    cross, sent, total = (np.array([v, v[..., -1:] - v])[..., least:-least] for v in sums)
    explained = power(cross) / (sent.real + TINY)  # By side, signal and change point.
    at = int((explained[0, 0] + explained[1, 1]).argmax())
    own, others = explained[..., at].diagonal(), explained[:, ::-1, at].diagonal()
    shares = own / (total[:, at].real + TINY)
    clear = (own > _T.own_ratio * others).all() and shares.min() > _T.alike_ratio * shares.max()
    real = shares[0] * (at + least) > TUNING.acquisition.match.threshold_nats
    return float(own.sum()) * bool(clear and real), at + least + 1
