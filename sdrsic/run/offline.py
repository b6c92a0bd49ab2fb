"""Cancelling a whole recording: the live loop, fed from memory or from disk."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sdrsic.assess.judge import Run, assess
from sdrsic.assess.meter import Meter
from sdrsic.assess.score import scored_span
from sdrsic.core import storage
from sdrsic.core.acquire.delay import LEAST_SAMPLES
from sdrsic.core.acquire.legacy import unroll
from sdrsic.core.canceller import Canceller
from sdrsic.core.fitting.calibrate import refit
from sdrsic.core.fitting.start import find_lead_in, fit_model
from sdrsic.core.samples import Looped, Source, Until, as_samples
from sdrsic.core.settings import Settings
from sdrsic.core.stream import Stream
from sdrsic.errors import InputError
from sdrsic.recording.capture import Recording
from sdrsic.run.result import Result
from sdrsic.system.blas import one_thread

SavedModel = Canceller | str | os.PathLike[str]

_BLOCK_SAMPLES = 1 << 17


def cancel(
    capture: Recording,
    algorithm: str = "auto",
    *,
    freeze_after: float | None = None,
    model: SavedModel | None = None,
    **settings: Any,
) -> Result:
    """Remove the self-interference from `capture.rx`.

    Delay, model and starting weights come from at most the first half; past that, the residual is
    a-priori. `algorithm` and `settings` are those of `Canceller`. With `freeze_after`, nothing is
    learnt past that fraction of RX, and "ls" is one batch fit up to it. `model`, a `Canceller` or a
    saved one, is used in place of a new fit: only its delay, gain and DC are found again.
    """
    if not isinstance(capture, Recording):
        raise InputError("cancel() takes a capture: sdrsic.load(path) or sdrsic.Capture(tx, rx).")
    blocks: list[np.ndarray] = []
    job = Job(Settings.named(algorithm=algorithm, **settings), freeze_after, model)
    result = job.run(capture, blocks.append)
    return replace(result, residual=np.concatenate(blocks))


@dataclass(frozen=True)
class Job:
    """One way to cancel, for any number of recordings."""

    settings: Settings
    freeze_after: float | None = None
    model: SavedModel | None = None

    def __post_init__(self) -> None:
        if self.freeze_after is not None and not 0 <= self.freeze_after <= 1:
            raise InputError(f"freeze_after is a fraction from 0 to 1, not {self.freeze_after}.")
        if self.model is not None and self.settings.chosen():
            raise InputError("a saved model brings its own algorithm and settings; leave them out.")

    @one_thread()
    def run(
        self,
        recording: Recording,
        sink: Callable[[np.ndarray], object] = lambda block: None,
        on_progress: Callable[[float], None] = lambda fraction: None,
    ) -> Result:
        """Hand the residual to `sink` block by block. The result does not keep it."""
        recording = _checked(recording)
        _spare_page_faults()
        samples = len(recording.rx)
        frozen_at = None if self.freeze_after is None else int(self.freeze_after * samples)
        stream, run = self._start(recording, frozen_at)
        meter = Meter(recording, run.tx, run.first_delay)
        edges = {*range(0, samples, _BLOCK_SAMPLES), frozen_at or 0, samples}
        for start, stop in pairwise(sorted(edges)):
            if start == frozen_at:
                _freeze(stream, run, recording, min(start, meter.planned.stop))
            rx = recording.rx[start:stop]
            stream.push(np.zeros(0, np.complex64), rx)
            residual = stream.drain()
            meter.add(start, rx, residual, stream.shape.delay_samples)
            sink(residual)
            on_progress(stop / samples)
        assert stream.rule is not None
        figures = assess(
            recording, replace(run, model=stream.rule.model, events=tuple(stream.events)), meter
        )
        stream.restart()
        return Result(**vars(figures), residual=residual[:0], canceller=Canceller._around(stream))

    def _start(self, recording: Recording, frozen_at: int | None) -> tuple[Stream, Run]:
        rx, samples = recording.rx, len(recording.rx)
        latest = samples * 7 // 8
        if frozen_at is not None and self.model is None:
            latest = min(latest, frozen_at)
            if latest < LEAST_SAMPLES:
                raise InputError(
                    f"freezing after {frozen_at:,} samples leaves too few to learn from. "
                    "Freeze later, or apply a saved model."
                )
        found, rx_stop = find_lead_in(self.settings, recording.tx, rx, latest)
        tx, alignment = recording.tx, found
        if self.settings.delay_samples is None:
            tx, alignment = unroll(tx, rx, rx_stop, found)
        delay = alignment.delay_samples
        if not isinstance(tx, Looped):
            tx = _without_padding(tx, scored_span(len(tx), samples, delay).start - delay)
        if len(tx) + delay < samples:  # TX ends early: the lead-in is half of what is on the air.
            rx_stop = min(rx_stop, (max(delay, 0) + len(tx) + delay) // 2)

        if self.model is None:
            model, lead_in = fit_model(self.settings, tx, rx, rx_stop, alignment)
            stream = Stream(self.settings)
            stream.begin(model, fitted_until=lead_in.stop)
        else:
            saved = self.model if isinstance(self.model, Canceller) else Canceller.load(self.model)
            stream, lead_in = storage.copy_of(saved._stream), range(0)
            if stream.rule is None:
                raise InputError("that canceller has no model yet; fit it before applying it.")
            stream.restart_at(tx, rx, rx_stop, alignment)
        stream.recorded = tx
        return stream, Run(
            settings=stream.settings,
            model=stream.shape,
            events=(),
            tx=tx,
            period_samples=len(recording.tx) if isinstance(tx, Looped) else None,
            alignment=alignment,
            first_delay=stream.shape.delay_samples,
            lead_in=lead_in,
            frozen_at=frozen_at,
        )


def _spare_page_faults() -> None:
    """Faulting fresh memory in would be a fifth of a fit's time. No block here is ever touched."""
    # Once glibc has freed a block this big, it keeps smaller ones in its heap, up to twice as much.
    np.empty(31 << 20, np.uint8)
    # These two lie in that heap, and NumPy asks for huge pages under them.
    _ = np.empty(30 << 20, np.uint8), np.empty(30 << 20, np.uint8)


def _without_padding(tx: Source, scored_from: int) -> Source:
    """`tx` less its trailing zeros, if they would be all that is scored."""
    for stop in range(len(tx), 0, -_BLOCK_SAMPLES):
        start = max(stop - _BLOCK_SAMPLES, 0)
        sent = np.flatnonzero(tx[start:stop])
        if len(sent):
            end = start + int(sent[-1]) + 1
            return Until(tx, 0, end) if end <= scored_from else tx
    return tx


def _freeze(stream: Stream, run: Run, recording: Recording, stop: int) -> None:
    if stream.settings.algorithm == "ls" and run.lead_in:
        stream.resume(refit(stream.shape, run.tx, recording.rx, run.lead_in.start, stop))
    stream.freeze()


def _checked(recording: Recording) -> Recording:
    arrays: dict[str, Any] = {
        name: as_samples(name.upper(), values)
        for name in ("tx", "rx", "noise", "wanted")
        if isinstance(values := getattr(recording, name), np.ndarray | list)
    }
    recording = replace(recording, **arrays)
    for name, count, least in (
        ("RX", len(recording.rx), 2 * LEAST_SAMPLES + 64),
        ("TX", len(recording.tx), LEAST_SAMPLES // 4),
    ):
        if count < least:
            raise InputError(
                f"too few samples: {name} has {count:,}, and at least {least:,} are needed to "
                "learn a model and score it. Record for longer."
            )
    return recording
