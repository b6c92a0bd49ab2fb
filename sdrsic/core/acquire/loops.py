"""Surveying a whole recording: where TX is detected, whether it loops, and where the lead-in ends.

A loop is confirmed by a search past the wrap, or by a likelihood ratio test on the N samples there:
N ln(sum |y|^2 / sum |y - g x|^2), with the gain g from before. This use of it is our own.
"""

import logging
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdrsic.core.acquire.ambiguity import search
from sdrsic.core.acquire.delay import at_onset, first_detection, follow, undetected
from sdrsic.core.acquire.match import Alignment
from sdrsic.core.acquire.references import References
from sdrsic.core.acquire.slips import Slip, Spliced, find_slip
from sdrsic.core.acquire.waveform import first_sent, sent_samples
from sdrsic.core.basis import FARTHEST_LAG
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import TINY, phasor, power, scaled
from sdrsic.dsp.samples import Source, Until

_ALL, _T = TUNING.acquisition, TUNING.acquisition.loop
_SHORT, _LONG = _ALL.delay.short_samples, _ALL.delay.long_samples
_HELD_SAMPLES = 1 << 20  # A period up to this long is read once; a longer one stays in its file.
_ROUNDING = 1e-9
_log = logging.getLogger("sdrsic")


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

    tx: Any  # A source, or a tuple of them if one was given.
    alignment: Alignment
    period_samples: int | None
    lead_in_stop: int
    unconfirmed: range
    slip: Slip | None = field(default=None, kw_only=True)  # One that `tx` already makes up for.


def survey(
    tx: Source | References, rx: Source, *, delay_samples: int | None = None,
    latest: int | None = None, reserved_share: float = 0.0, causal: bool = False,
) -> Survey:  # fmt: skip
    """How to cancel `rx`, from a lead-in that ends halfway through TX, and by `latest`.

    If it can be, RX's last `reserved_share` is kept clear of the lead-in and of TX's padding.
    Several references loop if their primary does. A `causal` TX, as a relay's, never loops.
    """
    txs = tx if isinstance(tx, tuple) else (tx,)
    latest = len(rx) if latest is None else min(latest, len(rx))
    half = min(len(rx) // 2, latest)
    for searched, stop in ((0, half), (half, latest)):
        watched = _Watched(rx, 0, stop)
        if found := _detected(txs, watched, delay_samples, causal, searched):
            break
    else:
        found = undetected(txs, watched, delay_samples), False if causal else None
    result = _plan(txs, rx, *found, latest, reserved_share)
    # Where the lead-in ends shows only now, and nothing later may shape the result.
    lead_in = Until(rx, 0, result.lead_in_stop)
    if watched.furthest > len(lead_in) and (
        again := _detected(txs, lead_in, delay_samples, causal)
    ):
        result = _plan(txs, rx, *again, latest, reserved_share)
    _log.debug("surveyed: %s, loop period %s", result.alignment, result.period_samples)
    return result if isinstance(tx, tuple) else replace(result, tx=result.tx[0])


class _Watched(Until):
    furthest = 0  # How far it has been read.

    def __getitem__(self, span: slice) -> np.ndarray:
        self.furthest = max(self.furthest, span.stop)
        return self._source[span]


def _detected(
    txs: References, rx: Source, delay: int | None, causal: bool, searched: int = 0
) -> tuple[Alignment, bool | None] | None:
    """An alignment, and whether TX loops, if that is known already."""
    if found := first_detection(txs, rx, delay, 0, searched, causal):
        return found, False if causal else None
    # One lap of a short loop may be too faint to detect, and a given delay may name a silent lap.
    period = len(txs[0])
    if period and not causal and (period < _LONG or delay is not None):
        restated = None if delay is None else delay % period - period
        looped = tuple(Looped(tx, len(rx) + 2 * period) for tx in txs)
        if found := first_detection(looped, rx, restated, period, searched):
            laps = (found.detected_from - found.delay_samples) // period
            return replace(found, delay_samples=found.delay_samples + laps * period), True
    return None


def _plan(
    txs: References, rx: Source, found: Alignment, loops: bool | None, end: int, reserved: float
) -> Survey:
    tx, may_loop = txs[found.reference], loops is None
    period, delay = len(tx), found.delay_samples
    laps = max(-(-(delay + FARTHEST_LAG) // period), 0)
    length = len(rx) - delay + laps * period + FARTHEST_LAG
    repeated: References = tuple(Looped(each, length) for each in txs)
    looped = repeated[found.reference]
    again = replace(found, delay_samples=delay - laps * period)

    def halfway(start: int, stop: int) -> int:
        middle = (start + min(stop, len(rx))) // 2
        # Stay within RX's first half too, or at least out of the reserve, if that leaves enough.
        limits = (len(rx) // 2, len(rx) - int(reserved * len(rx)))
        least = int(_T.least_lead_in_share * min(middle - start, _LONG))
        return min(middle, end, next((at for at in limits if at - start >= least), middle))

    sent = max(map(sent_samples, txs))
    once_stop = halfway(found.detected_from, delay + sent)
    stop = halfway(found.detected_from, len(rx))
    lead_in, unconfirmed = Until(rx, 0, stop), range(0)
    first = first_sent(tx) or 0
    wrap = delay + period + first
    # RX may show the lap before, the next lap within the lead-in, or only the next lap's start.
    if may_loop and 0 < delay >= found.detected_from - first - _ALL.waveform.rise_samples:
        before = range(max(delay - min(period, _SHORT), 0), delay)
        loops = _goes_on(looped, lead_in, before, again, once_stop)
    if may_loop and not loops and wrap < stop:
        after = range(wrap, min(wrap + _LONG, stop))
        spans = (after[:_SHORT], after, after[: _T.trial_samples[-1]])
        loops = any(_goes_on(looped, lead_in, span, again, once_stop) for span in spans)
    if may_loop and not loops and period < _LONG:
        # After a slip, the lap before or the next is at another delay.
        delays, sides = range(-period, 1), (range(delay)[-_SHORT:], range(wrap, stop)[:_SHORT])
        others = (search(looped, lead_in, side, delays) for side in sides)
        loops = any(each and each.coherence > _T.lap_ratio * found.coherence for each in others)
    if may_loop and not loops and stop < wrap + _T.trial_samples[-1]:
        for count in (count for count in _T.trial_samples if stop < wrap + count <= len(rx)):
            unconfirmed = range(max(wrap, stop), wrap + count)
            if loops := _goes_on(looped, rx, range(wrap, wrap + count), again, once_stop):
                stop = stop if wrap < stop else once_stop
                break
    if not loops:
        unpadded = tuple(_unpadded(each, sent, len(rx), delay, reserved) for each in txs)
        return Survey(unpadded, found, None, once_stop, unconfirmed)
    again = at_onset(looped, Until(rx, 0, stop), again, _SHORT)
    stop, slip = min(stop, halfway(again.detected_from, len(rx))), None
    if period < _LONG:
        # One short lap tells the offset too roughly, and may lie on the shorter side of a slip.
        several = range(again.detected_from, stop)[:_LONG]
        if longer := follow(looped, rx, several, again):
            again = replace(again, carrier_offset_cycles=longer.carrier_offset_cycles)
        lap = range(again.delay_samples - period, again.delay_samples)
        usual = again if longer else search(looped, rx, several, lap) or again
        if slip := find_slip(repeated, period, Until(rx, 0, min(stop, _SHORT)), usual):
            _log.debug("a loop, with %s", slip)
            repeated = tuple(Spliced(Looped(tx, length + 2 * period), slip, period) for tx in txs)
            again = replace(usual, delay_samples=slip.after, detected_from=0)
    again = replace(again, reference=found.reference)
    return Survey(repeated, again, period, stop, unconfirmed, slip=slip)


def _goes_on(tx: Source, rx: Source, span: range, found: Alignment, learnt_until: int) -> bool:
    """Whether TX is in `rx[span]` too: by a search, or by the gain before `learnt_until`.

    A steady carrier, or a few samples, can only be told from silence in the second way.
    """
    learnt = range(max(found.detected_from, learnt_until - _SHORT), learnt_until)
    if min(len(span), len(learnt)) < _T.trial_samples[0]:
        return False
    delay, count = found.delay_samples, len(learnt)
    x = scaled("TX", tx, *(range(s.start - delay, s.stop - delay) for s in (learnt, span)))
    y = scaled("RX", rx, learnt, span)
    if x[count:].std() > _T.lively_spreads * x.std():
        there = follow(tx, rx, span, found)
        if there and there.coherence > _T.lap_ratio * found.coherence:
            return True
    cycles = found.carrier_offset_cycles
    jump = np.exp(2j * np.pi * cycles * (span.start - learnt.start))
    rotation = np.concatenate([phasor(cycles, count), jump * phasor(cycles, len(span))])
    x = (x.conj() if found.conjugated else x) * rotation
    x_mean, y_mean = x[:count].mean(), y[:count].mean()
    if x[:count].std() < _ROUNDING:
        x_mean = y_mean = 0  # A bare carrier is all of RX's DC.
    x, y = x - x_mean, y - y_mean
    gain = np.vdot(x[:count], y[:count]) / (power(x[:count]).sum() + TINY)
    # A silent TX is at zero, or at its mean if it is in unsigned counts.
    silent = min(power(y[count:] + gain * level).sum() for level in (0, x_mean))
    left = power(y[count:] - gain * x[count:]).sum()
    nats = len(span) * np.log((silent + TINY) / (left + TINY))
    _log.debug("TX in RX %s, as a loop would put it: statistic %.0f nats", span, nats)
    return bool(nats > _ALL.match.threshold_nats)


def _unpadded(tx: Source, end: int, rx_samples: int, delay: int, reserved: float) -> Source:
    """`tx` less its zeros from `end` on, if they would be all of the `reserved` share."""
    stop = min(len(tx) + delay, rx_samples)
    length = stop if stop == rx_samples else stop - max(delay, 0)
    return Until(tx, 0, end) if 0 < int(reserved * length) <= stop - end - delay else tx
