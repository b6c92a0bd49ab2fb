"""`sdrsic compare`."""

from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.canceller_options import Delay, FreezeAfter
from sdrsic.cli.options import Json, option
from sdrsic.cli.output import print_json, progress, warn
from sdrsic.cli.read_options import ReadOptions
from sdrsic.report.endings import check_figure_path


def command(
    reading: ReadOptions,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A recording.")] = None,
    freeze_after: FreezeAfter = None,
    delay_samples: Delay = None,
    rls: Annotated[bool, typer.Option("--rls", help="Add RLS, which is slow.")] = False,
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw them side by side: .png, .svg, .pdf.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Rank linear, ALMS, ANLMS, least squares and auto on one recording."""
    from sdrsic.run.batch import radio_json
    from sdrsic.run.compare import ALGORITHMS, compare

    if plot is not None:
        check_figure_path(plot)
    recording = reading.open(file)
    with progress("comparing") as update:
        ranking = compare(
            recording,
            algorithms=ALGORITHMS + ("rls",) * rls,
            freeze_after=freeze_after,
            delay_samples=delay_samples,
            on_progress=update,
        )
    if as_json:
        for name, result in ranking.items():
            speed = {"speed_sps": round(ranking.speeds_sps[name])}
            print_json(result.to_json() | radio_json(recording) | speed)
    else:
        print(f"{file or reading.name}: {ranking}", flush=True)
        warn(*next(iter(ranking.values())).warnings)
    if plot is not None:
        from sdrsic.report.style import save_figure

        save_figure(ranking.plot(), plot)
