"""Surveying a whole recording: where TX is heard, whether it loops, and where the lead-in ends."""

from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.acquire.arrays import TINY, power, scaled, turning
from sdrsic.core.acquire.delay import (
    LONG_LOOK,
    SHORT_LOOK,
    first_detection,
    follow,
    from_its_start,
    unheard,
)
from sdrsic.core.acquire.match import SURPRISE, Alignment
from sdrsic.core.acquire.waveform import RISE_SAMPLES, first_sent, sent_samples
from sdrsic.core.basis import FARTHEST_LAG
from sdrsic.core.samples import Source, Until, require_finite

# RX passes uncancelled until a wrap is confirmed, so the fewest samples are tried first.
_GLANCES = (16, 32, 64, 128, 256)
_HELD_SAMPLES = 1 << 20  # A period up to this long is read once; a longer one stays in its file.
# A look needs a TX that varies this much, against its spread overall; less is a steady carrier.
_LIVELY = 0.1
# Another lap keeps this much of the coherence, even if it is short or the channel has moved.
_LAP_COHERENCE = 0.25
_SCORED_PARTS = 10  # The published score is over the last tenth.
_STEADY = 1e-9  # Of the peak: a spread that is rounding alone.


class Looped:
    """One period of a cyclic transmission, repeated up to `length` samples."""

    def __init__(self, period: Source, length: int) -> None:
        self._period = period[0 : len(period)] if len(period) <= _HELD_SAMPLES else period
        self._length = length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop, _ = span.indices(self._length)
        count, first = max(stop - start, 0), start % len(self._period)
        head = self._period[first : min(first + count, len(self._period))]
        if len(head) == count:
            return head
        lap = self._period[0 : min(count - len(head), len(self._period))]
        return np.concatenate([head, np.tile(lap, -((len(head) - count) // len(lap)))])[:count]


@dataclass(frozen=True)
class Survey:
    """`tx` is what to feed the canceller, and `alignment` is stated against it.

    Only whether TX goes round may rest on RX past `lead_in_stop`. If it was seen to, that was in
    the lead-in or in `unconfirmed`, the samples after a late wrap, where RX must pass unchanged.
    """

    tx: Source
    alignment: Alignment
    period_samples: int | None
    lead_in_stop: int
    unconfirmed: range


def survey(
    tx: Source, rx: Source, *, delay_samples: int | None = None, latest: int | None = None
) -> Survey:
    """How to cancel `rx`, from a lead-in that ends halfway through TX, and by `latest`."""
    latest = len(rx) if latest is None else min(latest, len(rx))
    half = min(len(rx) // 2, latest)
    for searched, stop in ((0, half), (half, latest)):
        heard = _Watched(rx, stop)
        if found := _first_heard(tx, heard, delay_samples, searched):
            break
    else:
        found = unheard(tx, heard, delay_samples), False
    result = _plan(tx, rx, *found, latest)
    if heard.furthest > result.lead_in_stop:
        # Where the lead-in ends shows only now, and nothing later may shape the result.
        stop = result.lead_in_stop
        if again := _first_heard(tx, Until(rx, 0, stop), delay_samples):
            result = _plan(tx, rx, *again, latest)
    return result


class _Watched:
    """`source[:stop]`, and how far it has been read."""

    def __init__(self, source: Source, stop: int) -> None:
        self._source, self._stop, self.furthest = source, stop, 0

    def __len__(self) -> int:
        return self._stop

    def __getitem__(self, span: slice) -> np.ndarray:
        self.furthest = max(self.furthest, span.stop)
        return self._source[span]


def _first_heard(
    tx: Source, rx: Source, delay: int | None, searched: int = 0
) -> tuple[Alignment, bool] | None:
    """An alignment, and whether it took a repeated TX to find it."""
    if found := first_detection(tx, rx, delay, 0, searched):
        return found, False
    # One lap of a short loop may be too faint to hear, and a given delay may name a silent lap.
    period = len(tx)
    if period and (period < LONG_LOOK or delay is not None):
        restated = None if delay is None else delay % period - period
        if found := first_detection(
            Looped(tx, len(rx) + 2 * period), rx, restated, period, searched
        ):
            laps = (found.detected_from - found.delay_samples) // period
            return replace(found, delay_samples=found.delay_samples + laps * period), True
    return None


def _plan(tx: Source, rx: Source, found: Alignment, loops: bool, latest: int) -> Survey:
    period, delay = len(tx), found.delay_samples
    laps = max(-(-(delay + FARTHEST_LAG) // period), 0)
    looped = Looped(tx, len(rx) - delay + laps * period + FARTHEST_LAG)
    again = replace(found, delay_samples=delay - laps * period)

    def halfway(start: int, stop: int) -> int:
        middle = (start + min(stop, len(rx))) // 2
        # Stay within the first half of RX too, or at least out of the tenth that is scored, if that
        # leaves enough.
        limits = (len(rx) // 2, len(rx) - len(rx) // _SCORED_PARTS)
        roomy = (limit for limit in limits if limit - start >= min(middle - start, LONG_LOOK) // 4)
        return min(middle, latest, next(roomy, middle))

    once_stop = halfway(found.detected_from, delay + sent_samples(tx))
    stop = halfway(found.detected_from, len(rx))
    lead_in, unconfirmed = Until(rx, 0, stop), range(0)
    first = first_sent(tx) or 0
    wrap = delay + period + first
    # RX may show the lap before, the next lap within the lead-in, or only the next lap's start.
    if not loops and 0 < delay >= found.detected_from - first - RISE_SAMPLES:
        before = range(max(delay - min(period, SHORT_LOOK), 0), delay)
        loops = _goes_on(looped, lead_in, before, again, once_stop)
    if not loops and wrap < stop:
        after = range(wrap, min(wrap + LONG_LOOK, stop))
        spans = (after[:SHORT_LOOK], after, after[: _GLANCES[-1]])
        loops = any(_goes_on(looped, lead_in, span, again, once_stop) for span in spans)
    if not loops and stop < wrap + _GLANCES[-1]:
        for count in (count for count in _GLANCES if stop < wrap + count <= len(rx)):
            unconfirmed = range(max(wrap, stop), wrap + count)
            if loops := _goes_on(looped, rx, range(wrap, wrap + count), again, once_stop):
                stop = stop if wrap < stop else once_stop
                break
    if not loops:
        return Survey(_unpadded(tx, len(rx), delay), found, None, once_stop, unconfirmed)
    again = from_its_start(looped, Until(rx, 0, stop), again, SHORT_LOOK)
    stop = min(stop, halfway(again.detected_from, len(rx)))
    # One short lap tells the offset too roughly.
    several = range(again.detected_from, stop)[:LONG_LOOK]
    if period < LONG_LOOK and (laps_heard := follow(looped, rx, several, again)):
        again = replace(again, carrier_offset_cycles=laps_heard.carrier_offset_cycles)
    return Survey(looped, again, period, stop, unconfirmed)


def _goes_on(tx: Source, rx: Source, span: range, found: Alignment, learnt_until: int) -> bool:
    """Whether TX is in `rx[span]` too: by a look, or as the gain before `learnt_until` foretells.

    A steady carrier, or a few samples, can only be told from silence in the second way.
    """
    learnt = range(max(found.detected_from, learnt_until - SHORT_LOOK), learnt_until)
    if min(len(span), len(learnt)) < _GLANCES[0]:
        return False
    delay, count = found.delay_samples, len(learnt)
    x = _joined("TX", tx, learnt, span, delay)
    y = _joined("RX", rx, learnt, span, 0)
    if x[count:].std() > _LIVELY * x.std():
        heard = follow(tx, rx, span, found)
        if heard and heard.coherence > _LAP_COHERENCE * found.coherence:
            return True
    cycles = found.carrier_offset_cycles
    jump = np.exp(2j * np.pi * cycles * (span.start - learnt.start))
    turn = np.concatenate([turning(cycles, count), jump * turning(cycles, len(span))])
    x = (x.conj() if found.conjugated else x) * turn
    x_mean, y_mean = x[:count].mean(), y[:count].mean()
    if x[:count].std() < _STEADY:
        x_mean = y_mean = 0  # A bare carrier is all of RX's DC.
    x, y = x - x_mean, y - y_mean
    gain = np.vdot(x[:count], y[:count]) / (power(x[:count]).sum() + TINY)
    # A silent TX is at zero, or at its mean if it is in unsigned counts.
    silent = min(power(y[count:] + gain * level).sum() for level in (0, x_mean))
    left = power(y[count:] - gain * x[count:]).sum()
    return bool(len(span) * np.log((silent + TINY) / (left + TINY)) > SURPRISE)


def _joined(name: str, source: Source, first: range, second: range, delay: int) -> np.ndarray:
    """Both spans of `source` at that delay, on one scale."""
    parts = [source[span.start - delay : span.stop - delay] for span in (first, second)]
    for span, part in zip((first, second), parts, strict=True):
        require_finite(name, part, span.start - delay)
    return scaled(name, np.concatenate(parts), 0, len(first) + len(second))


def _unpadded(tx: Source, rx_samples: int, delay: int) -> Source:
    """`tx` less its trailing zeros, if they would be all of the last tenth, which is scored."""
    end, stop = sent_samples(tx), min(len(tx) + delay, rx_samples)
    length = stop if stop == rx_samples else stop - max(delay, 0)
    return Until(tx, 0, end) if end + delay <= stop - length // _SCORED_PARTS else tx
