"""Where the steps of a live run go: a recording, and the residual in a file or a pipe."""

from functools import partial

import numpy as np

from sdrsic.errors import SdrsicError
from sdrsic.recording.writing import StreamWriter
from sdrsic.run.feed import Feed
from sdrsic.run.steps import Step
from sdrsic.system.pipes import Pipe

PIPE_BUFFER_S = 0.5

_ZEROS = memoryview(bytes(1 << 19))


class Sink:
    """Takes every step of a run."""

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
        return None


class FileSink(Sink):
    """Saves the named signals, each a sample for a sample of RX, and notes the gaps in `meta`."""

    def __init__(self, writer: StreamWriter, names: tuple[str, ...]) -> None:
        self.writer, self._names, self._samples = writer, names, 0
        writer.meta["gaps"] = []

    def write(self, step: Step) -> None:
        if step.follows_gap:
            gap = {"sample": self._samples, "lost_samples": step.block.lost_samples}
            self.writer.meta["gaps"].append(gap)
        signals = vars(step.block) | {"residual": step.residual}
        self.writer.write(**{name: signals[name] for name in self._names})
        self._samples += len(step.residual)


class PipeSink(Sink):
    """The residual as raw cf32, with zeros for the samples that the radio lost.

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
        samples = step.block.lost_samples + len(step.residual)
        self._offered_samples += samples
        if not self._feed.offer(
            partial(self._send, step.block.lost_samples, step.residual), samples
        ):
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
        for rest in range(8 * lost_samples, 0, -len(_ZEROS)):
            self._pipe.write(_ZEROS[:rest])
        self._pipe.write(np.ascontiguousarray(residual, "<c8").data)
