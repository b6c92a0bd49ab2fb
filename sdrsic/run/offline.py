"""Cancelling a whole recording: the canceller, fed from memory or from disk."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sdrsic.assess.calibration import Calibration
from sdrsic.assess.judge import Run, assess
from sdrsic.assess.meter import Meter
from sdrsic.core.acquire import LEAST_SAMPLES
from sdrsic.core.arguments import as_channels
from sdrsic.core.canceller import Canceller
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import Until, as_rows, excerpt, squeezed
from sdrsic.errors import InputError, SdrsicError
from sdrsic.recording.capture import Recording
from sdrsic.recording.signal import channels_of, length_of, span_of
from sdrsic.run.result import Result, combined
from sdrsic.system.blas import one_thread

SavedModel = Canceller | str | os.PathLike[str]

_BLOCK_SAMPLES = 1 << 16
_SCORED_SHARE = 0.1


def cancel(
    capture: Recording,
    algorithm: str = "auto",
    *,
    freeze_after: float | None = None,
    model: SavedModel | None = None,
    noise_dbm: float | None = None,
    full_scale_dbm: float | None = None,
    **settings: Any,
) -> Result:
    """Remove the self-interference from `capture.rx`.

    Delay, model and starting weights come from at most the first half; past that, the residual is
    a-priori. `algorithm` and `settings` are those of `Canceller`. With `freeze_after`, nothing is
    learnt past that fraction of RX, and "ls" is one batch fit up to it. `model`, a `Canceller` or a
    saved one, is used in place of a new fit: only its delay, gain and DC are found again.

    TX and RX may have several channels, as (channels, samples); each RX is cancelled of all TX.
    Levels are in dBm too, given the power of `capture.noise` or that of samples of magnitude 1.
    """
    if not isinstance(capture, Recording):
        raise InputError("cancel() takes a capture: sdrsic.load(path) or sdrsic.Capture(tx, rx).")
    calibration = Calibration(noise_dbm, full_scale_dbm)
    job = Job(Settings.named(algorithm=algorithm, **settings), freeze_after, model, calibration)
    return job.run_in_memory(capture)


@dataclass(frozen=True)
class Job:
    """One way to cancel, for any number of recordings. The score starts at `split`, if given."""

    settings: Settings
    freeze_after: float | None = None
    model: SavedModel | None = None
    calibration: Calibration = field(default_factory=Calibration)
    split: float | None = None

    def __post_init__(self) -> None:
        if self.freeze_after is not None and not 0 <= self.freeze_after <= 1:
            raise InputError(f"freeze_after is a fraction from 0 to 1, not {self.freeze_after}.")
        if self.model is not None and self.settings.chosen():
            raise InputError("a saved model brings its own algorithm and settings; leave them out.")

    def run_in_memory(self, recording: Recording) -> Result:
        blocks: list[np.ndarray] = []
        result = self.run(recording, blocks.append)
        whole = combined(result.channels or (result,), np.concatenate(blocks, axis=-1))
        return replace(whole, canceller=result.canceller)

    @one_thread()
    def run(
        self,
        recording: Recording,
        sink: Callable[[np.ndarray], object] = lambda block: None,
        on_progress: Callable[[float], None] = lambda fraction: None,
    ) -> Result:
        """Hand the residual to `sink` block by block. The result does not keep it."""
        recording = checked(recording)
        self.calibration.unit_dbm(recording.noise is not None)  # Fail before the work.
        samples, count = length_of(recording.rx), len(channels_of(recording.rx))
        frozen_at = None if self.freeze_after is None else int(self.freeze_after * samples)
        passes = []
        for index, canceller in enumerate(self._cancellers(recording, count, frozen_at)):
            with _naming(index, count):
                passes.append(_Pass(self, canceller, recording.channel(index), frozen_at))
        edges = {*range(0, samples, _BLOCK_SAMPLES), frozen_at or 0, samples}
        for start, stop in pairwise(sorted(edges)):
            rx = span_of(recording.rx, start, stop)
            rows = [p.cancel(start, row) for p, row in zip(passes, np.atleast_2d(rx), strict=True)]
            sink(residual := rows[0] if rx.ndim == 1 else np.array(rows))
            on_progress(stop / samples)
        results = []
        for index, each in enumerate(passes):
            with _naming(index, count):
                results.append(each.result(among_several=count > 1))
        joined = Canceller.joined([each.canceller for each in results])
        return replace(combined(results, residual[..., :0]), canceller=joined)

    def _cancellers(
        self, recording: Recording, count: int, frozen_at: int | None
    ) -> list[Canceller]:
        """One for each of `count` RX channels."""
        if self.model is not None:
            saved = self.model if isinstance(self.model, Canceller) else Canceller.load(self.model)
            if any(each.model is None for each in saved.channels):
                raise InputError("that canceller has no model yet; fit it before applying it.")
            if len(saved.channels) != count:
                raise InputError(
                    f"that model is for {len(saved.channels)} RX, and the recording has {count}. "
                    "Give the channels that it was fitted on, or fit a new one."
                )
            return [each.as_saved() for each in saved.channels]
        if frozen_at is not None and frozen_at < LEAST_SAMPLES:
            raise InputError(
                f"freezing after {frozen_at:,} samples leaves too few to learn from. "
                "Freeze later, or apply a saved model."
            )
        settings = self.settings
        if settings.keep_doppler_hz and not settings.sample_rate_hz:
            settings = replace(settings, sample_rate_hz=recording.sample_rate_hz)
        return [Canceller(**vars(settings)) for _ in range(count)]


class _Pass:
    """A canceller on its way through one RX channel."""

    def __init__(
        self, job: Job, canceller: Canceller, recording: Recording, frozen_at: int | None
    ) -> None:
        self._job, self._canceller, self._recording = job, canceller, recording
        self._frozen_at, self._sent = frozen_at, 0
        latest, scored_share = (
            None if job.model else frozen_at,
            1 - job.split if job.split else _SCORED_SHARE,
        )
        self._plan = canceller.prepare(
            channels_of(recording.tx), recording.rx, latest, scored_share
        )
        self._first_delay = canceller.delay_samples or 0
        self._meter = Meter(recording, as_rows(self._plan.tx)[0], self._first_delay, job.split)

    def cancel(self, start: int, rx: np.ndarray) -> np.ndarray:
        """The residual of the next block, with TX kept as far ahead as the canceller asks."""
        canceller, plan = self._canceller, self._plan
        if start == self._frozen_at:
            seen = Until(self._recording.rx, 0, min(start, self._meter.planned.stop))
            canceller.freeze(plan.tx, seen)
        pieces: list[np.ndarray] = []
        # Twice only if RX lost samples, and TX must catch up.
        while sum(map(len, pieces)) < len(rx):
            until = max(start + len(rx) + canceller.lookahead_samples, self._sent)
            unsent = rx[:0] if pieces else rx
            tx = [excerpt(row, self._sent, until) for row in as_rows(plan.tx)]
            pieces.append(canceller.process(squeezed(tx), unsent))
            self._sent = until
        residual = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        unsure = slice(
            max(plan.unconfirmed.start - start, 0), max(plan.unconfirmed.stop - start, 0)
        )
        residual[unsure] = rx[unsure]
        self._meter.add(start, rx, residual, canceller.delay_samples)
        return residual

    def result(self, among_several: bool) -> Result:
        canceller, plan, model = self._canceller, self._plan, self._canceller.model
        assert model is not None
        run = Run(
            settings=canceller.settings,
            model=model,
            events=canceller.events,
            tx=plan.tx,
            period_samples=plan.period_samples,
            alignment=plan.alignment,
            first_delay=self._first_delay,
            lead_in=plan.lead_in,
            frozen_at=self._frozen_at,
            phase_tracking=model.phase_filter is not None and not canceller.frozen,
            saved=self._job.model is not None,
            calibration=self._job.calibration,
        )
        with_coupling = among_several or len(model.references) > 1
        figures = assess(self._recording, run, self._meter, with_coupling)
        # A saved model's delay is against the file's TX, not against that repeated.
        period = plan.period_samples
        laps = round((figures.delay_samples - self._first_delay) / period) * period if period else 0
        canceller.restart(delay_samples=model.at(0).delay_samples + laps)
        return Result(**vars(figures), residual=np.zeros(0, np.complex64), canceller=canceller)


@contextmanager
def _naming(index: int, count: int) -> Iterator[None]:
    """Say which RX channel an error is about, if there are several."""
    try:
        yield
    except SdrsicError as error:
        if count == 1:
            raise
        raise type(error)(f"RX {index}: {error} (--rx-var chooses channels.)") from None


def checked(recording: Recording) -> Recording:
    """With complex arrays in place of any others, and long enough to learn from."""
    arrays: dict[str, Any] = {
        name: as_channels(name.upper(), values)
        for name in ("tx", "rx", "noise", "wanted")
        if isinstance(values := getattr(recording, name), np.ndarray | list)
    }
    recording = replace(recording, **arrays)
    for name, count, least in (
        ("RX", length_of(recording.rx), 2 * LEAST_SAMPLES + 64),
        ("TX", length_of(recording.tx), LEAST_SAMPLES // 4),
    ):
        if count < least:
            raise InputError(
                f"too few samples: {name} has {count:,}, and at least {least:,} are needed to "
                "learn a model and score it. Record for longer."
            )
    return recording
