"""Feeds a radio's blocks to a `Canceller`, across gaps."""

import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError
from sdrsic.radio.base import Block, Radio

LEAD_IN_SAMPLES = 1 << 16

_MOST_LEAD_IN_GAPS = 20
_LEAST_TO_REALIGN = 2048
_GRACE_S = 2.0
_NOTHING = np.zeros(0, np.complex64)


@dataclass(frozen=True, eq=False)
class Step:
    """One block, cancelled. The first `warmup_samples` of `residual` lacked TX history.

    `busy_s` is the canceller's time. `latency_s` runs from the arrival of the block's last sample
    to its residual, where the radio says when that was. `wanted` is the far end's true share of
    `residual`, where the radio knows it.
    """

    block: Block
    residual: np.ndarray
    warmup_samples: int
    follows_gap: bool
    busy_s: float
    latency_s: float | None
    wanted: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Limits:
    """When to stop, and after what fraction of the run to stop learning."""

    duration_s: float | None = None
    samples: int | None = None
    freeze_after: float | None = None

    def __post_init__(self) -> None:
        if self.duration_s is not None and not 0 < self.duration_s < np.inf:
            raise InputError(f"--duration must be above 0 seconds, not {self.duration_s:g}.")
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


def prepare(radio: Radio, canceller: Canceller, samples: int = LEAD_IN_SAMPLES) -> Block:
    """Fit and compile on a lead-in, with the radio stopped again, so that it costs no samples.

    Returns the lead-in's first block, which shows what the radio's blocks carry.
    """
    pieces: list[Block] = []
    gaps = 0
    with _blocks_of(radio) as blocks:
        for block in blocks:
            if pieces and (block.lost_samples or not block.aligned):
                if (gaps := gaps + 1) > _MOST_LEAD_IN_GAPS:
                    break
                pieces.clear()
            pieces.append(block)
            if sum(len(piece.rx) for piece in pieces) >= samples:
                break
    tx = np.concatenate([piece.tx for piece in pieces])[:samples]
    rx = np.concatenate([piece.rx for piece in pieces])[:samples]
    canceller.fit(tx, rx)
    canceller.process(tx, rx)
    _restart(canceller, Block(tx, rx), realign=True)
    return pieces[0]


def cancel_live(radio: Radio, canceller: Canceller, limits: Limits) -> Generator[Step, None, None]:
    """Run a prepared canceller until a limit is reached, the radio ends, or this is closed."""
    cancelled = lost = warmup = 0
    started_s, done = None, 0.0
    wanted, held_back = None, _NOTHING
    with _blocks_of(radio) as blocks:
        for block in blocks:
            began_s = time.monotonic()
            if limits.samples is not None:
                block = _first(block, limits.samples - cancelled)
            gap = started_s is not None and (block.lost_samples > 0 or not block.aligned)
            if gap or started_s is None:
                _restart(canceller, block, realign=not gap or not block.aligned)
                warmup, held_back = canceller.warmup_samples, _NOTHING
            if limits.freeze_after is not None and done >= limits.freeze_after:
                canceller.freeze()
            residual = canceller.process(block.tx, block.rx)
            ended_s = time.monotonic()
            latency_s = None if block.received_s is None else ended_s - block.received_s
            if block.wanted is not None:  # A model that looks ahead holds its last samples back.
                queued = np.concatenate([held_back, block.wanted])
                wanted, held_back = np.split(queued, [len(residual)])
            yield Step(block, residual, warmup, gap, ended_s - began_s, latency_s, wanted)

            warmup = max(0, warmup - len(residual))
            cancelled, lost = cancelled + len(block.rx), lost + block.lost_samples
            started_s = started_s or began_s
            done = cancelled / limits.samples if limits.samples else 0.0
            if limits.duration_s and radio.sample_rate_hz:
                # A simulation that is slower than real time is timed by the clock instead.
                radio_s = (cancelled + lost) / radio.sample_rate_hz
                clock_share = (ended_s - started_s) / (limits.duration_s + _GRACE_S)
                done = max(done, radio_s / limits.duration_s, clock_share)
            if done >= 1:
                return


def _first(block: Block, samples: int) -> Block:
    wanted = None if block.wanted is None else block.wanted[:samples]
    return replace(block, tx=block.tx[:samples], rx=block.rx[:samples], wanted=wanted)


def _restart(canceller: Canceller, block: Block, *, realign: bool) -> None:
    if realign and len(block.rx) >= _LEAST_TO_REALIGN:
        # A block too faint or too quiet to align is best served by the delay that we have.
        with suppress(InputError):
            return canceller.restart(block.tx, block.rx)
    return canceller.restart()


@contextmanager
def _blocks_of(radio: Radio) -> Iterator[Iterator[Block]]:
    blocks = radio.blocks()
    try:
        yield blocks
    finally:
        if isinstance(blocks, Generator):
            blocks.close()  # This is what silences TX, so it cannot wait for the collector.
