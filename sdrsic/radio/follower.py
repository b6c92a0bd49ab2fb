"""Pairs RX with the stretch of TX that caused it. The search itself is the canceller's own."""

import itertools
from collections.abc import Iterator

import numpy as np

from sdrsic.core.acquire import Looped, search
from sdrsic.dsp.samples import Source
from sdrsic.radio.checks import first_above
from sdrsic.radio.continuity import REACH, SEGMENT_SAMPLES, Continuity, judge
from sdrsic.radio.send import looped
from sdrsic.radio.waveform import LAG_SAMPLES

ON_AIR = 0.3  # Of TX's usual power.

_SHORT_LOOK, _LOOK, _LONG_LOOK = 1 << 13, 1 << 15, 1 << 17  # Samples of RX.
_MOST_DELAYS = 1 << 20  # In one look, which bounds its memory.
_NEAR_SAMPLES = (1 << 14, 1 << 18)  # A few lost packets, and a host that looked away.
_SAME_GAIN = 0.25
_SAME_SHAPE = 0.95  # A slip of one sample gives 0.9 on twice oversampled frames.
_LOUDER = 1.5  # A segment this much louder than usual holds someone else's packet.
_AS_GOOD = 0.98  # Lags that match this nearly alike are told apart by phase.
_UNCHANGED = 0.9999
_STILL_FITS = 0.7  # Of a segment's power, which the channel as first seen must explain.


def _delay(tx: Source, rx: np.ndarray, span: range, delays: range, near: int) -> int | None:
    found = search(tx, rx, span, delays, near=near, conjugated=False, on_tune=True)
    return found.delay_samples if found else None


def burst_starts(burst: np.ndarray, rx: np.ndarray, noise_power: float) -> Iterator[int]:
    """Where in `rx` the burst may start, earliest first.

    Each look begins in the quiet before a signal, since only its edge places a tone.
    """
    silent = first_above(burst, 0.01 * float(np.var(burst))) or 0
    first, tried = 0, set()
    while (onset := first_above(rx[first:], noise_power)) is not None:
        first = max(0, first + onset - 2 * SEGMENT_SAMPLES)
        span = range(first, first + _LOOK)
        # A neighbour may have hidden its beginning.
        delays = range(max(0, first - silent - _LONG_LOOK), span.stop)
        start = _delay(burst, rx, span, delays, first - silent)
        if start is not None and start not in tried:
            tried.add(start)
            yield start
        first = span.stop


class Follower:
    """Knows `offset`, such that RX at position p echoes `loop[(p - offset) % period]`.

    Time stamps cannot vouch for it: TX may slip unreported, and some radios have none. All
    channels slip together, so it follows one `pair`: that row of RX, in that row of `loop`.
    """

    def __init__(
        self, loop: np.ndarray, longest_samples: int = 0, pair: tuple[int, int] = (0, 0)
    ) -> None:
        rows = np.atleast_2d(loop)
        self.period, self.offset = rows.shape[1], 0
        self.rx_row, self._tx_row = pair
        # Unrolled past its end, so that a block's stretch is a slice and not a copy.
        self._loop = looped(rows, 0, self.period + longest_samples + 2)
        self._mean = rows[self._tx_row].mean()
        self._least_energy = ON_AIR * SEGMENT_SAMPLES * float(np.var(rows[self._tx_row]))
        self._taps: np.ndarray | None = None
        # The last segment of TX and RX known to be good, and how the two compared.
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._gain, self._power_gain, self._shape = 0j, 0.0, np.zeros(3, complex)

    def expect(self, offset: int) -> None:
        """A new run begins, probably near this offset."""
        self.offset, self._last = offset, None

    def tx_for(self, position: int, samples: int) -> np.ndarray:
        """A row for each transmitter."""
        return self._rows(position + LAG_SAMPLES - self.offset, samples)

    def kept(self, position: int, samples: int) -> range:
        """Which samples of a block that holds are for the caller."""
        return range(samples)

    def is_over(self, position: int) -> bool:
        """Whether all that TX will send has been heard."""
        return False

    def holds(self, position: int, rx: np.ndarray) -> bool:
        """Whether `rx`, a whole number of segments, goes on from the last without a slip."""
        if self._last is None:
            return False
        if self._plainly_holds(position, rx):
            return True
        sent = self._sent(position, len(rx))
        found = judge(np.concatenate([self._last[0], sent]), np.concatenate([self._last[1], rx]))
        fresh = found.clear[found.clear > 0] - SEGMENT_SAMPLES
        if found.whole and len(fresh):
            self._remember(position, rx, fresh[-1])
        return found.whole

    def find(self, position: int, rx: np.ndarray, *, near: bool = False) -> Continuity | None:
        """Set `offset` from `rx`, and say how it follows from there. `None` if it is not ours."""
        best = None
        for start in self._starts(position - self.offset, rx, near):
            found = judge(self._stretch(start, len(rx)), rx)
            if found.heard:
                best = start, found
            if found.whole or (near and found.heard):
                break
        if best is None:
            return None
        start, found = best
        self._last = None
        if found.whole and len(found.clear):
            at = found.clear[len(found.clear) // 2]
            shift = self._same_channel(start, rx, at)
            if shift is None:
                self._taps = found.taps
            start += shift or 0
        if (position - start - self.offset) % self.period:
            self.offset = position - start
        if found.whole:
            self._remember(position, rx, found.clear[-1] if len(found.clear) else 0)
        return found

    def _starts(self, expected: int, rx: np.ndarray, near: bool) -> Iterator[int]:
        """Where in the loop `rx` may start: the cheapest looks first."""
        onset = first_above(rx, 0.25 * float(np.var(rx))) or 0
        # In a tone or a sweep the short look is wrong now and then, but `judge` sees that.
        spans = [range(onset, onset + _SHORT_LOOK)]
        spans += [range(at, at + _LONG_LOOK) for at in (onset, onset + _LONG_LOOK) if at < len(rx)]
        tx, origin, centre, every = self._searched(expected, len(rx))
        searches = [range(centre - reach, centre + reach) for reach in _NEAR_SAMPLES if near]
        searches += [every[at : at + _MOST_DELAYS] for at in range(0, len(every), _MOST_DELAYS)]
        for span, delays in itertools.product(spans, searches):
            if (delay := _delay(tx, rx, span, delays, centre)) is not None:
                yield origin - delay

    def _searched(self, expected: int, samples: int) -> tuple[Source, int, int, range]:
        """TX, the index of its first sample, the delay that `expected` means, and all to try."""
        centre = -expected % self.period - self.period * (_MOST_DELAYS // self.period + 2)
        tx = Looped(self._stretch(0, self.period), self.period + samples - centre + _MOST_DELAYS)
        return tx, 0, centre, range(centre - self.period // 2 - 1, centre + self.period // 2 + 1)

    def _same_channel(self, start: int, rx: np.ndarray, at: int) -> int | None:
        """The shift that makes the channel look as it first did, so that a canceller's fit holds.

        Two lags of an echo may be nearly as strong, and in a tone all are. Segment `at` decides.
        """
        if self._taps is None:
            return None
        rx = rx - rx.mean()
        segment = rx[at : at + SEGMENT_SAMPLES]
        shifts = np.arange(-SEGMENT_SAMPLES, SEGMENT_SAMPLES + 1)
        echo = self._echo(start + at + shifts[0], 3 * SEGMENT_SAMPLES)
        running = np.cumsum(np.append(0, abs(echo) ** 2))
        energies = running[SEGMENT_SAMPLES:] - running[:-SEGMENT_SAMPLES]
        products = np.correlate(echo, segment)
        # What each shift takes off RX, at the old gain: with its old phase, and with any.
        fixed, free = 2 * products.real - energies, 2 * abs(products) - energies
        if free.max() < _STILL_FITS * np.vdot(segment, segment).real:
            return None
        far = int(shifts[np.argmax(np.where(free > _AS_GOOD * free.max(), fixed, -np.inf))])
        near = int(shifts[np.argmax(np.where(abs(shifts) <= 2, free, -np.inf))])

        def match(shift: int) -> float:
            echo = self._echo(start + shift, min(len(rx), _LONG_LOOK))
            return float(abs(np.vdot(echo, rx[: len(echo)])) / (np.linalg.norm(echo) + 1e-30))

        # A keyed carrier is a tone within the segment, but its edges must stay where they are.
        return far if far == near or match(far) > _UNCHANGED * match(near) else near

    def _echo(self, start: int, samples: int) -> np.ndarray:
        assert self._taps is not None
        sent = self._stretch(start - REACH, samples + 2 * REACH) - self._mean
        return np.convolve(sent, self._taps[::-1], "valid")

    def _plainly_holds(self, position: int, rx: np.ndarray) -> bool:
        """The quick test that a stream can afford. Where it fails, `judge` decides."""
        sent, received = (
            x.reshape(-1, SEGMENT_SAMPLES) for x in (self._sent(position, len(rx)), rx)
        )
        dc = rx.mean()
        energies = _energies(sent) - SEGMENT_SAMPLES * abs(self._mean) ** 2
        on_air = energies > self._least_energy
        loudness = _energies(received) - SEGMENT_SAMPLES * abs(dc) ** 2
        clear = np.flatnonzero(on_air & (loudness < _LOUDER * self._power_gain * energies))
        if not len(clear):
            return not on_air.any()
        products = _products(sent, received) - SEGMENT_SAMPLES * dc * self._mean.conjugate()
        gains = products[clear] / energies[clear]
        if abs(gains - self._gain).max() > _SAME_GAIN * abs(self._gain):
            return False
        # A slip of one sample costs too little gain to show there, but it moves the echo.
        last = clear[-1] * SEGMENT_SAMPLES
        shape = self._echo_shape(position + last, received[clear[-1]])
        if abs(np.vdot(self._shape, shape)) < _SAME_SHAPE:
            return False
        self._gain, self._last = gains[-1], (sent[clear[-1]], received[clear[-1]])
        return True

    def _remember(self, position: int, rx: np.ndarray, at: int) -> None:
        self._last = self._sent(position + at, SEGMENT_SAMPLES), rx[at : at + SEGMENT_SAMPLES]
        sent, received = self._last[0] - self._mean, self._last[1] - rx.mean()
        energy = np.vdot(sent, sent).real + 1e-30
        self._gain = np.vdot(sent, received) / energy
        self._power_gain = np.vdot(received, received).real / energy
        self._shape = self._echo_shape(position + at, received)

    def _echo_shape(self, position: int, rx: np.ndarray) -> np.ndarray:
        """The correlation at `offset` and a sample to each side of it, as a unit vector."""
        echo = np.correlate(self._sent(position - 1, len(rx) + 2), rx - rx.mean())
        return np.asarray(echo / (np.linalg.norm(echo) + 1e-30))

    def _sent(self, position: int, samples: int) -> np.ndarray:
        return self._stretch(position - self.offset, samples)

    def _stretch(self, start: int, samples: int) -> np.ndarray:
        return np.asarray(self._rows(start, samples)[self._tx_row])

    def _rows(self, start: int, samples: int) -> np.ndarray:
        view = self._loop[:, start % self.period :][:, :samples]
        if view.shape[1] == samples:
            return view
        return looped(self._loop[:, : self.period], start, samples)


def _products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product of each row of `a` with the same row of `b`.

    It is one call, since each must win the interpreter back from a fit in the background.
    """
    return np.asarray(np.matmul(a.conj()[:, None], b[:, :, None])[:, 0, 0])


def _energies(rows: np.ndarray) -> np.ndarray:
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    return _products(parts, parts)
