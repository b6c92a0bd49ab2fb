"""`sdrsic reproduce`"""

from pathlib import Path
from typing import Annotated

from sdrsic.cli.options import Json, option, output_option
from sdrsic.cli.output import print_json, progress


def command(
    output: Annotated[Path, output_option("The folder for the figures and their CSV.", "DIR")],
    trials: Annotated[int, option("--trials", "N", "Independent trials for each point.")] = 200,
    only: Annotated[
        list[str] | None,
        option(
            "--only",
            "NAME",
            "Just this experiment (may be repeated): components, weight-error, steady-state, "
            "conditioning, convergence or packets.",
        ),
    ] = None,
    seed: Annotated[int, option("--seed", "N", "Seed of every random draw.")] = 0,
    jobs: Annotated[
        int, option("--jobs", "N", "Processes; -1 is one for each core. Results do not change.")
    ] = -1,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on this Dask cluster instead.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Reproduce the ALMS and ANLMS paper (Li et al., 2018): theory against simulation."""
    from sdrsic.reproduce.run import reproduce

    with progress("Simulating") as update:
        findings = reproduce(
            output,
            trials=trials,
            seed=seed,
            only=only or (),
            jobs=jobs,
            scheduler=scheduler,
            progress=update,
        )
    if as_json:
        print_json({"folder": str(output), "trials": trials, "seed": seed, "findings": findings})
        return
    for name, sentences in findings.items():
        print(f"{output / name}.png, .csv")
        for sentence in sentences:
            print(f"  {sentence}")
