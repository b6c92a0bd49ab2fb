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
from sdrsic.core.acquire.waveform import RISE_SAMPLES, has_carrier, sweep_rate

# Pilots and preambles make two unrelated WLAN streams look about half as coherent as this.
LEAST_COHERENCE = 0.025
# TX is most of RX, so no one else can have made the match.
STRONG_COHERENCE = 0.5
# In nats: a million delays times every offset is 25, and the rest keeps false alarms rare.
SURPRISE = 34.0
# A twentieth of a turn over a lead-in. Any gain tracker follows less.
_LEAST_OFFSET_CYCLES = 2e-6
# It takes more sweeps than this to tell a carrier offset from a delay.
FEW_SWEEPS = 2
# Enough pieces that a jump spoils few, and enough cells and samples in each for an F-test.
_PIECES, _CELLS, _LEAST_PIECE_SAMPLES = 16, 8, 64
_KEYING_SAMPLES = 128  # What changes more slowly than this counts as a steady carrier.
_ON_AIR_LEVEL = 0.05  # 13 dB under TX's usual level: below a modulation's dips, above its idling.
_MOST_SHARE = 1 - 1e-5  # Single precision tells no better fits apart.
_HALFWAY = 0.5  # Between there and not there: for a line, a fit, or a step in DC.
_SHAPE_MARGIN = 0.004  # The lead that a channel's shape alone can give, as a part of the whole.

# Patchiness. A preamble's cells correlate above the first figure. The others belong to the same
# TX if they correlate above the second, or keep the third of the preamble's gain.
_PREAMBLE_FIT, _FAIR_FIT, _KEPT_GAIN = 0.85, 0.5, 0.4
_DROWNED_LEVEL = 2  # Times the usual level: someone else is louder than TX in that cell.

# Surprise. Bounds that keep a noiseless match finite, and a single tone audible.
_LEAST_SPREAD, _LEAST_INDEPENDENCE = 1e-9, 0.08
# A plain match explains 86 %, and no cell leaves more than so many medians, rounding aside.
_PLAIN_NATS, _EVEN_MEDIANS, _ROUNDING = 2, 16, 1e-4

# Carrier offset. It takes this many cells to measure turns at the second lag, and at the third.
_TURN_LAGS, _SOME_CELLS, _MANY_CELLS = (1, 4, 16), 32, 64
_SAFE_RADIANS = 1  # Larger turns may have wrapped.
_SWEEP_DOUBT_SAMPLES = 1.5  # A sweep's delay may be this far off, which looks like an offset.
# In turns over the match: an error that is not worth an FFT, and the error of a spectral line.
_FINE_TURNS, _LINE_TURNS = 0.005, 0.02
_STEADY_LINE = 0.9  # Of what the cells hold one by one. A jump in phase leaves the line less.
# So many doubts make two measures of an offset differ, and make an offset real.
_DIFFERING_DOUBTS, _REAL_DOUBTS = 4, 5

# Onset. TX is absent if this much of its echo is missing, unless its cells fit this well anyway.
_MISSING_SHARE, _FITTING_SHARE = 0.6, 0.8
_DC_SAMPLES = 64  # Enough for a mean, and within the keying's reach.


@dataclass(frozen=True)
class Alignment:
    """From `detected_from` on, rx[n] follows tx[n - delay_samples] or its conjugate, times
    exp(2j pi carrier_offset_cycles n). That path explains `coherence` of a typical stretch."""

    delay_samples: int
    conjugated: bool
    coherence: float
    carrier_offset_cycles: float = 0.0
    detected_from: int = 0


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
        level = power(self._x[: len(tx) // 8 * 8]).reshape(-1, 8) @ np.ones(8)
        on_air = level * level.sum() >= _ON_AIR_LEVEL * (level @ level)
        self.on_air = np.flatnonzero(np.repeat(on_air, 8))
        x, y = self._x[self.on_air], self._y[self.on_air]
        pieces = min(max(len(x) // _LEAST_PIECE_SAMPLES, 1), _PIECES)
        self._edges = np.arange(pieces * _CELLS + 1) * len(x) // (pieces * _CELLS)
        self._cross, self._sent, self._heard = (
            np.add.reduceat(v, self._edges[:-1]).reshape(pieces, _CELLS) + np.array([TINY])
            for v in (y * x.conj(), power(x), power(y))
        )
        cross, sent, heard = (v.sum(axis=1) for v in (self._cross, self._sent, self._heard))
        # The log-likelihood a sample, with a gain for each piece, and for each cell.
        shares = power(cross) / (sent * heard), power(self._cross) / (self._sent * self._heard)
        self._depths = [-float(np.log(1 - share.clip(0, _MOST_SHARE)).mean()) for share in shares]
        self._shares = shares[1].ravel()
        # Each cell's correlation, along the phase that the rest of its piece gives.
        others = np.exp(-1j * np.angle(cross[:, None] - self._cross))
        self._along = (self._cross * others).real / np.sqrt(self._sent * self._heard)

    def lead_over(
        self, other: "Match", margin: float = _SHAPE_MARGIN, by_cells: bool = False
    ) -> float:
        """In nats; 0 if within chance and the `margin`."""
        own, its = (np.mean(m._depths[by_cells:]) * len(m.on_air) for m in (self, other))
        return float(own - its) if abs(own - its) > margin * min(own, its) + SURPRISE / 2 else 0

    def coherence(self) -> float:
        """The share of a typical cell that TX explains."""
        return float(np.clip(self._typical(self._along, 0.5), 0, 1) ** 2)

    def is_patchy(self, quantile: float) -> bool:
        """Whether some cells fit very well, as preambles do, but that share lacks their gain."""
        gains, best = self._along * np.sqrt(self._heard / self._sent), self._along > _PREAMBLE_FIT
        if not best.any() or self._typical(self._along, quantile) > _FAIR_FIT:
            return False
        return self._typical(gains, quantile) < _KEPT_GAIN * median(gains[best])

    def _typical(self, values: np.ndarray, quantile: float) -> float:
        """A quantile over the cells, in which those that someone else drowns have less say."""
        loudness, order = self._heard.ravel() / np.diff(self._edges), np.argsort(values.ravel())
        usual = median(loudness[np.argsort(self._along.ravel())[-len(order) // 4 :]])
        say = np.cumsum(np.minimum(_DROWNED_LEVEL * usual / loudness[order], 1))
        return float(values.flat[order[np.searchsorted(say, quantile * say[-1])]])

    def surprise(self) -> float:
        """Minus the log of the chance that unrelated signals agree so well: an F-test a piece."""
        in_cells = power(self._cross) / self._sent
        agreed = power(self._cross.sum(axis=1)) / self._sent.sum(axis=1)
        spread = np.maximum(in_cells.sum(axis=1) - agreed, _LEAST_SPREAD * in_cells.sum(axis=1))
        # Cells are independent if TX has as many spectral lines, or if what is left of RX differs
        # less between cells than within them.
        lines = power(np.fft.fft(self._x[: 1 << len(self._x).bit_length() - 1])).astype(float)
        count = lines.sum() ** 2 / (lines @ lines + TINY)
        rough = median((self._heard - in_cells).sum(axis=1) / spread) / 2
        free = (_CELLS - 1) * min(max(count / in_cells.size, rough, _LEAST_INDEPENDENCE), 1)
        mean = max(free * np.log1p(agreed / spread).mean(), 1)
        return float(len(spread) * (mean - 1 - np.log(mean)))

    def is_plain(self) -> bool:
        """Whether TX explains nearly all, and evenly, so that no other delay can do better."""
        left = self._heard - power(self._cross) / self._sent
        most = _EVEN_MEDIANS * median(left) + _ROUNDING * self._heard.mean()
        return self._depths[0] > _PLAIN_NATS and left.max() < most

    def refined_cycles(self) -> float:
        """The carrier offset, or 0.0 unless one is plainly needed.

        The spectral line is the finer measure, but a jump in phase moves it. The median turn from
        cell to cell is proof against that, but within one sweep a delay looks just the same.
        """
        cross, products = self._cross.ravel(), self._y * self._x.conj()
        times = np.add.reduceat(self.on_air, self._edges[:-1]) / np.diff(self._edges)
        extra, doubt = 0.0, np.inf
        for lag in _TURN_LAGS[: 1 + (len(cross) >= _SOME_CELLS) + (len(cross) >= _MANY_CELLS)]:
            apart = 2 * np.pi * (times[lag:] - times[:-lag])
            turns = np.angle(cross[lag:] * cross[:-lag].conj() * np.exp(-1j * extra * apart))
            middle = median(turns / apart)
            error = 2 * median(np.abs(turns / apart - middle)) / np.sqrt(len(turns))
            if error < doubt and (lag == 1 or median(np.abs(turns)) < _SAFE_RADIANS):
                extra, doubt = extra + middle, error
        count, rate = len(products), sweep_rate(self._x)
        doubt = max(doubt, _SWEEP_DOUBT_SAMPLES * rate)
        imprecise = len(cross) >= _MANY_CELLS and max(doubt, abs(extra)) * count > _FINE_TURNS
        if imprecise and not 0 < rate * count < FEW_SWEEPS:
            line = strongest_line(products)
            at_line, at_extra = (abs(np.vdot(turning(f, count), products)) for f in (line, extra))
            steady = at_line > _STEADY_LINE * np.abs(cross).sum()
            agreed = abs(line - extra) < _DIFFERING_DOUBTS * doubt
            if steady and (agreed or at_extra < _HALFWAY * at_line):
                extra, doubt = line, min(doubt, _LINE_TURNS / count)
        cycles = float(self.cycles + extra + 0.5) % 1 - 0.5
        return cycles if abs(cycles) > max(_REAL_DOUBTS * doubt, _LEAST_OFFSET_CYCLES) else 0.0

    def onset(self) -> int:
        """The samples at the start in which TX is on the air but plainly not in RX."""
        # The gain comes from the end of the first piece that fits half as well as the best do.
        along = self._along.mean(axis=1)
        piece = int((along >= _HALFWAY * np.sort(along)[-1 - len(along) // 8]).argmax())
        gain = self._cross[piece, _CELLS // 2 :].sum() / self._sent[piece, _CELLS // 2 :].sum()
        at = self.on_air[: self._edges[(piece + 1) * _CELLS] - 1]
        echo, y = gain * self._x[at], self._y[at]
        without, with_echo = power(y), power(y - echo)
        count = int(np.cumsum(without - with_echo).argmin()) + 1
        echo, y = echo[:count], y[:count]
        missing = power(echo).sum() - abs(np.vdot(echo, y))
        noise = power(echo) @ np.minimum(without, with_echo)[:count]
        # The bar is high, since noise may be oversampled several times.
        least = max(_MISSING_SHARE * power(echo).sum(), np.sqrt(SURPRISE * noise))
        plain = count > RISE_SAMPLES and missing > least
        # Packets before this one may be there too, only with another phase.
        cells = int(np.searchsorted(self._edges, count, "right")) - 1
        if plain and not (cells and self._shares[:cells].mean() > _FITTING_SHARE):
            level = power(self._x[self.on_air[count:]])
            return int(self.on_air[count + (level > _ON_AIR_LEVEL * level.mean()).argmax()])
        # Before any keying, a carrier shows only in whether RX's DC is what it will be.
        x, y, level = self._whole
        step = np.mean(y[:_DC_SAMPLES] - gain * x[:_DC_SAMPLES]) - np.mean(y[at] - gain * x[at])
        was_off = at[0] > _DC_SAMPLES and abs(step) > _HALFWAY * abs(gain * level) > 0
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
