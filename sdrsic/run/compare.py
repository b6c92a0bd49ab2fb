"""Every canceller on one recording, side by side."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdrsic.core.settings import Settings
from sdrsic.core.stream import Stream
from sdrsic.recording import Recording
from sdrsic.run.offline import Job
from sdrsic.run.result import Result

ALGORITHMS = ("linear", "alms", "anlms", "ls", "auto")
_TIMED_PASSES = 5


@dataclass(frozen=True)
class Entry:
    """`speed_sps` is samples a second on one core, once the model is fitted."""

    result: Result
    speed_sps: float


def compare(
    recording: Recording,
    algorithms: tuple[str, ...] = ALGORITHMS,
    *,
    freeze_after: float | None = None,
    delay_samples: int | None = None,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> list[Entry]:
    """The entries, deepest first."""
    entries = []
    for algorithm in algorithms:
        job = Job(Settings(algorithm=algorithm, delay_samples=delay_samples), freeze_after)
        result = job.run(recording)
        entries.append(Entry(result, _speed_sps(result)))
        on_progress(len(entries) / len(algorithms))
    return sorted(entries, key=lambda entry: -entry.result.cancellation_db)


def _speed_sps(result: Result) -> float:
    """The final model over the end of the recording, on a copy; the best of a few passes."""
    evidence = result._evidence
    tx, rx = evidence.tx.astype(np.complex64), evidence.rx.astype(np.complex64)
    stream = Stream(result.canceller._stream.settings)
    stream.adopt(evidence.model)
    least_s = math.inf
    for _ in range(_TIMED_PASSES):
        stream.restart()
        started_s = time.perf_counter()
        stream.push(tx, rx)
        stream.drain()
        least_s = min(least_s, time.perf_counter() - started_s)
    return len(rx) / least_s
