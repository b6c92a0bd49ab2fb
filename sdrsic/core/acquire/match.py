"""Judging one delay: is TX heard there, from which sample, and at what carrier offset?

The samples in which TX is on the air are cut into pieces, each with a gain of its own, so that a
new phase or level costs little. Each piece is cut into cells. TX is heard if the cells of a piece
agree on its gain better than chance allows, and if that holds for most cells, not just preambles.
"""

from dataclasses import dataclass

import numpy as np

from sdrsic.core.acquire.arrays import (
    TINY,
    centred,
    median,
    power,
    strongest_line,
    turned_back,
    turning,
)
from sdrsic.core.acquire.waveform import has_carrier, sweep_rate

# Pilots and preambles make two unrelated WLAN streams look about half as coherent as this.
LEAST_COHERENCE = 0.025
# In nats: a million delays times every offset is 25, and the rest keeps false alarms rare.
SURPRISE = 34.0
# A twentieth of a turn over a lead-in. Any gain tracker follows less.
_LEAST_OFFSET_CYCLES = 2e-6
_PIECES, _CELLS = 16, 8
_KEYING_SAMPLES = 128


@dataclass(frozen=True)
class Alignment:
    """From `heard_from` on, rx[n] follows tx[n - delay_samples] or its conjugate, times
    exp(2j pi carrier_offset_cycles n). That path explains `coherence` of a typical stretch."""

    delay_samples: int
    conjugated: bool
    coherence: float
    carrier_offset_cycles: float = 0.0
    heard_from: int = 0


def _keying(values: np.ndarray) -> np.ndarray:
    """`values` less their local mean. A steady carrier cannot be told from RX's own DC."""
    width = 2 * _KEYING_SAMPLES + 1
    padded = np.pad(values, (_KEYING_SAMPLES + 1, _KEYING_SAMPLES), "reflect", reflect_type="odd")
    total = np.cumsum(padded, dtype=complex)
    return centred(values - (total[width:] - total[:-width]) / width)


class Match:
    """How `rx` follows `tx`, sample for sample, at a carrier offset of `cycles`."""

    def __init__(self, tx: np.ndarray, rx: np.ndarray, cycles: float = 0.0) -> None:
        self.cycles, self._x, self._y = cycles, centred(tx), turned_back(rx, cycles)
        if cycles:  # Taking out RX's DC also took the part of TX that lands on it.
            self._x = turned_back(self._x * turning(cycles, len(tx)), cycles)
        self._whole = self._x, self._y, tx[0]
        if has_carrier(tx):
            self._x, self._y = _keying(self._x), _keying(self._y)
        # TX is on the air within 13 dB of its usual level.
        level = power(self._x[: len(tx) // 8 * 8]).reshape(-1, 8) @ np.ones(8)
        self.on_air = np.flatnonzero(np.repeat(level * level.sum() >= 0.05 * (level @ level), 8))
        x, y = self._x[self.on_air], self._y[self.on_air]
        pieces = min(max(len(x) // 64, 1), _PIECES)
        self._edges = np.arange(pieces * _CELLS + 1) * len(x) // (pieces * _CELLS)
        self._cross, self._sent, self._heard = (
            np.add.reduceat(v, self._edges[:-1]).reshape(pieces, _CELLS) + np.array([TINY])
            for v in (y * x.conj(), power(x), power(y))
        )
        cross, sent, heard = (v.sum(axis=1) for v in (self._cross, self._sent, self._heard))
        # The log-likelihood a sample, with a gain for each piece, and for each cell.
        shares = power(cross) / (sent * heard), power(self._cross) / (self._sent * self._heard)
        self._depths = [-float(np.log(1 - share.clip(0, 1 - 1e-5)).mean()) for share in shares]
        self._shares = shares[1].ravel()
        # Each cell's correlation, along the phase that the rest of its piece gives.
        others = np.exp(-1j * np.angle(cross[:, None] - self._cross))
        self._along = (self._cross * others).real / np.sqrt(self._sent * self._heard)

    def lead_over(self, other: "Match", margin: float = 0.004, by_cells: bool = False) -> float:
        """In nats; 0 if within chance, and the `margin` that a channel's shape can give."""
        own, its = (np.mean(m._depths[by_cells:]) * len(m.on_air) for m in (self, other))
        return float(own - its) if abs(own - its) > margin * min(own, its) + SURPRISE / 2 else 0

    def coherence(self) -> float:
        """The share of a typical cell that TX explains."""
        return float(np.clip(self._typical(self._along, 0.5), 0, 1) ** 2)

    def is_patchy(self, quantile: float) -> bool:
        """Whether some cells fit very well, as preambles do, but that share lacks their gain."""
        gains, best = self._along * np.sqrt(self._heard / self._sent), self._along > 0.85
        if not best.any() or self._typical(self._along, quantile) > 0.5:
            return False
        return self._typical(gains, quantile) < 0.4 * median(gains[best])

    def _typical(self, values: np.ndarray, quantile: float) -> float:
        """A quantile over the cells, in which those that someone else drowns have less say."""
        loudness, order = self._heard.ravel() / np.diff(self._edges), np.argsort(values.ravel())
        usual = median(loudness[np.argsort(self._along.ravel())[-len(order) // 4 :]])
        say = np.cumsum(np.minimum(2 * usual / loudness[order], 1))
        return float(values.flat[order[np.searchsorted(say, quantile * say[-1])]])

    def surprise(self) -> float:
        """Minus the log of the chance that unrelated signals agree so well: an F-test a piece."""
        in_cells = power(self._cross) / self._sent
        agreed = power(self._cross.sum(axis=1)) / self._sent.sum(axis=1)
        spread = np.maximum(in_cells.sum(axis=1) - agreed, 1e-9 * in_cells.sum(axis=1))
        # Cells are independent if TX has as many spectral lines, or if what is left of RX differs
        # less between cells than within them.
        lines = power(np.fft.fft(self._x[: 1 << len(self._x).bit_length() - 1])).astype(float)
        count = lines.sum() ** 2 / (lines @ lines + TINY)
        rough = median((self._heard - in_cells).sum(axis=1) / spread) / 2
        free = (_CELLS - 1) * min(max(count / in_cells.size, rough, 0.08), 1)
        mean = max(free * np.log1p(agreed / spread).mean(), 1)
        return float(len(spread) * (mean - 1 - np.log(mean)))

    def is_plain(self) -> bool:
        """Whether TX explains nearly all, and evenly, so that no other delay can do better."""
        left = self._heard - power(self._cross) / self._sent
        return self._depths[0] > 2 and left.max() < 16 * median(left) + 1e-4 * self._heard.mean()

    def refined_cycles(self) -> float:
        """The carrier offset, or 0.0 unless one is plainly needed.

        The spectral line is the finer measure, but a jump in phase moves it. The median turn from
        cell to cell is proof against that, but within one sweep a delay looks just the same.
        """
        cross, products = self._cross.ravel(), self._y * self._x.conj()
        times = np.add.reduceat(self.on_air, self._edges[:-1]) / np.diff(self._edges)
        extra, doubt = 0.0, np.inf
        for lag in (1, 4, 16)[: 1 + (len(cross) >= 32) + (len(cross) >= 64)]:
            apart = 2 * np.pi * (times[lag:] - times[:-lag])
            turns = np.angle(cross[lag:] * cross[:-lag].conj() * np.exp(-1j * extra * apart))
            middle = median(turns / apart)
            error = 2 * median(np.abs(turns / apart - middle)) / np.sqrt(len(turns))
            if error < doubt and (lag == 1 or median(np.abs(turns)) < 1):
                extra, doubt = extra + middle, error
        count, rate = len(products), sweep_rate(self._x)
        doubt = max(doubt, 1.5 * rate)
        imprecise = len(cross) >= 64 and max(doubt, abs(extra)) * count > 0.005
        if imprecise and not 0 < rate * count < 2:  # It takes several sweeps to show a line.
            line = strongest_line(products)
            at_line, at_extra = (abs(np.vdot(turning(f, count), products)) for f in (line, extra))
            steady = at_line > 0.9 * np.abs(cross).sum()
            if steady and (abs(line - extra) < 4 * doubt or at_extra < 0.5 * at_line):
                extra, doubt = line, min(doubt, 0.02 / count)
        cycles = float(self.cycles + extra + 0.5) % 1 - 0.5
        return cycles if abs(cycles) > max(5 * doubt, _LEAST_OFFSET_CYCLES) else 0.0

    def onset(self) -> int:
        """The samples at the start in which TX is on the air but plainly not in RX."""
        # The gain comes from the end of the first piece that fits about as well as the best do.
        along = self._along.mean(axis=1)
        piece = int((along >= 0.5 * np.sort(along)[-1 - len(along) // 8]).argmax())
        gain = self._cross[piece, _CELLS // 2 :].sum() / self._sent[piece, _CELLS // 2 :].sum()
        at = self.on_air[: self._edges[(piece + 1) * _CELLS] - 1]
        echo, y = gain * self._x[at], self._y[at]
        without, with_echo = power(y), power(y - echo)
        count = int(np.cumsum(without - with_echo).argmin()) + 1
        echo, y = echo[:count], y[:count]
        missing = power(echo).sum() - abs(np.vdot(echo, y))
        noise = power(echo) @ np.minimum(without, with_echo)[:count]
        # A filter's own rise takes a few samples, and noise may be oversampled several times.
        plain = count > 8 and missing > max(0.6 * power(echo).sum(), np.sqrt(SURPRISE * noise))
        # Packets before this one may be there too, only with another phase.
        cells = int(np.searchsorted(self._edges, count, "right")) - 1
        if plain and not (cells and self._shares[:cells].mean() > 0.8):
            level = power(self._x[self.on_air[count:]])
            return int(self.on_air[count + (level > 0.05 * level.mean()).argmax()])
        # Before any keying, a carrier shows only in whether RX's DC is what it will be.
        x, y, level = self._whole
        step = np.mean(y[:64] - gain * x[:64]) - np.mean(y[at] - gain * x[at])
        was_off = at[0] > 64 and abs(step) > 0.5 * abs(gain * level) > 0
        return int(at[0]) + _KEYING_SAMPLES if was_off else 0


def best_offset(tx: np.ndarray, rx: np.ndarray) -> Match:
    """The match at no carrier offset, unless one fits plainly better."""
    best = Match(tx, rx)
    if not best.is_plain():
        # A carrier turns with the rest of TX, but the zero of unsigned counts does not.
        for sent in (centred(tx), tx)[: 1 + has_carrier(tx)]:
            other = Match(tx, rx, strongest_line(centred(rx) * sent.conj()))
            best = other if other.lead_over(best) > 0 else best
    return best
