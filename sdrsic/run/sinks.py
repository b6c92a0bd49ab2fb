"""Where the steps of a live run go: a recording, and the residual in a file or a pipe."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.errors import InputError, SdrsicError
from sdrsic.recording.writing import files_made, stream_writer
from sdrsic.run.feed import Feed
from sdrsic.run.steps import Step
from sdrsic.system.atomic import DiskFull, check_writable
from sdrsic.system.pipes import Pipe, is_pipe, is_stdout, open_pipe

PIPE_BUFFER_S = 0.5

_ZEROS = memoryview(bytes(1 << 19))


@dataclass(frozen=True, kw_only=True)
class LiveOutputs:
    """What a run writes. `residual` and `pcap` may be pipes."""

    record: Path | None = None
    residual: Path | None = None
    pcap: Path | None = None
    model: Path | None = None
    decode: bool = False
    channel_width_hz: float | None = None
    overwrite: bool = False

    @contextmanager
    def opened(self) -> Iterator[dict[Path, Pipe]]:
        """Check the files and open the pipes. Do so first: a FIFO waits for its reader."""
        if self.channel_width_hz and not (self.decode or self.pcap):
            raise InputError("--channel-width is the decoder's; add --decode.")
        if self.model and self.model.suffix.lower() != ".npz":
            raise InputError(f"a model is saved as .npz, so {self.model} must end in that.")
        if is_pipe(self.record):
            raise InputError("--record needs a file; --residual takes a pipe.")
        pipes = [path for path in (self.residual, self.pcap) if path and is_pipe(path)]
        files = [path for path in (self.pcap, self.model) if path and path not in pipes]
        for path, names in ((self.record, ("tx", "rx", "noise")), (self.residual, ("residual",))):
            files += files_made(path, names) if path and path not in pipes else []
        places = [*map(os.path.realpath, files), *map(_pipe_name, pipes)]
        for place in places:
            if places.count(place) > 1:
                raise InputError(f"two outputs would go to {place}; give each its own name.")
        for path in files:
            check_writable(path, overwrite=self.overwrite)
        with ExitStack() as stack:
            yield {path: stack.enter_context(open_pipe(path)) for path in pipes}


def _pipe_name(path: Path) -> str:
    """Links are not followed: on Windows that opens a named pipe, and uses up its reader."""
    return "stdout" if is_stdout(path) else str(path.absolute())


class Sink:
    """Takes every step of a run."""

    _failure: SdrsicError | None = None

    def wait(self) -> None:
        """Wait until `write` would drop nothing, if the source can be kept waiting."""

    def write(self, step: Step) -> None:
        """This must be quick, since Ctrl-C is held back meanwhile."""
        raise NotImplementedError

    def finish(self, patience_s: float | None) -> None:
        """Hand over what is still waiting. The radio has stopped."""

    @property
    def failure(self) -> SdrsicError | None:
        """Why the run cannot go on, if a thread has found a reason."""
        return self._failure


class FileSink(Sink):
    """Saves the named signals, each a sample for a sample of RX, and notes the gaps in `meta`.

    A full disk is a `failure`, after which `save` still keeps what came before.
    """

    def __init__(self, path: Path, names: tuple[str, ...], **options: Any) -> None:
        self.path, self._names, self._samples = path, names, 0
        self.unsaved = ExitStack()  # Leaving it by an exception discards the file.
        self.writer = self.unsaved.enter_context(stream_writer(path, names=names, **options))
        self.writer.meta["gaps"] = []

    def write(self, step: Step) -> None:
        if step.follows_gap:
            gap = {"sample": self._samples, "lost_samples": step.block.lost_samples}
            self.writer.meta["gaps"].append(gap)
        signals = vars(step.block) | {"residual": step.residual}
        try:
            self.writer.write(**{name: signals[name] for name in self._names})
        except DiskFull:
            self._failure = DiskFull(
                f"there is no more room for {self.path}; free some space, or use another disk."
            )
        self._samples += step.samples

    def save(self, warnings: list[str]) -> None:
        self.writer.meta["warnings"] = warnings
        try:
            self.unsaved.close()
        except SdrsicError as error:  # It must not cost the other files.
            self._failure = error


class PipeSink(Sink):
    """The residual as raw cf32, channels interleaved, with zeros for what the radio lost.

    What a slow reader has no time for is left out, since zeros would take it just as long. A
    source that `waits` is slowed down instead.
    """

    def __init__(self, pipe: Pipe, sample_rate_hz: float | None, *, waits: bool) -> None:
        self._pipe, self._waits = pipe, waits
        self._feed = Feed(1 << 20 if waits else int(PIPE_BUFFER_S * (sample_rate_hz or 0)))
        self.dropped_samples = self._offered_samples = 0

    def wait(self) -> None:
        if self._waits:
            self._feed.wait_for_room()

    def write(self, step: Step) -> None:
        samples = step.block.lost_samples + step.samples
        self._offered_samples += samples
        send = partial(self._send, step.block.lost_samples, step.residual)
        if not self._feed.offer(send, samples):
            self.dropped_samples += samples

    def finish(self, patience_s: float | None) -> None:
        # A reader that has stopped reading must not keep a timed run on a radio from ending.
        if not self._waits and patience_s is None:
            patience_s = 10 * PIPE_BUFFER_S
        if not self._feed.close(patience_s) and not self.failure:
            self.dropped_samples = self._offered_samples - self._feed.written_samples

    @property
    def failure(self) -> SdrsicError | None:
        return self._feed.failure

    def _send(self, lost_samples: int, residual: np.ndarray) -> None:
        for rest in range(8 * lost_samples * len(np.atleast_2d(residual)), 0, -len(_ZEROS)):
            self._pipe.write(_ZEROS[:rest])
        self._pipe.write_cf32(residual)
