"""`sdrsic convert`: save a recording in another format."""

from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.options import Force, output_option
from sdrsic.cli.output import progress, warn
from sdrsic.cli.read_options import ReadOptions
from sdrsic.errors import InputError


def command(
    read: ReadOptions,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="FILE", help="The input (none with --tx), then the output unless -o names it."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        output_option(
            "The extension picks the format: .npz, .mat, .sigmf, .sigmf-meta, "
            ".sigmf-collection, .npy, .wav, .csv, or raw .cf32, .cf64, .ci16, .ci8, .cu8."
        ),
    ] = None,
    normalise: Annotated[
        bool, typer.Option("--normalise", help="Scale TX and RX to peak at 0.9, to suit integers.")
    ] = False,
    force: Force = False,
) -> None:
    """Save a TX/RX pair, or one signal, in another format."""
    from sdrsic.recording.conversion import convert

    inputs = list(files or [])
    expected = 0 if read.tx or read.rx else 1
    if output is None and len(inputs) > expected:
        output = inputs.pop()
    if output is None or len(inputs) != expected:
        raise InputError(
            "name one input and one output: `sdrsic convert IN -o OUT`, "
            "or `sdrsic convert --tx FILE --rx FILE -o OUT`."
        )
    with progress("converting") as update:
        paths, warnings = convert(
            inputs[0] if inputs else None, output, normalise=normalise, overwrite=force,
            progress=update, **vars(read),
        )  # fmt: skip
    warn(*warnings)
    for path in paths:
        print(f"wrote {path}")
