"""Every canceller on one recording, side by side, and residuals made elsewhere beside them."""

import copy
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.assess.calibration import Calibration
from sdrsic.assess.judge import assess_other
from sdrsic.assess.score import GUARD_SAMPLES
from sdrsic.core.algorithms import ALGORITHMS
from sdrsic.core.arguments import as_channels
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import require_finite
from sdrsic.errors import InputError
from sdrsic.export.program import lower
from sdrsic.recording import Capture, Recording
from sdrsic.recording.signal import channels_of, length_of
from sdrsic.report.provenance import span_text
from sdrsic.run.comparison import Comparison
from sdrsic.run.offline import Job, checked
from sdrsic.run.result import Result, Score, combined
from sdrsic.system.blas import one_thread
from sdrsic.text import counted

POLYNOMIAL = "polynomial"  # The field's usual baseline: one batch fit of that basis.
_TIMED_BLOCKS, _TIMED_SAMPLES = 8, 1 << 15  # The first half is slower: the canceller settles.


def algorithm_names(with_slow: bool = False) -> list[str]:
    """Every row of the table, and the baseline. One that adapts sample by sample is slow."""
    rows = ALGORITHMS.items()
    return [*(name for name, row in rows if with_slow or not row.policy.per_sample), POLYNOMIAL]


def score(
    capture: Recording,
    residual: ArrayLike,
    *,
    name: str = "yours",
    delay_samples: int | None = None,
) -> Score:
    """Judge what a canceller of your own left of `capture.rx`, exactly as ours are judged.

    `residual` has the units of RX, and its shape and index or only those of the scored span; one
    that is at most half as long as RX may also run to its end. `auto` runs too, to find where TX is
    heard; `delay_samples` is for that.
    """
    samples = _checked(capture, name, residual)
    ours = Job(Settings(delay_samples=delay_samples)).run(capture)
    return _scored(capture, name, samples, ours, 0)


def compare(
    capture: Recording,
    residuals: Mapping[str, ArrayLike] | None = None,
    *,
    algorithms: Iterable[str] | None = None,
    freeze_after: float | None = None,
    delay_samples: int | None = None,
    split: float | None = None,
    order: int = 7,
    taps: int = 13,
    weights: Mapping[str, int] | None = None,
    multiplications: Mapping[str, int] | None = None,
    frozen_after: Mapping[str, float] | None = None,
    noise_dbm: float | None = None,
    full_scale_dbm: float | None = None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Comparison:
    """Run each of our `algorithms` on `capture`, and rank `residuals` of your own among them.

    Ours are all but RLS by default. Yours are as for `score`, each under a name. By that name you
    may state its `weights`, its real `multiplications` a sample, and the fraction of RX that it
    was `frozen_after`.

    "polynomial" is least squares on that basis, with `order` and `taps`. With `split`, ours are
    frozen at that fraction of RX, and all the rest is scored. Other options are those of `cancel`.
    """
    if split is not None and not (0.5 <= split < 1 and freeze_after is None):
        raise InputError("split is a fraction from 0.5 to under 1, and replaces freeze_after.")
    algorithms = algorithm_names() if algorithms is None else algorithms
    names = [algorithms] if isinstance(algorithms, str) else list(algorithms)
    baseline: dict[str, Any] = {
        "algorithm": "ls",
        "basis": POLYNOMIAL,
        "order": order,
        "taps": taps,
    }
    calibration, jobs = Calibration(noise_dbm, full_scale_dbm), {}
    for name in names:
        chosen = baseline if name == POLYNOMIAL else {"algorithm": name}
        settings = Settings(**chosen, delay_samples=delay_samples)
        job = Job(settings, split or freeze_after, None, calibration, split)
        jobs[name if name == POLYNOMIAL else settings.algorithm] = job
    if not jobs:
        raise InputError("name at least one algorithm; `sdrsic.score` judges a residual alone.")
    if not isinstance(residuals, Mapping | None):
        raise InputError('give each residual a name, as in compare(capture, {"mine": residual}).')
    others = {str(name): _checked(capture, name, each) for name, each in (residuals or {}).items()}
    for name in others.keys() & jobs.keys():
        raise InputError(f"{name!r} is one of our algorithms; give your residual another name.")
    weights, multiplications, frozen_after = (
        weights or {},
        multiplications or {},
        frozen_after or {},
    )
    _check_stated(others, weights, multiplications, frozen_after)

    ours: dict[str, Result] = {}
    notes = []
    for name, job in jobs.items():
        # A recording on disk may not fit in memory, so its residuals are not kept.
        run = job.run_in_memory if isinstance(capture, Capture) else job.run
        try:
            result = run(_recording(capture))
        except InputError as error:
            if name != POLYNOMIAL or not ours:
                raise
            notes.append(f"{name} is left out: {error}")  # It needs far more samples than the rest.
            continue
        channels = tuple(replace(each, algorithm=name) for each in result.channels)
        ours[name] = replace(result, algorithm=name, channels=channels)
        on_progress(len(ours) / len(jobs))
    best = max(ours.values(), key=lambda result: result.cancellation_db)
    scores = (
        _scored(
            capture, name, residual, best, place,
            weights=int(weights.get(name, 0)), frozen_after=frozen_after.get(name),
        )
        for place, (name, residual) in enumerate(others.items())
    )  # fmt: skip
    return Comparison(
        [*ours.values(), *scores],
        {n: 1 / sum(1 / _speed_sps(each) for each in r.channels or (r,)) for n, r in ours.items()},
        {name: _multiplications(result) for name, result in ours.items()}
        | {name: int(count) for name, count in multiplications.items()},
        notes,
    )


def _check_stated(
    others: Mapping[str, object],
    weights: Mapping[str, int],
    multiplications: Mapping[str, int],
    frozen_after: Mapping[str, float],
) -> None:
    for name in {*weights, *multiplications, *frozen_after} - {*others}:
        raise InputError(f"no residual of yours is called {name!r}; check that name.")
    for count in (*weights.values(), *multiplications.values()):
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"weights and multiplications are counts, such as 260, not {count}.")
    for fraction in frozen_after.values():
        if not 0 <= fraction <= 1:
            raise InputError(f"weights are frozen at a fraction from 0 to 1, not {fraction}.")


def _recording(capture: Recording) -> Recording:
    if not isinstance(capture, Recording):
        raise InputError("that needs a capture: sdrsic.load(path) or sdrsic.Capture(tx, rx).")
    return checked(capture)


def _checked(capture: Recording, name: str, residual: ArrayLike) -> np.ndarray:
    samples, rx = as_channels(f"the residual {name!r}", residual), _recording(capture).rx
    if (count := len(channels_of(samples))) != len(channels_of(rx)):
        raise InputError(
            f"the residual {name!r} has {counted(count, 'channel')}, and RX "
            f"{len(channels_of(rx))}. Give one for each, or choose RX's with --rx-var."
        )
    if length_of(rx) // 2 < length_of(samples) != length_of(rx):
        raise _wrong_length(name, length_of(samples), length_of(rx), "the scored span")
    for row in np.atleast_2d(samples):
        require_finite(f"in the residual {name!r},", row)
    return samples


def _wrong_length(name: str, count: int, rx_samples: int, scored: str) -> InputError:
    return InputError(
        f"the residual {name!r} has {count:,} samples, and RX {rx_samples:,}. Give one for each "
        f"sample of RX (RX itself, where nothing was cancelled), or for each of {scored}."
    )


def _covered(name: str, count: int, ours: Result) -> range:
    """The samples of RX that a residual of `count` samples stands for."""
    scored = ours._evidence.scored
    if len(scored) <= count <= len(scored) + GUARD_SAMPLES:
        return range(scored.start, min(scored.start + count, ours.samples))
    if count < ours.samples - scored.start:
        raise _wrong_length(name, count, ours.samples, f"the scored {span_text(scored)}")
    return range(ours.samples - count, ours.samples)


@one_thread()
def _scored(
    capture: Recording, name: str, residual: np.ndarray, ours: Result, place: int, **stated: Any
) -> Score:
    capture, scores = checked(capture), []
    for k, (row, known) in enumerate(
        zip(np.atleast_2d(residual), ours.channels or (ours,), strict=True)
    ):
        channel, covered = capture.channel(k), _covered(name, len(row), known)
        if len(covered) < known.samples:
            before, after = channel.rx[0 : covered.start], channel.rx[covered.stop : known.samples]
            row = np.concatenate([before, row[: len(covered)], after])
        figures = assess_other(channel, row, str(name), known, place, covered)
        scores.append(Score(**vars(figures) | stated, residual=row))
    if length_of(residual) < ours.samples:
        residual = np.array([each.residual for each in scores]).reshape(*residual.shape[:-1], -1)
    return combined(scores, residual)


def _multiplications(result: Result) -> int | None:
    """None where the model has a part that the exported C cannot compute, such as a resampler."""
    model = result.canceller.channels[result.channel or 0].model
    assert model is not None
    try:
        units = (model.tx_rms,) * len(model.references)
        program = lower(model, track=False, tx_units=units, rx_unit=model.rx_rms)
    except InputError:
        return None
    return program.multiplications(tables=True)


@one_thread()
def _speed_sps(result: Result) -> float:
    """Of a copy of the final canceller, on the best of a few blocks.

    They are made of the recording's last TX, the model's own prediction and the last residual,
    shuffled. So they are long enough to time, and nothing in them sets off a new fit.
    """
    evidence, canceller = result._evidence, copy.deepcopy(result.canceller)
    canceller.restart()
    model = canceller.model
    assert model is not None
    first = max(model.delay_samples, 0)
    stop = first + _TIMED_BLOCKS * _TIMED_SAMPLES
    ahead = canceller.lookahead_samples + 64  # A clock offset moves the delay.
    tx = np.array([np.resize(row, stop + ahead) for row in evidence.sent], np.complex64)
    v = model.gains(first, stop) * model.interference(tuple(tx), first, stop)
    residual = evidence.ending.residual * evidence.ending.rx_rms
    left = np.random.default_rng(0).choice(residual, len(v))
    rx = model.rx_rms * model.saturated(v + model.image * v.conj() + model.dc) + left
    before = np.full(first, model.rx_rms * model.dc, np.complex64)
    canceller.process(tx[:, : first + ahead], before)
    least_s = math.inf
    for index, block in enumerate(np.split(rx.astype(np.complex64), _TIMED_BLOCKS)):
        sent = tx[:, first + ahead + index * _TIMED_SAMPLES :][:, :_TIMED_SAMPLES]
        started_s = time.perf_counter()
        canceller.process(sent, block)
        least_s = min(least_s, time.perf_counter() - started_s)
    return _TIMED_SAMPLES / least_s
