"""Judging one delay: is TX heard there, from which sample, and at what carrier offset?

The samples in which TX is on the air are cut into pieces, each with a gain of its own, so that a
new phase or level costs little. Each piece is cut into cells. TX is heard if the cells of a piece
agree on its gain better than chance allows, and if that holds for most cells, not just preambles.
"""

from dataclasses import dataclass

import numpy as np

# Pilots and preambles make two unrelated WLAN streams look about half as coherent as this.
LEAST_COHERENCE = 0.025
# In nats: a million delays times every offset is 25, and the rest keeps false alarms rare.
SURPRISE = 34.0
# A twentieth of a turn over a lead-in. Any gain tracker follows less.
_LEAST_OFFSET_CYCLES = 2e-6
_PIECES, _CELLS = 16, 8
_TINY = 1e-30


@dataclass(frozen=True)
class Alignment:
    """From `heard_from` on, rx[n] follows tx[n - delay_samples] or its conjugate, times
    exp(2j pi carrier_offset_cycles n). That path explains `coherence` of a typical stretch."""

    delay_samples: int
    conjugated: bool
    coherence: float
    carrier_offset_cycles: float = 0.0
    heard_from: int = 0


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def turning(cycles: float, count: int) -> np.ndarray:
    """exp(2j pi cycles n), from two short tables."""
    coarse, fine = (np.exp(2j * np.pi * cycles * n) for n in (np.arange(0, count, 128), _FINE))
    return np.outer(coarse, fine).ravel()[:count]


_FINE = np.arange(128)


def turned_back(rx: np.ndarray, cycles: float) -> np.ndarray:
    """`rx` without its own DC, the carrier offset, and the DC that came with TX."""
    rx = rx - rx.mean()
    if not cycles:
        return rx
    turn = turning(cycles, len(rx))
    carrier = turn - turn.mean()
    return (rx - carrier * np.vdot(carrier, rx) / (power(carrier).sum() + _TINY)) * turn.conj()


class Match:
    """How `rx` follows `tx`, sample for sample, at a carrier offset of `cycles`."""

    def __init__(self, tx: np.ndarray, rx: np.ndarray, cycles: float = 0.0) -> None:
        self.cycles, self._x, self._y = cycles, tx - tx.mean(), turned_back(rx, cycles)
        level = power(self._x[: len(tx) // 8 * 8]).reshape(-1, 8).sum(axis=1)
        self.on_air = np.flatnonzero(np.repeat(level * level.sum() >= 0.05 * (level @ level), 8))
        x, y = self._x[self.on_air], self._y[self.on_air]
        pieces = min(max(len(x) // 128, 1), _PIECES)
        self._edges = np.arange(pieces * _CELLS + 1) * len(x) // (pieces * _CELLS)
        self._cross, self._sent, self._heard = (
            np.add.reduceat(values, self._edges[:-1]).reshape(pieces, _CELLS)
            for values in (y * x.conj(), power(x) + _TINY, power(y) + _TINY)
        )
        cross, sent, heard = (v.sum(axis=1) for v in (self._cross, self._sent, self._heard))
        self._gains = cross / sent
        # The log-likelihood a sample, and in all. They rank the matches of one stretch of RX.
        self.depth = float(-np.log(1 + 1e-6 - power(cross) / (sent * heard)).mean())
        self.merit = self.depth * len(x)
        # Each cell's correlation, along the phase that the rest of its piece gives.
        others = np.exp(-1j * np.angle(cross[:, None] - self._cross))
        self._along = (self._cross * others).real / np.sqrt(self._sent * self._heard)

    def coherence(self, quantile: float = 0.5) -> float:
        """Of a typical cell. Cells that someone else drowns have less say."""
        along, loudness = self._along.ravel(), self._heard.ravel() / np.diff(self._edges)
        order = np.argsort(along)
        usual = np.median(loudness[order[-len(order) // 4 :]])
        say = np.cumsum(np.minimum(2 * usual / loudness[order], 1))
        return float(np.clip(along[order[np.searchsorted(say, quantile * say[-1])]], 0, 1) ** 2)

    def surprise(self) -> float:
        """Minus the log of the chance that unrelated signals agree so well: an F-test a piece."""
        scaled = self._cross / np.sqrt(self._sent)
        left = scaled - self._gains[:, None] * np.sqrt(self._sent)
        spread = power(left).sum(axis=1) + 1e-12 * power(scaled).sum(axis=1) + _TINY
        # Cells are independent if TX has as many spectral lines, or if what is left is rough.
        lines = power(np.fft.fft(self._x[: 1 << len(self._x).bit_length() - 1]))
        count = lines.sum() ** 2 / (lines @ lines + _TINY)
        rough = 1 - np.mean(1 - power(np.diff(left)).sum(axis=1) / (2 * spread))
        free = (_CELLS - 1) * min(max(count / left.size, rough, 0.08), 1)
        mean = max(free * np.log(power(scaled).sum(axis=1) / spread + _TINY).mean(), 1)
        return float(len(spread) * (mean - 1 - np.log(mean)))

    def is_plain(self) -> bool:
        """Whether TX explains nearly all, and evenly, so that no other delay can do better."""
        left = self._heard - power(self._cross) / self._sent
        return self.depth > 2 and left.max() < 16 * np.median(left) + 1e-4 * self._heard.mean()

    def refined_cycles(self) -> float:
        """The offset, by medians that a jump in phase does not move; 0.0 unless it is needed."""
        cross = self._cross.ravel()
        times = np.add.reduceat(self.on_air, self._edges[:-1]) / np.diff(self._edges)
        extra, doubt = 0.0, np.inf
        for lag in (1, 4, 16)[: 1 + (len(cross) >= 32) + (len(cross) >= 64)]:
            apart = 2 * np.pi * (times[lag:] - times[:-lag])
            turns = np.angle(cross[lag:] * cross[:-lag].conj() * np.exp(-1j * extra * apart))
            middle = float(np.median(turns / apart))
            error = 2 * np.median(np.abs(turns / apart - middle)) / np.sqrt(len(turns))
            if error < doubt and (lag == 1 or np.median(np.abs(turns)) < 1):
                extra, doubt = extra + middle, error
        cycles = (self.cycles + extra + 0.5) % 1 - 0.5
        return cycles if abs(cycles) > max(5 * doubt, _LEAST_OFFSET_CYCLES) else 0.0

    def onset(self) -> int:
        """The samples at the start in which TX is on the air but plainly not in RX."""
        along = self._along.mean(axis=1)
        piece = int((along >= 0.5 * np.sort(along)[-1 - len(along) // 8]).argmax())
        gain = self._cross[piece, _CELLS // 2 :].sum() / self._sent[piece, _CELLS // 2 :].sum()
        at = self.on_air[: self._edges[(piece + 1) * _CELLS]]
        echo, y = gain * self._x[at], self._y[at]
        without, with_echo = power(y), power(y - echo)
        count = int(np.cumsum(without - with_echo).argmin()) + 1
        echo, y = echo[:count], y[:count]
        missing = power(echo).sum() - abs(np.vdot(echo, y))
        noise = power(echo) @ np.minimum(without, with_echo)[:count]
        # A filter's own rise takes a few samples, and noise may be oversampled several times.
        plain = count > 8 and missing > max(0.6 * power(echo).sum(), np.sqrt(SURPRISE * noise))
        return int(at[count - 1]) + 1 if plain else 0


def best_offset(tx: np.ndarray, rx: np.ndarray) -> Match:
    """The match at no carrier offset, unless one fits plainly better."""
    best = Match(tx, rx)
    if not best.is_plain():
        # TX's mean is a carrier that turns with the rest, or else the zero of unsigned counts.
        has_mean = abs(tx.mean()) > 0.3 * tx.std()
        for sent in (tx - tx.mean(), tx)[: 1 + has_mean]:
            other = Match(tx, rx, strongest_line((rx - rx.mean()) * sent.conj()))
            if other.merit > 1.02 * best.merit + SURPRISE / 2:
                best = other
    return best


def strongest_line(values: np.ndarray) -> float:
    """Its frequency, in cycles a sample."""
    size = 2 << (len(values) - 1).bit_length()
    spectrum = np.abs(np.fft.fft(values.astype(np.complex64), size))
    peak = int(spectrum.argmax())
    below, top, above = spectrum.take([peak - 1, peak, peak + 1], mode="wrap").tolist()
    between = 0.5 * (above - below) / (2 * top - above - below + _TINY)
    return ((peak + between) / size + 0.5) % 1 - 0.5
