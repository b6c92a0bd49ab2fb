"""`sdrsic compare`."""

from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.canceller_options import Delay, FreezeAfter
from sdrsic.cli.options import Json
from sdrsic.cli.output import print_json, print_table, progress, warn
from sdrsic.cli.read_options import ReadOptions


def command(
    reading: ReadOptions,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A recording.")] = None,
    freeze_after: FreezeAfter = None,
    delay_samples: Delay = None,
    rls: Annotated[bool, typer.Option("--rls", help="Add RLS, which is slow.")] = False,
    as_json: Json = False,
) -> None:
    """Rank linear, ALMS, ANLMS, least squares and auto on one recording."""
    from sdrsic.run.batch import radio_json
    from sdrsic.run.compare import ALGORITHMS, compare

    recording = reading.open(file)
    with progress("comparing") as update:
        entries = compare(
            recording,
            ALGORITHMS + ("rls",) * rls,
            freeze_after=freeze_after,
            delay_samples=delay_samples,
            on_progress=update,
        )
    if as_json:
        for entry in entries:
            speed = {"speed_sps": round(entry.speed_sps)}
            print_json(entry.result.to_json() | radio_json(recording) | speed)
        return
    best = entries[0].result
    print(f"{file or reading.rx}: {best.samples:,} samples{', simulated' * best.simulated}")
    print_table(
        ["algorithm", "cancels dB", "above noise dB", "weights", "converged at", "MS/s"],
        (
            [
                "least squares" if result.algorithm == "ls" else result.algorithm,
                f"{result.cancellation_db:.1f}",
                "-" if result.above_noise_db is None else f"{result.above_noise_db:.1f}",
                str(result.weights),
                f"{result.converged_samples:,}",
                f"{entry.speed_sps / 1e6:.3g}",
            ]
            for entry in entries
            for result in [entry.result]
        ),
    )
    for warning in best.warnings:
        warn(warning)
