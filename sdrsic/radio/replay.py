"""A recording behind the `Radio` protocol."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdrsic.core.acquire import find_delay
from sdrsic.dsp.samples import excerpt, squeezed
from sdrsic.errors import InputError
from sdrsic.radio.base import Block
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.recording.capture import Capture, Recording, Samples
from sdrsic.recording.signal import channels_of, length_of, span_of

_LEAST_BLOCK, _MOST_BLOCK = 256, 1 << 16
_MOST_NOISE_SAMPLES = 1 << 20


class Unpaired(Block):
    """RX from before the recording's TX began or after it ended, with zeros for `tx`."""


class ReplayRadio:
    """Plays all the RX of `recording`, as fast as it is taken.

    `delay_samples` is how far RX lags TX in the recording; left out, it is found by correlation.
    """

    def __init__(self, recording: Recording, delay_samples: int | None = None) -> None:
        self._recording = recording
        gaps = recording.meta.get("gaps") or []
        self._lost_before = {int(gap["sample"]): int(gap.get("lost_samples") or 0) for gap in gaps}
        if delay_samples is None:
            delay_samples = _least_delay(recording)
        self._shift = delay_samples - LAG_SAMPLES
        self._first = max(0, self._shift)
        self._end = min(self.samples, length_of(recording.tx) + delay_samples)
        self._closed = False
        if self.paired_samples < 4 * _LEAST_BLOCK:
            raise InputError(
                f"TX and RX overlap for only {max(0, self.paired_samples)} samples; replaying "
                f"takes {4 * _LEAST_BLOCK} or more. Check the delay, or use a longer recording."
            )

    @property
    def samples(self) -> int:
        return length_of(self._recording.rx)

    @property
    def paired_samples(self) -> int:
        return self._end - self._first

    @property
    def sample_rate_hz(self) -> float | None:
        return self._recording.sample_rate_hz

    @property
    def meta(self) -> dict[str, Any]:
        kept = ("simulated", "full_scale", "settings", "warnings")
        meta = self._recording.meta
        return {"radio": "replay"} | {key: meta[key] for key in kept if key in meta}

    def capture(self, samples: int) -> Capture:
        end = min([self._end, *(gap for gap in self._lost_before if gap > self._first)])
        if not 1 <= samples <= end - self._first:
            raise InputError(f"ask for 1 to {end - self._first} samples: no more are contiguous.")
        block = self._read(self._first, self._first + samples)
        return Capture(
            block.tx, block.rx, self.sample_rate_hz, self.noise(), block.wanted, self.meta
        )

    def noise(self) -> np.ndarray | None:
        noise = self._recording.noise
        return None if noise is None else span_of(noise, 0, _MOST_NOISE_SAMPLES)

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        """From the start each time. A short recording comes in short blocks, to score its end."""
        if send is not None:
            raise InputError("a replay has its own TX, and cannot send; use a radio or the twin.")
        size = min(max(self.paired_samples // 100, _LEAST_BLOCK), _MOST_BLOCK)
        gaps = sorted(gap for gap in self._lost_before if self._first < gap < self._end)
        yield from self._unpaired(0, self._first)
        for start, end in itertools.pairwise([self._first, *gaps, self._end]):
            # The delay is found anew from the first block of each stretch, so that one is long.
            second = start + min(max(size, (end - start) // 2), _MOST_BLOCK)
            edges = itertools.chain([start], range(second, end, size), [end])
            for first, last in itertools.pairwise(edges):
                if self._closed:
                    return
                block = self._read(first, last)
                if first in gaps:
                    block = replace(block, lost_samples=self._lost_before[first], aligned=False)
                yield block
        yield from self._unpaired(self._end, self.samples)

    def close(self) -> None:
        self._closed = True

    def _unpaired(self, start: int, end: int) -> Iterator[Block]:
        for first in range(start, end, _MOST_BLOCK):
            if self._closed:
                return
            block = self._read(first, min(first + _MOST_BLOCK, end))
            yield Unpaired(np.zeros_like(block.tx), block.rx, wanted=block.wanted)

    def _read(self, first: int, last: int) -> Block:
        recording = self._recording
        return Block(
            _stretch(recording.tx, first - self._shift, last - self._shift),
            np.asarray(span_of(recording.rx, first, last), np.complex64),
            wanted=None if recording.wanted is None else _stretch(recording.wanted, first, last),
        )


def _stretch(signal: Samples, first: int, last: int) -> np.ndarray:
    """That span, with silence past the signal's end."""
    return squeezed([excerpt(row, first, last) for row in channels_of(signal)]).astype(np.complex64)


def _least_delay(recording: Recording) -> int:
    """Of the pairs that are heard, so that every path stays causal."""
    delays, failure = [], None
    for tx, rx in itertools.product(channels_of(recording.tx), channels_of(recording.rx)):
        try:
            delays.append(find_delay(tx, rx).delay_samples)
        except InputError as error:
            failure = failure or error
    if failure and not delays:
        raise failure
    return min(delays)
