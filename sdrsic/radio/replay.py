"""A recording behind the `Radio` protocol."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdrsic.core.acquire import find_delay
from sdrsic.dsp.samples import excerpt
from sdrsic.errors import InputError
from sdrsic.radio.base import Block
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.recording.capture import Capture, Recording, Samples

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
            delay_samples = find_delay(recording.tx, recording.rx).delay_samples
        self._shift = delay_samples - LAG_SAMPLES
        self._first = max(0, self._shift)
        self._end = min(len(recording.rx), len(recording.tx) + delay_samples)
        self._closed = False
        if self.paired_samples < 4 * _LEAST_BLOCK:
            raise InputError(
                f"TX and RX overlap for only {max(0, self.paired_samples)} samples; replaying "
                f"takes {4 * _LEAST_BLOCK} or more. Check the delay, or use a longer recording."
            )

    @property
    def samples(self) -> int:
        return len(self._recording.rx)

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
        return None if noise is None else noise[0:_MOST_NOISE_SAMPLES]

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        """From the start each time. A short recording comes in short blocks, to score its end."""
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
        known = self._recording.wanted
        for first in range(start, end, _MOST_BLOCK):
            if self._closed:
                return
            last = min(first + _MOST_BLOCK, end)
            rx = np.asarray(self._recording.rx[first:last], np.complex64)
            wanted = None if known is None else _stretch(known, first, last)
            yield Unpaired(np.zeros_like(rx), rx, wanted=wanted)

    def _read(self, first: int, last: int) -> Block:
        recording = self._recording
        return Block(
            _stretch(recording.tx, first - self._shift, last - self._shift),
            np.asarray(recording.rx[first:last], np.complex64),
            wanted=None if recording.wanted is None else _stretch(recording.wanted, first, last),
        )


def _stretch(signal: Samples, first: int, last: int) -> np.ndarray:
    """That span, with silence past the signal's end."""
    return excerpt(signal, first, last).astype(np.complex64)
