"""The far end's packets in a live residual, decoded by another process at no cost in samples."""

import json
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from sdrsic import wlan
from sdrsic.errors import SdrsicError
from sdrsic.radio.replay import Unpaired
from sdrsic.run.feed import Feed
from sdrsic.run.listener import BLOCK_HEADER
from sdrsic.run.sinks import Sink
from sdrsic.run.steps import Step
from sdrsic.system.interrupts import Terminated
from sdrsic.system.pipes import Pipe

_ROOM_SAMPLES = 1 << 22
_LISTED_FRAMES = 100


class Packets(Sink):
    """Decodes the first RX. Skips what the decoder has no time for, unless the source `waits`.

    `latest` holds the last frames, as `decode --json` lists them. `stopped` is set if the decoder
    died, which does not end the run.
    """

    def __init__(
        self,
        process: "subprocess.Popen[bytes]",
        pcap: Callable[[bytes], object] | None,
        waits: bool,
    ) -> None:
        assert process.stdin
        assert process.stdout
        self._process, self._pcap, self._waits = process, pcap, waits
        self._blocks, self._reports = process.stdin, process.stdout
        self._pipe = Pipe(process.stdin.fileno(), "the decoder")
        self._counts = {"received": 0, "damaged": 0, "own": 0}
        self._position = self._decoded_samples = 0
        self._decoded_s, self.stopped = 0.0, False
        self._unseen: deque[dict[str, Any]] = deque(maxlen=_LISTED_FRAMES)
        self.latest: deque[dict[str, Any]] = deque(maxlen=_LISTED_FRAMES)
        if not self._take_report():
            raise SdrsicError("the decoder did not start; see whether `sdrsic decode` runs.")
        self._feed = Feed(_ROOM_SAMPLES)
        self._reader = threading.Thread(target=self._read, name="sdrsic-packets", daemon=True)
        self._reader.start()

    def wait(self) -> None:
        if self._waits:
            self._feed.wait_for_room()

    def write(self, step: Step) -> None:
        start = self._position + step.block.lost_samples
        txs = () if isinstance(step.block, Unpaired) else np.atleast_2d(step.block.tx)
        rows = [np.atleast_2d(step.residual)[0], *txs]
        self._feed.offer(partial(self._send, start, rows), step.samples)
        self._position = start + step.samples

    def finish(self, patience_s: float | None) -> None:
        if self._feed.close(patience_s):
            self._blocks.close()
            with suppress(KeyboardInterrupt, Terminated):
                self._reader.join(patience_s)
        self.stopped = self._process.poll() not in (None, 0) and not self._failure
        self._pipe.close()
        self._process.kill()
        self._reader.join(1.0)  # Longer only if a pcap's reader has stalled.

    def figures(self, *, only_new: bool) -> dict[str, Any]:
        """The counts so far, with the latest frames, or those that no such call has listed."""
        new = [self._unseen.popleft() for _ in range(len(self._unseen) * only_new)]
        rate = self._counts["received"] / self._decoded_s if self._decoded_s else None
        return self._counts | {
            "frames_per_s": rate and round(rate, 1),
            "decoded_share": self._decoded_samples / self._position if self._position else None,
            "frames": new if only_new else list(self.latest.copy()),
        }

    def _send(self, start: int, rows: list[np.ndarray]) -> None:
        self._pipe.write(BLOCK_HEADER.pack(start, len(rows[0]), len(rows) - 1))
        for row in rows:
            self._pipe.write_cf32(row)

    def _read(self) -> None:
        try:
            while self._take_report():
                pass
        except (SdrsicError, OSError) as error:
            failure = SdrsicError(f"cannot write the pcap: {error}.")
            self._failure = error if isinstance(error, SdrsicError) else failure
            self._process.kill()

    def _take_report(self) -> bool:
        line = self._reports.readline()
        if not line.endswith(b"\n"):
            return False
        report = json.loads(line)
        records = self._reports.read(report["pcap_bytes"])
        if len(records) < report["pcap_bytes"]:
            return False
        if self._pcap:
            self._pcap(records)
        for frame in report["frames"]:
            kind = "own" if frame["own"] else "received" if frame["fcs_ok"] else "damaged"
            self._counts[kind] += 1
        self.latest.extend(report["frames"])
        self._unseen.extend(report["frames"])
        self._decoded_samples += report["samples"]
        self._decoded_s += report["samples"] / report["rate_hz"]
        return True


@contextmanager
def decoding(
    sample_rate_hz: float | None,
    channel_width_hz: float | None,
    address: str | None,
    pcap: Callable[[bytes], object] | None,
    *,
    waits: bool,
) -> Iterator[Packets]:
    """Start the decoder, and wait until it is ready. `pcap` takes the bytes of that file."""
    if sample_rate_hz and channel_width_hz:  # The receiver says what is wrong with a bad pair.
        wlan.decode(np.zeros(0, np.complex64), sample_rate_hz, channel_width_hz=channel_width_hz)
    settings = json.dumps([sample_rate_hz, channel_width_hz, address, pcap is not None])
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "sdrsic.run.listener", settings],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # The same sdrsic as ours.
        # Ctrl-C is ours to handle, on POSIX and on Windows. Should we die, it ends with its stdin.
        process_group=0,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    ) as process:
        try:
            yield Packets(process, pcap, waits)
        finally:
            process.kill()
