"""Acquisition in a recording of any length: a serial search for where TX is first detected.

Spans and delays widen until one search detects TX. A longer one verifies a doubtful detection, and
bisection finds its onset. The schedule is our own.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from sdrsic.core.acquire.ambiguity import search
from sdrsic.core.acquire.match import Alignment, Match
from sdrsic.core.acquire.references import References, primary
from sdrsic.core.acquire.waveform import first_change, first_sent, is_chirp, spectral_lines
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.arrays import effective_count, power, scaled
from sdrsic.dsp.samples import Source, Until, require_finite
from sdrsic.errors import InputError

_ALL, _T = TUNING.acquisition, TUNING.acquisition.delay
_SHORT, _LONG, _STRETCH = _T.short_samples, _T.long_samples, _T.stretch_samples


def find_delay(
    tx: Source | References, rx: Source, rx_stop: int | None = None, *,
    delay_samples: int | None = None, causal: bool = False,
) -> Alignment:  # fmt: skip
    """Where and how TX, or the primary of several, is first detected in `rx[:rx_stop]`.

    At a given `delay_samples`, an undetected TX gets its low coherence, not an error. Otherwise
    `causal` allows no negative delay.
    """
    txs = tx if isinstance(tx, tuple) else (tx,)
    rx = Until(rx, 0, len(rx) if rx_stop is None else min(rx_stop, len(rx)))
    found = first_detection(txs, rx, delay_samples, causal=causal)
    return found or undetected(txs, rx, delay_samples)


def first_detection(
    txs: References, rx: Source, delay: int | None, period: int = 0, searched: int = 0,
    causal: bool = False,
) -> Alignment | None:  # fmt: skip
    """`find_delay` without its errors, and without what lies before RX sample `searched`.

    Of a looped TX, one `period` of delays is enough. The references take turns, so that one which
    never reaches RX costs no long search.
    """
    turns = zip_longest(*(_attempts(tx, rx, delay, period, searched, causal) for tx in txs))
    return next(filter(None, map(primary, turns)), None)


def _attempts(
    tx: Source, rx: Source, delay: int | None, period: int, searched: int, causal: bool
) -> Iterator[Alignment | None]:
    """None for each search that fails, and then the detection, if there is one."""
    first = first_sent(tx)
    if first is None:
        return
    # Until it changes, a carrier fits at any delay.
    start = max(max(first, (first_change(tx) or 0) - _SHORT // 4) + (delay or 0), 0)
    stop = len(rx) if delay is None else min(len(rx), delay + len(tx))
    for span, radius in _schedule(rx, start if start < stop else 0, stop, searched):
        if delay is not None:
            delays = _around(delay, _T.given_slack_samples)
        elif period:
            delays = range(-period, 1)
        else:
            latest = span.stop if len(tx) <= 2 * radius else radius
            delays = range(0 if causal else -radius, latest + 1)
        found = search(tx, rx, span, delays, near=delay or 0)
        if found and (found := _verified(tx, rx, found, span, delays)):
            break
        yield None
    else:
        return
    found = at_onset(tx, rx, found, len(span))
    if delay is not None:
        on_time = found.detected_from <= max(found.delay_samples, delay, 0)
        start = max(delay, 0) if on_time else found.detected_from
        found = replace(found, delay_samples=delay, detected_from=start)
    elif causal:
        found = _before_a_slip(tx, rx, found, causal)
        found = replace(found, delay_samples=max(found.delay_samples, 0))
    elif not period:
        found = _from_tx_start(tx, rx, _before_a_slip(tx, rx, found, causal), first)
    yield found


def _around(delay: int, radius: int) -> range:
    return range(delay - radius, delay + radius + 1)


def _schedule(rx: Source, start: int, stop: int, searched: int) -> Iterator[tuple[range, int]]:
    """Spans to search, each with its radius in delay: the cheapest and likeliest first.

    Stretches grow with their distance. Each is tried where it is loudest, and at its end.
    """
    for length in (_SHORT, _LONG):
        if min(start + length, stop) > searched:
            yield range(start, min(start + length, stop)), length
    at, wide_at = searched, 4 * searched
    while at < stop:
        end = min(at + max(_STRETCH, at // 4), stop)
        loud = max(min(_loudest(rx, at, end) - _SHORT // 2, stop - _SHORT), 0)
        # Searching a million delays takes a while, so it is done ever more rarely.
        radius, wide_at = (_T.farthest_samples, 4 * end) if at >= wide_at else (_LONG, wide_at)
        yield range(loud, min(loud + _SHORT, stop)), radius
        yield range(max(end - _LONG, 0), end), _T.farthest_samples if end == stop else _LONG
        at = end
    if stop > max(_SHORT, searched):
        yield range(stop - _SHORT, stop), _LONG


def _loudest(rx: Source, start: int, stop: int, block: int = 1024) -> int:
    best = (0.0, -start)
    for at in range(start, stop - block + 1, _STRETCH):
        values = rx[at : at + min(_STRETCH, stop - at) // block * block]
        require_finite("RX", values, at)
        with np.errstate(over="ignore", invalid="ignore"):
            levels = values.reshape(-1, block).var(axis=1, dtype=complex).real
        best = max(best, (float(levels.max()), -at - block * int(levels.argmax())))
    return -best[1]


def _verified(
    tx: Source, rx: Source, found: Alignment, span: range, delays: range
) -> Alignment | None:
    """`found`, unless it is in doubt and a longer search knows better."""
    start, delay = found.detected_from, found.delay_samples
    longer = range(start, min(start + _LONG, len(rx), delay + len(tx)))
    if longer.stop <= span.stop:
        return found
    sent = scaled("TX", tx, range(start - delay, min(span.stop - delay, len(tx))))
    if spectral_lines(sent) < _ALL.waveform.most_lines or is_chirp(sent):
        # A tone or a sweep fits at many delays and offsets, until it ends or starts again.
        if len(delays) > _SHORT:
            delays = range(delays.start, max(delays.stop, 2 * _LONG))
        near, both = (0 if 0 in delays else delay), range(span.start, span.start + _STRETCH)
        # If it was detected only after a while, TX may have begun just then.
        likely = start if max(delay, span.start) < start < delay + _SHORT else delay
        wider = search(tx, rx, both, delays, near=near, likely=likely) or found
        other = wider.delay_samples
        if abs(other) > abs(delay) and _repeats(tx, longer, other, delay):
            return replace(wider, delay_samples=delay, detected_from=start)
        return wider
    strong = found.coherence > _ALL.match.strong_coherence
    sparse = effective_count(power(sent)) < _ALL.waveform.sparse_samples
    if strong and not (found.carrier_offset_cycles or sparse):
        return found
    if again := follow(tx, rx, longer, found):
        smeared = strong and again.coherence < _T.smeared_ratio * found.coherence
        cycles = (found if smeared else again).carrier_offset_cycles
        return replace(found, carrier_offset_cycles=cycles)
    sure = found.coherence > _T.sure_coherence and span.stop - start >= _SHORT // 2
    return found if sure else None


def _repeats(tx: Source, span: range, *delays: int) -> bool:
    """Whether TX is the same at both `delays`, in as much of RX as `span` holds after both."""
    start = max(span.start, *delays)
    stop = min(start + len(span), len(tx) + min(delays))
    a, b = (scaled("TX", tx, range(start - delay, max(stop, start) - delay)) for delay in delays)
    return len(a) > _T.least_samples and np.allclose(a, b, atol=_T.same_amplitude)


def follow(tx: Source, rx: Source, span: range, found: Alignment) -> Alignment | None:
    """A search of `span` for the path already `found`, as far as two clocks can have moved it."""
    delay, elapsed = found.delay_samples, abs(span.start - found.detected_from) + len(span) / 2
    radius = round(_T.clock_offset_ppm / 1e6 * elapsed)
    return search(tx, rx, span, _around(delay, radius), near=delay, conjugated=found.conjugated)


def at_onset(tx: Source, rx: Source, found: Alignment, length: int) -> Alignment:
    """`found` as it is where it begins, by bisection with searches of that `length`."""
    low = at = max(found.delay_samples, 0)
    high, step = found.detected_from, length // 4
    while low < high:
        delay = found.delay_samples
        start = (first_sent(tx, max(at - delay, 0)) or 0) + delay
        if start >= found.detected_from:  # TX is idle from `at` until then.
            high = at
        elif earlier := follow(tx, rx, range(start, start + length), found):
            if earlier.detected_from <= found.detected_from + step:
                found = replace(earlier, carrier_offset_cycles=found.carrier_offset_cycles)
            if earlier.detected_from > start + step // 4:
                break
            high = at
        elif high - at <= step:
            break
        else:
            low = at
        at = (low + high) // 2 if high - low > step else low
    return found


def _from_tx_start(tx: Source, rx: Source, found: Alignment, first: int) -> Alignment:
    """Of two delays that a repetitive TX fits alike, the one detected as TX starts."""
    start, delay = found.detected_from, found.detected_from - first
    if not found.delay_samples < 0 < delay:
        return found
    delays = _around(delay, _ALL.waveform.rise_samples)
    other = search(tx, rx, range(start, start + _SHORT), delays, near=delay)
    if other is None or bool(other.carrier_offset_cycles) != bool(found.carrier_offset_cycles):
        return found
    return other if other.coherence > _T.other_lap_ratio * found.coherence else found


def _before_a_slip(tx: Source, rx: Source, found: Alignment, causal: bool) -> Alignment:
    """The earlier delay, if `found` begins only because samples were lost."""
    delay, stop = found.delay_samples, found.detected_from
    if stop - max(delay, 0) < 2 * _T.least_samples:
        return found
    span, delays = range(max(stop - _SHORT, 0), stop), _around(delay, _T.slip_samples)
    earlier = search(tx, rx, span, delays, near=delay, conjugated=found.conjugated, causal=causal)
    if earlier is None or earlier.coherence < _T.before_slip_ratio * found.coherence:
        return found
    return at_onset(tx, rx, earlier, _SHORT)


def undetected(txs: References, rx: Source, delay: int | None) -> Alignment:
    """What there is at a given delay where `first_detection` found nothing, or else the error."""
    k = next((k for k, tx in enumerate(txs) if first_sent(tx) is not None), 0)
    tx = txs[k]
    span = range(max(delay or 0, 0), min(len(rx), (delay or 0) + len(tx)))[:_LONG]
    if delay is not None and len(span) < _ALL.ambiguity.least_overlap_samples:
        raise InputError(
            f"at a delay of {delay:,} samples, TX misses the first {len(rx):,} samples of RX. "
            "Correct the delay, or leave it out."
        )
    if first_sent(tx) is None:
        raise InputError(
            f"TX is silent: its {len(tx):,} samples never change. Pass the samples that were sent."
        )
    if first_change(rx) is None:
        raise InputError(
            f"RX is silent: its {len(rx):,} samples never change. Check the cable and the RX gain, "
            "and that this is the received signal."
        )
    if delay is None:
        raise unrelated(
            f"no delay or carrier offset makes TX explain the first {len(rx):,} samples of RX"
        )
    x = scaled("TX", tx, range(span.start - delay, span.stop - delay))
    return Alignment(delay, False, Match(x, scaled("RX", rx, span)).coherence(), 0.0, span.start, k)


def unrelated(evidence: str) -> InputError:
    return InputError(
        f"TX and RX look unrelated: {evidence}. Check that both come from one recording, at one "
        "sample rate. If the interference is merely weak, give the delay."
    )
