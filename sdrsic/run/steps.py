"""Feeds a radio's blocks to a `Canceller`, across gaps."""

import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.core.control.events import Event
from sdrsic.errors import InputError, SdrsicError
from sdrsic.radio.base import Block, Radio
from sdrsic.radio.replay import Unpaired
from sdrsic.radio.tx_queue import TxQueue

LEAD_IN_SAMPLES = 1 << 16

_MOST_LEAD_IN_GAPS = 20
_LEAST_TO_REALIGN = 2048
_GRACE_S = 2.0


@dataclass(frozen=True, eq=False)
class Step:
    """One block, cancelled: `residual` has a sample for each of `block.rx`.

    Its first `warmup_samples` had no TX to be cancelled with, and count in no figure. `busy_s` is
    the canceller's time. `latency_s` runs from the arrival of the block's last sample to its
    residual, where the radio says when that was. `events` are new, and count the run's samples.
    """

    block: Block
    residual: np.ndarray
    warmup_samples: int
    busy_s: float = 0.0
    latency_s: float | None = None
    events: tuple[Event, ...] = ()

    @property
    def samples(self) -> int:
        return _length(self.block)

    @property
    def follows_gap(self) -> bool:
        return _follows_gap(self.block)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When to stop, and after what fraction of the run to stop learning.

    With `by_clock`, a simulation that is slower than real time ends soon after `duration_s`.
    """

    duration_s: float | None = None
    samples: int | None = None
    freeze_after: float | None = None
    by_clock: bool = True

    def __post_init__(self) -> None:
        if self.duration_s is not None and not 0 < self.duration_s < np.inf:
            raise InputError(f"--duration must be above 0 seconds, not {self.duration_s:g}.")
        if self.samples is not None and self.samples < 1:
            raise InputError(f"--samples must be 1 or more, not {self.samples}.")
        if self.freeze_after is not None and not 0 <= self.freeze_after <= 1:
            raise InputError("--freeze-after is a fraction of the run, from 0 to 1.")

    def most_samples(self, sample_rate_hz: float | None) -> float:
        timed = np.ceil((self.duration_s or np.inf) * (sample_rate_hz or np.inf))
        return float(min(self.samples or np.inf, timed))

    def check(self, sample_rate_hz: float | None) -> None:
        if self.duration_s and not sample_rate_hz:
            raise InputError("--duration needs the recording's rate; give --sample-rate.")
        if self.freeze_after is not None and self.duration_s is None and self.samples is None:
            raise InputError("--freeze-after is a fraction of the run, so give --duration too.")


def take_lead_in(radio: Radio, samples: int) -> Block:
    """A stretch with no gap, or the longest that came.

    The radio is stopped again, so that fitting on it costs no samples.
    """
    stretches: list[list[Block]] = []
    with _blocks_of(radio) as blocks:
        for block in blocks:
            if isinstance(block, Unpaired):
                continue
            if not stretches or _follows_gap(block):
                stretches.append([])
            stretches[-1].append(block)
            if _length(*stretches[-1]) >= samples or len(stretches) > _MOST_LEAD_IN_GAPS:
                break
    return cut(_joined(max(stretches, key=lambda blocks: _length(*blocks))), slice(samples))


def run_steps(
    radio: Radio, canceller: Canceller, limits: Limits, send: TxQueue | None = None
) -> Generator[Step, None, None]:
    """Cancel until a limit is reached, the radio or `send` ends, or this is closed."""
    cancelled = lost = 0
    done = clock_s = 0.0
    with _blocks_of(radio, send) as blocks:
        steps = _cancelled(blocks, canceller)
        while done < 1:
            if limits.freeze_after is not None and done >= limits.freeze_after:
                canceller.freeze()
            began_s = time.monotonic()
            if (step := next(steps, None)) is None:
                return
            # Starting the radio does not count, nor does the time that the caller takes.
            clock_s += (time.monotonic() - began_s) * (limits.by_clock and cancelled > 0)
            if limits.samples is not None:
                rest = slice(limits.samples - cancelled)
                step = replace(step, block=cut(step.block, rest), residual=step.residual[..., rest])
            yield step

            cancelled, lost = cancelled + step.samples, lost + step.block.lost_samples
            done = cancelled / limits.samples if limits.samples else 0.0
            if limits.duration_s and radio.sample_rate_hz:
                radio_s = (cancelled + lost) / radio.sample_rate_hz
                clock_share = clock_s / (limits.duration_s + _GRACE_S)
                done = max(done, radio_s / limits.duration_s, clock_share)


def realign(canceller: Canceller, block: Block) -> None:
    """Start a new stream at the delay that `block` shows."""
    if _length(block) >= _LEAST_TO_REALIGN:
        # A block too faint or too quiet to align is best served by the delay that we have.
        with suppress(InputError):
            return canceller.restart(block.tx, block.rx)
    return canceller.restart()


def _cancelled(blocks: Iterator[Block], canceller: Canceller) -> Iterator[Step]:
    """A model that looks ahead holds its last samples back, so they join the next step."""
    held: list[Block] = []
    started, warmup = False, 0
    position = restarted_at = 0
    known: tuple[Event, ...] = ()

    def release(residual: np.ndarray, began_s: float) -> Iterator[Step]:
        nonlocal held, warmup, position, known
        if count := residual.shape[-1]:
            ended_s, block = time.monotonic(), _joined(held)
            rest = replace(cut(block, slice(count, None)), lost_samples=0, aligned=True)
            held = [rest] if _length(rest) else []
            blank, warmup = min(warmup, count), max(warmup - count, 0)
            residual[..., :blank] = 0  # Silence harms a receiver less than a burst of our own TX.
            latency_s = None if block.received_s is None else ended_s - block.received_s
            now, seen = canceller.events, set(map(id, known))  # Channels' events come interleaved.
            new = (event for event in now if id(event) not in seen)
            events = tuple(replace(event, sample=restarted_at + event.sample) for event in new)
            known, position = now, position + count
            yield Step(
                cut(block, slice(count)), residual, blank, ended_s - began_s, latency_s, events
            )

    for block in _then_none(blocks):
        if held and (block is None or isinstance(block, Unpaired) or _follows_gap(block)):
            yield from release(canceller.flush(), time.monotonic())
        if isinstance(block, Unpaired):
            position += _length(block)
            yield Step(block, block.rx, _length(block))
        elif block is not None:
            began_s = time.monotonic()
            if not started or not block.aligned:
                realign(canceller, block)
            elif block.lost_samples:
                canceller.restart()
            if not started or _follows_gap(block):
                warmup, restarted_at = canceller.warmup_samples, position
            held.append(block if started else replace(block, lost_samples=0, aligned=True))
            started = True
            yield from release(canceller.process(block.tx, block.rx), began_s)


def _then_none(blocks: Iterator[Block]) -> Iterator[Block | None]:
    """None marks the end, also ahead of a failure, so that what is held back still comes out."""
    try:
        yield from blocks
    except SdrsicError:
        yield None
        raise
    yield None


def _follows_gap(block: Block) -> bool:
    return block.lost_samples > 0 or not block.aligned


def cut(block: Block, span: slice) -> Block:
    wanted = None if block.wanted is None else block.wanted[..., span]
    return replace(block, tx=block.tx[..., span], rx=block.rx[..., span], wanted=wanted)


def _length(*blocks: Block) -> int:
    return sum(block.rx.shape[-1] for block in blocks)


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    names = ("tx", "rx") if blocks[0].wanted is None else ("tx", "rx", "wanted")
    signals: dict[str, Any] = {
        name: np.hstack([getattr(block, name) for block in blocks]) for name in names
    }
    return replace(blocks[0], received_s=blocks[-1].received_s, **signals)


@contextmanager
def _blocks_of(radio: Radio, send: TxQueue | None = None) -> Iterator[Iterator[Block]]:
    blocks = radio.blocks(send) if send else radio.blocks()  # A user's radio may not take `send`.
    try:
        yield blocks
    finally:
        if isinstance(blocks, Generator):
            blocks.close()  # This is what silences TX, so it cannot wait for the collector.
        if send:
            send.close()
