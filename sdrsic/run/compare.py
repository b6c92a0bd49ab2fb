"""Every canceller on one recording, side by side, and residuals made elsewhere beside them."""

import copy
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.assess.assessment import extent
from sdrsic.assess.judge import assess_other
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import as_samples, require_finite
from sdrsic.errors import InputError
from sdrsic.recording import Capture, Recording
from sdrsic.run.offline import Job, cancel
from sdrsic.run.result import Result, Score, as_html
from sdrsic.system.blas import one_thread
from sdrsic.text import escaped, table_lines

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ALGORITHMS = ("linear", "alms", "anlms", "ls", "auto")
_TIMED_BLOCKS, _TIMED_SAMPLES = 8, 1 << 15  # The first half is slower: the canceller settles.


class Comparison(Mapping[str, Score]):
    """Each `Score` by its name, deepest first. It prints as a table.

    `speeds_sps` are those of our cancellers: samples a second on one core, once they are fitted.
    """

    def __init__(self, scores: Iterable[Score], speeds_sps: dict[str, float]) -> None:
        ranked = sorted(scores, key=lambda each: -each.cancellation_db)
        self._scores = {each.algorithm: each for each in ranked}
        self.speeds_sps = speeds_sps

    def __getitem__(self, name: str) -> Score:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def __repr__(self) -> str:
        header = ["algorithm", "cancels dB", "above noise dB", "overall dB", "weights", "MS/s"]
        table = table_lines([header, *map(self._row, self.values())])
        causes = ["limited by", *(each.limit.cause for each in self.values())]
        lines = (f"{line}  {cause}" for line, cause in zip(table, causes, strict=True))
        return "\n".join([extent(next(iter(self.values()))), *lines])

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    def _row(self, each: Score) -> list[str]:
        speed_sps = self.speeds_sps.get(each.algorithm)
        return [
            "least squares" if each.algorithm == "ls" and speed_sps else escaped(each.algorithm),
            f"{each.cancellation_db:.1f}",
            "-" if each.above_noise_db is None else f"{each.above_noise_db:z.1f}",
            f"{each.overall_db:.1f}",
            str(each.weights or "-"),
            f"{speed_sps / 1e6:.3g}" if speed_sps else "-",
        ]

    def plot(self) -> "Figure":
        """The spectrum that each leaves, beside its depth, for matplotlib. A notebook shows it."""
        from sdrsic.report.figures import comparison_figure

        return comparison_figure(list(self.values()))


def score(
    capture: Recording,
    residual: ArrayLike,
    *,
    name: str = "yours",
    delay_samples: int | None = None,
) -> Score:
    """Judge what a canceller of your own left of `capture.rx`, exactly as ours are judged.

    `residual` has the length, index and units of RX. `auto` runs too, to find where TX is heard;
    `delay_samples` is for that.
    """
    samples = _checked(capture, name, residual)
    ours = Job(Settings(delay_samples=delay_samples)).run(capture)
    return _scored(capture, name, samples, ours)


def compare(
    capture: Recording,
    residuals: Mapping[str, ArrayLike] | None = None,
    *,
    algorithms: Iterable[str] = ALGORITHMS,
    freeze_after: float | None = None,
    delay_samples: int | None = None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Comparison:
    """Run each of our `algorithms` on `capture`, and rank `residuals` of your own among them.

    Those are given by name, as for `score`. The other options are those of `cancel`.
    """
    names = [algorithms] if isinstance(algorithms, str) else list(dict.fromkeys(algorithms))
    jobs = [Job(Settings(algorithm=n, delay_samples=delay_samples), freeze_after) for n in names]
    if not jobs:
        raise InputError("name at least one algorithm; `sdrsic.score` judges a residual alone.")
    if not isinstance(residuals, Mapping | None):
        raise InputError('give each residual a name, as in compare(capture, {"mine": residual}).')
    others = {str(name): _checked(capture, name, each) for name, each in (residuals or {}).items()}
    for name in others.keys() & set(names):
        raise InputError(f"{name!r} is one of our algorithms; give your residual another name.")

    results, speeds_sps = [], {}
    for name, job in zip(names, jobs, strict=True):
        if isinstance(capture, Capture):
            result = cancel(capture, name, freeze_after=freeze_after, delay_samples=delay_samples)
        else:  # It may not fit in memory, so its residuals are not kept.
            result = job.run(_recording(capture))
        results.append(result)
        speeds_sps[name] = _speed_sps(result)
        on_progress(len(results) / len(jobs))
    best = max(results, key=lambda result: result.cancellation_db)
    scores = (_scored(capture, name, residual, best) for name, residual in others.items())
    return Comparison([*results, *scores], speeds_sps)


def _recording(capture: Recording) -> Recording:
    if not isinstance(capture, Recording):
        raise InputError("that needs a capture: sdrsic.load(path) or sdrsic.Capture(tx, rx).")
    return capture


def _checked(capture: Recording, name: str, residual: ArrayLike) -> np.ndarray:
    samples = as_samples(f"the residual {name!r}", residual)
    if len(samples) != len(_recording(capture).rx):
        raise InputError(
            f"the residual {name!r} has {len(samples):,} samples, and RX {len(capture.rx):,}. "
            "Give one for each sample of RX: RX itself, where nothing was cancelled."
        )
    require_finite(f"in the residual {name!r},", samples)
    return samples


@one_thread()
def _scored(capture: Recording, name: str, residual: np.ndarray, ours: Result) -> Score:
    if isinstance(capture, Capture):
        wanted = None if capture.wanted is None else as_samples("WANTED", capture.wanted)
        capture = replace(capture, rx=as_samples("RX", capture.rx), wanted=wanted)
    return Score(**vars(assess_other(capture, residual, str(name), ours)), residual=residual)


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
    tx = np.resize(evidence.sent, stop + ahead).astype(np.complex64)
    v = model.gains(first, stop) * model.interference(tx, first, stop)
    residual = evidence.ending.residual * evidence.ending.rx_rms
    left = np.random.default_rng(0).choice(residual, len(v))
    rx = model.rx_rms * model.saturated(v + model.image * v.conj() + model.dc) + left
    before = np.full(first, model.rx_rms * model.dc, np.complex64)
    canceller.process(tx[: first + ahead], before)
    least_s = math.inf
    for index, block in enumerate(np.split(rx.astype(np.complex64), _TIMED_BLOCKS)):
        sent = tx[first + ahead + index * _TIMED_SAMPLES :][:_TIMED_SAMPLES]
        started_s = time.perf_counter()
        canceller.process(sent, block)
        least_s = min(least_s, time.perf_counter() - started_s)
    return _TIMED_SAMPLES / least_s
