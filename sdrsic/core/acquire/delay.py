"""Searching a recording of any length for where TX is first heard."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdrsic.core.acquire.candidates import fft_size as fft_size
from sdrsic.core.acquire.match import LEAST_COHERENCE as LEAST_COHERENCE
from sdrsic.core.acquire.match import Alignment as Alignment
from sdrsic.core.acquire.match import Match, power
from sdrsic.core.acquire.window import look, scaled
from sdrsic.core.samples import Source, Until, require_finite
from sdrsic.errors import InputError

LEAST_SAMPLES = 256
LONGEST_SEARCH = 1 << 20
SHORT_LOOK, LONG_LOOK = 1 << 13, 1 << 15
_STRETCH = 1 << 17
_CLOCK_OFFSET = 1e-4
# A delay that the user gives may lie this far from the strongest path.
_GIVEN_SLACK = 8


def find_delay(
    tx: Source, rx: Source, rx_stop: int | None = None, *, delay_samples: int | None = None
) -> Alignment:
    """Where and how TX is first heard in `rx[:rx_stop]`.

    At a given `delay_samples`, a TX that is not heard gets its low coherence, not an error.
    """
    rx = Until(rx, 0, len(rx) if rx_stop is None else min(rx_stop, len(rx)))
    return search(tx, rx, delay_samples) or unheard(tx, rx, delay_samples)


def search(tx: Source, rx: Source, delay: int | None, period: int = 0) -> Alignment | None:
    """`find_delay` without its errors. Of a looped TX, one `period` of delays is enough."""
    first = first_sent(tx, 0)
    if first is None:
        return None
    start, stop = max(first + (delay or 0), 0), len(rx)
    if delay is not None:
        stop = min(stop, delay + len(tx))
    for span, reach in _probes(rx, start if start < stop else 0, stop):
        if delay is not None:
            delays = range(delay - _GIVEN_SLACK, delay + _GIVEN_SLACK + 1)
        elif period:
            delays = range(-period, 1)
        elif len(tx) <= 2 * reach:
            delays = range(-len(tx), span.stop)
        else:
            delays = range(-reach, reach + 1)
        found = look(tx, rx, span, delays, near=delay or 0)
        if found and (found := _confirmed(tx, rx, found, span, delays, delay or 0)):
            found = from_its_start(tx, rx, found, len(span))
            if delay is None:
                return _before_a_slip(tx, rx, found)
            on_time = found.heard_from <= max(found.delay_samples, delay, 0)
            heard_from = max(delay, 0) if on_time else found.heard_from
            return replace(found, delay_samples=delay, heard_from=heard_from)
    return None


def _probes(rx: Source, start: int, stop: int) -> Iterator[tuple[range, int]]:
    """Spans to look at, each with how far to search there: the cheapest and likeliest first.

    Stretches grow with their distance. Each is tried where it is loudest, and at its end.
    """
    yield range(start, min(start + SHORT_LOOK, stop)), SHORT_LOOK
    yield range(start, min(start + LONG_LOOK, stop)), LONG_LOOK
    at, wide_at = 0, 0
    while at < stop:
        end = min(at + max(_STRETCH, at // 4), stop)
        loud = max(min(_loudest(rx, at, end) - SHORT_LOOK // 2, stop - SHORT_LOOK), 0)
        # Searching a million delays takes a while, so it is done ever more rarely.
        wide = at >= wide_at or end == stop
        wide_at = 4 * end if wide else wide_at
        yield range(loud, min(loud + SHORT_LOOK, stop)), LONGEST_SEARCH if wide else LONG_LOOK
        if end > LONG_LOOK:
            yield range(end - LONG_LOOK, end), LONGEST_SEARCH if end == stop else LONG_LOOK
        at = end
    if stop > SHORT_LOOK:
        yield range(stop - SHORT_LOOK, stop), LONG_LOOK


def _loudest(rx: Source, start: int, stop: int, block: int = 1024) -> int:
    best = (0.0, -start)
    for at in range(start, stop - block + 1, _STRETCH):
        values = rx[at : at + min(_STRETCH, stop - at) // block * block]
        require_finite("RX", values, at)
        with np.errstate(over="ignore", invalid="ignore"):
            levels = values.reshape(-1, block).var(axis=1, dtype=complex).real
        best = max(best, (float(levels.max()), -at - block * int(levels.argmax())))
    return -best[1]


def _confirmed(
    tx: Source, rx: Source, found: Alignment, span: range, delays: range, near: int
) -> Alignment | None:
    """`found`, unless it is in doubt and a longer look knows better."""
    start, delay = found.heard_from, found.delay_samples
    longer = range(start, min(start + LONG_LOOK, len(rx), delay + len(tx)))
    if longer.stop <= span.stop:
        return found
    if _is_narrow(scaled("TX", tx, start - delay, min(span.stop - delay, len(tx)))):
        # A tone or a sweep fits at many delays and offsets, until it ends or starts again.
        longer = range(span.start, min(span.start + _STRETCH, len(rx)))
        return look(tx, rx, longer, delays, near=near) or found
    if found.coherence > 0.5 and not found.carrier_offset_cycles:
        return found
    again = follow(tx, rx, longer, found)
    if again is None:
        return found if found.coherence > 0.25 and span.stop - start >= SHORT_LOOK // 2 else None
    return replace(found, carrier_offset_cycles=again.carrier_offset_cycles)


def _is_narrow(tx: np.ndarray, block: int = 64) -> bool:
    """Whether `tx` is a single tone nearly all the time."""
    rows = tx[: len(tx) // block * block].reshape(-1, block)
    likeness = np.abs((rows[:, 4:] * rows[:, :-4].conj()).sum(axis=1)).sum()
    return bool(likeness > 0.97 * power(rows[:, 4:]).sum())


def follow(tx: Source, rx: Source, span: range, found: Alignment) -> Alignment | None:
    """A look at `span` for the path already `found`, as far as two clocks can have moved it."""
    delay = found.delay_samples
    reach = 1 + int(_CLOCK_OFFSET * (abs(span.start - found.heard_from) + len(span)))
    delays = range(delay - reach, delay + reach + 1)
    return look(tx, rx, span, delays, near=delay, conjugated=found.conjugated)


def from_its_start(tx: Source, rx: Source, found: Alignment, length: int) -> Alignment:
    """`found` as it is where it begins, by bisection with looks of that `length`."""
    low = at = max(found.delay_samples, 0)
    high = found.heard_from
    while low < high:
        delay = found.delay_samples
        start = (first_sent(tx, max(at - delay, 0)) or 0) + delay
        if start >= found.heard_from:
            earlier = None
            high = at
        elif earlier := follow(tx, rx, range(start, start + length), found):
            if earlier.heard_from <= found.heard_from + length // 4:
                cycles = found.carrier_offset_cycles if earlier.carrier_offset_cycles else 0.0
                found = replace(
                    earlier, carrier_offset_cycles=cycles or found.carrier_offset_cycles
                )
            if earlier.heard_from > start + length // 16:
                break
            high = at
        elif high - at <= length // 4:
            break
        else:
            low = at
        if at == low and high - low <= length // 4:
            break
        at = (low + high) // 2 if high - low > length // 4 else low
    return found


def _before_a_slip(tx: Source, rx: Source, found: Alignment) -> Alignment:
    """The earlier delay, if `found` begins only because samples were lost."""
    delay, stop = found.delay_samples, found.heard_from
    if stop - max(delay, 0) < 2 * LEAST_SAMPLES:
        return found
    span, delays = range(max(stop - SHORT_LOOK, 0), stop), range(delay - 8192, delay + 8193)
    earlier = look(tx, rx, span, delays, near=delay, conjugated=found.conjugated)
    if earlier is None or earlier.coherence < 0.5 * found.coherence:
        return found
    return from_its_start(tx, rx, earlier, SHORT_LOOK)


def first_sent(tx: Source, start: int) -> int | None:
    """The first sample from `start` on that is not zero."""
    while start < len(tx):
        values = tx[start : min(start + LONG_LOOK, len(tx))] != 0
        if values.any():
            return start + int(values.argmax())
        start += LONG_LOOK
    return None


def unheard(tx: Source, rx: Source, delay: int | None) -> Alignment:
    """What there is at a given delay where `search` found nothing, or else the error."""
    start = max(delay or 0, 0)
    stop = min(len(rx), (delay or 0) + len(tx), start + LONG_LOOK)
    if delay is not None and stop - start < 16:
        raise InputError(
            f"at a delay of {delay:,} samples, TX misses the first {len(rx):,} samples of RX. "
            "Correct the delay, or leave it out."
        )
    if first_sent(tx, 0) is None:
        raise _silent("TX", len(tx))
    if all(
        (rx[at : min(at + _STRETCH, len(rx))] == rx[0:1]).all()
        for at in range(0, len(rx), _STRETCH)
    ):
        raise _silent("RX", len(rx))
    if delay is None:
        raise unrelated(
            f"no delay or carrier offset makes TX explain the first {len(rx):,} samples of RX"
        )
    match = Match(scaled("TX", tx, start - delay, stop - delay), scaled("RX", rx, start, stop))
    return Alignment(delay, False, match.coherence(), 0.0, start)


def unrelated(evidence: str) -> InputError:
    return InputError(
        f"TX and RX look unrelated: {evidence}. Check that both come from one recording, at one "
        "sample rate. If the interference is merely weak, give the delay."
    )


def require_signal(tx: np.ndarray, rx: np.ndarray) -> None:
    for name, values in (("TX", tx), ("RX", rx)):
        if not (values != values[:1]).any():
            raise _silent(name, len(values))


def _silent(name: str, count: int) -> InputError:
    fix = {
        "TX": "Pass the samples that were sent.",
        "RX": "Check the cable and the RX gain, and that this is the received signal.",
    }
    return InputError(f"{name} is silent: its {count:,} samples never change. {fix[name]}")
