"""Cancelling a whole recording: the canceller, fed from memory or from disk."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from sdrsic.assess.calibration import Calibration
from sdrsic.assess.judge import Run, assess
from sdrsic.assess.meter import Meter
from sdrsic.core.acquire import LEAST_SAMPLES
from sdrsic.core.canceller import Canceller, Preparation
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import Until, as_samples, excerpt
from sdrsic.errors import InputError
from sdrsic.recording.capture import Recording
from sdrsic.run.result import Result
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
        return replace(self.run(recording, blocks.append), residual=np.concatenate(blocks, axis=-1))

    @one_thread()
    def run(
        self,
        recording: Recording,
        sink: Callable[[np.ndarray], object] = lambda block: None,
        on_progress: Callable[[float], None] = lambda fraction: None,
    ) -> Result:
        """Hand the residual to `sink` block by block. The result does not keep it."""
        recording = _checked(recording)
        self.calibration.unit_dbm(recording.noise is not None)  # Fail before the work.
        samples = len(recording.rx)
        frozen_at = None if self.freeze_after is None else int(self.freeze_after * samples)
        canceller = self._canceller(recording, frozen_at)
        latest = None if self.model else frozen_at
        plan = canceller.prepare(recording.tx, recording.rx, latest, _SCORED_SHARE)
        first_delay = canceller.delay_samples or 0
        meter = Meter(recording, plan.tx, first_delay, self.split)
        blocks = _blocks(canceller, plan, recording, frozen_at, meter.planned.stop)
        for start, rx, residual in blocks:
            meter.add(start, rx, residual, canceller.delay_samples)
            sink(residual)
            on_progress((start + len(rx)) / samples)
        model = canceller.model
        assert model is not None
        run = Run(
            settings=canceller.settings,
            model=model,
            events=canceller.events,
            tx=plan.tx,
            period_samples=plan.period_samples,
            alignment=plan.alignment,
            first_delay=first_delay,
            lead_in=plan.lead_in,
            frozen_at=frozen_at,
            phase_tracking=model.phase_filter is not None and not canceller.frozen,
            saved=self.model is not None,
            calibration=self.calibration,
        )
        figures = assess(recording, run, meter)
        # A saved model's delay is against the file's TX, not against that repeated.
        period = plan.period_samples
        laps = round((figures.delay_samples - first_delay) / period) * period if period else 0
        canceller.restart(delay_samples=model.at(0).delay_samples + laps)
        return Result(**vars(figures), residual=residual[:0], canceller=canceller)

    def _canceller(self, recording: Recording, frozen_at: int | None) -> Canceller:
        if self.model is not None:
            saved = self.model if isinstance(self.model, Canceller) else Canceller.load(self.model)
            if saved.model is None:
                raise InputError("that canceller has no model yet; fit it before applying it.")
            return saved.as_saved()
        if frozen_at is not None and frozen_at < LEAST_SAMPLES:
            raise InputError(
                f"freezing after {frozen_at:,} samples leaves too few to learn from. "
                "Freeze later, or apply a saved model."
            )
        settings = self.settings
        if settings.keep_doppler_hz and not settings.sample_rate_hz:
            settings = replace(settings, sample_rate_hz=recording.sample_rate_hz)
        return Canceller(**vars(settings))


def _blocks(
    canceller: Canceller,
    plan: Preparation,
    recording: Recording,
    frozen_at: int | None,
    scored_stop: int,
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """The index, RX and residual of each block, with TX kept as far ahead as the canceller asks."""
    samples, sent = len(recording.rx), 0
    edges = {*range(0, samples, _BLOCK_SAMPLES), frozen_at or 0, samples}
    for start, stop in pairwise(sorted(edges)):
        if start == frozen_at:
            canceller.freeze(plan.tx, Until(recording.rx, 0, min(start, scored_stop)))
        rx = unsent = recording.rx[start:stop]
        pieces: list[np.ndarray] = []
        # Twice only if RX lost samples, and TX must catch up.
        while sum(map(len, pieces)) < len(rx):
            until = max(stop + canceller.lookahead_samples, sent)
            pieces.append(canceller.process(excerpt(plan.tx, sent, until), unsent))
            sent, unsent = until, rx[:0]
        residual = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        unsure = slice(
            max(plan.unconfirmed.start - start, 0), max(plan.unconfirmed.stop - start, 0)
        )
        residual[unsure] = rx[unsure]
        yield start, rx, residual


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
