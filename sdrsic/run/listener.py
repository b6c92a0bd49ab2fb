"""The process that decodes a live residual. `packets.py` starts it, and is its only peer.

In come blocks: `BLOCK_HEADER`, then cf32 of the residual and of each TX in turn. Out go reports: a
line of JSON, then that many `pcap_bytes`. The first is empty, and says that the receiver is ready.
"""

import io
import json
import logging
import os
import struct
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from sdrsic.wlan import Frame, iter_frames, phy, traffic
from sdrsic.wlan.ownership import OwnFrames
from sdrsic.wlan.pcap import PcapWriter
from sdrsic.wlan.width import find_oversampling, likely_oversamplings

# Where the block starts in the radio's time, its samples, and how many TX it has: 0 if unknown.
BLOCK_HEADER = struct.Struct("<qqq")

_PASS_S = 0.05  # Long against a frame, so that few samples are searched twice.
_LONGEST_FRAME_SAMPLES = phy.RATES[6].frame_samples(phy.MAX_OCTETS)
_MOST_DELAY_SAMPLES = 1 << 16  # By which RX may lag TX in a block. A radio's lag is 256.

Heard = tuple[Frame, bool]  # A frame, and whether it is ours.


class Listener:
    """Finds each frame once, however the stream is cut into blocks.

    With no `channel_width_hz`, the first intact frame settles it, as in `sdrsic decode`.
    """

    def __init__(
        self, sample_rate_hz: float | None, channel_width_hz: float | None, address: str | None
    ) -> None:
        self._rate_hz, self._address = sample_rate_hz, address
        self._guesses = likely_oversamplings(sample_rate_hz)
        if sample_rate_hz and channel_width_hz:
            self._guesses = [sample_rate_hz / channel_width_hz]
        self._pass_samples = max(_PASS_S * self.rate_hz, _LONGEST_FRAME_SAMPLES * self.oversampling)
        self._pieces: list[np.ndarray] = []
        self._sent: deque[tuple[int, np.ndarray]] = deque()  # Blocks of TX, and where each ends.
        self._start = self._searched = self._end = 0
        self._reported: list[int] = []

    @property
    def oversampling(self) -> float:
        return self._guesses[0]

    @property
    def rate_hz(self) -> float:
        return self._rate_hz or self.oversampling * phy.CHANNEL_WIDTH_HZ

    def listen(self, blocks: Iterator[tuple[int, np.ndarray]]) -> Iterator[tuple[int, list[Heard]]]:
        """For each pass, the samples that were new to it, and their frames.

        A block's first row is the residual, and any others are TX.
        """
        for start, rows in blocks:
            if start != self._end:
                yield self._search(last=True)
                self._pieces, self._start, self._searched = [], start, start
            self._pieces.append(rows[0])
            self._end = start + rows.shape[1]
            if len(rows) > 1:
                self._sent.append((self._end, rows[1:]))
            if self._end - self._searched >= self._pass_samples:
                yield self._search(last=False)
        yield self._search(last=True)

    def _search(self, *, last: bool) -> tuple[int, list[Heard]]:
        new_samples, self._searched = self._end - self._searched, self._end
        if not new_samples:
            return 0, []
        samples = np.concatenate(self._pieces)
        found = self._frames(samples)
        if len(self._guesses) > 1:
            if any(frame.fcs_ok for frame in found):
                del self._guesses[1:]
            elif other := find_oversampling(samples, self._guesses[1:]):
                self._guesses = [other]
                found = self._frames(samples)
        near = phy.SYMBOL_SAMPLES * self.oversampling
        if not last:  # Damage at the very end may be the cut's doing.
            found = [f for f in found if f.fcs_ok or f.end_sample < self._end - near]
        frames = [f for f in found if all(abs(f.start_sample - n) > near for n in self._reported)]
        heard = self._with_owners(frames)

        # A frame that the end cut short is whole in the next pass.
        keep_from = self._end - _LONGEST_FRAME_SAMPLES * self.oversampling - near
        keep_from = max([keep_from, *(f.end_sample - near for f in found if f.fcs_ok)])
        keep_from = max(int(keep_from), self._start)
        self._pieces, self._start = [samples[keep_from - self._start :]], keep_from
        starts = [*self._reported, *(frame.start_sample for frame in frames)]
        self._reported = [start for start in starts if start > keep_from - near]
        while self._sent and self._sent[0][0] < keep_from - _MOST_DELAY_SAMPLES:
            self._sent.popleft()
        return new_samples, heard

    def _with_owners(self, frames: list[Frame]) -> list[Heard]:
        """By decoding TX, as `cancel` does."""
        own = OwnFrames((), self.oversampling, self._address)
        if frames and self._sent:
            (first_end, first), (last_end, _) = self._sent[0], self._sent[-1]
            txs = np.hstack([rows for _, rows in self._sent])
            recorded = range(first_end - first.shape[1], last_end + 1)
            own = OwnFrames(list(txs), self.oversampling, recorded=[recorded])
        return [(frame, frame in own) for frame in frames]

    def _frames(self, samples: np.ndarray) -> list[Frame]:
        frames = iter_frames(
            samples, self.rate_hz, channel_width_hz=self.rate_hz / self.oversampling
        )
        start = self._start
        return [
            replace(
                frame, start_sample=start + frame.start_sample, end_sample=start + frame.end_sample
            )
            for frame in frames
        ]


def serve(listener: Listener, source: BinaryIO, sink: BinaryIO, *, with_pcap: bool) -> None:
    def report(samples: int, frames: list[Heard]) -> None:
        listed = [frame.to_json() | {"own": own} for frame, own in frames]
        pcap = io.BytesIO()
        writer = PcapWriter(pcap, listener.rate_hz, listener.rate_hz / listener.oversampling)
        if samples:  # Only the first report carries the file's header.
            pcap.seek(0)
            pcap.truncate()
        for frame, _ in frames if with_pcap else ():
            writer.write(frame)
        head = {"samples": samples, "rate_hz": listener.rate_hz, "frames": listed}
        sink.write(
            json.dumps(head | {"pcap_bytes": pcap.tell()}).encode() + b"\n" + pcap.getvalue()
        )
        sink.flush()

    report(0, [])
    for samples, frames in listener.listen(_blocks(source)):
        if samples:
            report(samples, frames)


def _blocks(source: BinaryIO) -> Iterator[tuple[int, np.ndarray]]:
    while len(header := source.read(BLOCK_HEADER.size)) == BLOCK_HEADER.size:
        start, samples, txs = BLOCK_HEADER.unpack(header)
        if len(data := source.read(size := 8 * samples * (1 + txs))) == size:
            yield start, np.frombuffer(data, "<c8").reshape(1 + txs, samples)


if __name__ == "__main__":
    logging.basicConfig(format="note: %(message)s")
    logging.getLogger("sdrsic").setLevel(logging.INFO)
    list(iter_frames(traffic(1 << 14, np.random.default_rng(0))))  # This compiles the receiver.
    if hasattr(os, "nice"):
        os.nice(10)  # Where cores are short, the canceller comes first.
    *settings, with_pcap = json.loads(sys.argv[1])
    serve(Listener(*settings), sys.stdin.buffer, sys.stdout.buffer, with_pcap=with_pcap)
