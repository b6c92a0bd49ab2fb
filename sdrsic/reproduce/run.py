"""Runs the experiments, and saves each figure with its numbers."""

import operator
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from sdrsic.errors import InputError
from sdrsic.report.style import save_figure
from sdrsic.reproduce import (
    components,
    conditioning,
    convergence,
    packets,
    steady_state,
    weight_error,
)
from sdrsic.reproduce.experiment import Experiment
from sdrsic.system.atomic import check_writable, write_text
from sdrsic.system.parallel import run_jobs
from sdrsic.text import as_csv

EXPERIMENTS: dict[str, Experiment] = {
    "components": components,
    "weight-error": weight_error,
    "steady-state": steady_state,
    "conditioning": conditioning,
    "convergence": convergence,
    "packets": packets,
}
_MOST_TRIALS = 20_000


def reproduce(
    folder: str | os.PathLike[str],
    *,
    trials: int = 200,
    seed: int = 0,
    only: Sequence[str] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> dict[str, list[str]]:
    """Write NAME.png and NAME.csv for each figure into `folder`; give the findings by NAME."""
    if not 1 <= trials <= _MOST_TRIALS or seed < 0:
        raise InputError(f"--trials must be from 1 to {_MOST_TRIALS}, and --seed 0 or more.")
    if unknown := [name for name in only if name not in EXPERIMENTS]:
        raise InputError(f"there is no experiment {unknown[0]!r}; try {', '.join(EXPERIMENTS)}.")
    chosen = [each for name, each in EXPERIMENTS.items() if not only or name in only]
    todo = [experiment.jobs(trials, seed) for experiment in chosen]
    everything = [job for some in todo for job in some]
    stream = run_jobs(operator.call, everything, jobs=jobs, scheduler=scheduler)
    folder = _prepare(Path(folder))

    values = []
    with closing(stream):
        for value in stream:
            values.append(value)
            progress(len(values) / len(everything))

    findings = {}
    for experiment, some in zip(chosen, todo, strict=True):
        own, values = values[: len(some)], values[len(some) :]
        for plot in experiment.plots(own):
            save_figure(plot.figure, folder / f"{plot.name}.png")
            _save_rows(plot.rows, folder / f"{plot.name}.csv")
            findings[plot.name] = plot.findings
    return findings


def _prepare(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder} ({error.strerror}); name another."
        ) from None
    check_writable(folder / "sinr.png", overwrite=True)
    return folder


def _save_rows(rows: list[dict[str, Any]], path: Path) -> None:
    rounded = [
        {key: f"{value:.6g}" if isinstance(value, float) else value for key, value in row.items()}
        for row in rows
    ]
    write_text(path, as_csv(rounded), overwrite=True)
