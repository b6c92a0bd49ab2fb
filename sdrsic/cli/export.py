"""`sdrsic export`."""

from pathlib import Path
from typing import Annotated

import typer

from sdrsic.cli.options import Force, option
from sdrsic.cli.output import print_fields, warn
from sdrsic.errors import InputError

_NOTABLE_LOSS_DB = 1.0


def command(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="An .npz from `cancel -o`.")],
    output: Annotated[
        Path,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="A canceller in C (.c), or only its numbers (.h or .json).",
        ),
    ],
    bits: Annotated[
        int | None, option("--bits", "N", "Use integers of 8 to 18 bits, and write test vectors.")
    ] = None,
    track: Annotated[
        bool, typer.Option("--track", help="Follow gain, phase and DC as they drift.")
    ] = False,
    full_scale: Annotated[
        float | None,
        option(
            "--full-scale",
            "LEVEL",
            "What the integers' full scale stands for: 1 for a capture from a radio. "
            "By default, the power of two that fits.",
        ),
    ] = None,
    force: Force = False,
) -> None:
    """Write a saved model as a canceller in C, in floating or fixed point."""
    from sdrsic.core.canceller import Canceller
    from sdrsic.export import firmware, tables
    from sdrsic.system.atomic import atomic_write_all

    def write(texts: dict[Path, str]) -> None:
        with atomic_write_all(list(texts), overwrite=force) as files:
            for file, text in zip(files, texts.values(), strict=True):
                file.write(text.encode())

    suffix = output.suffix.lower()
    if suffix not in (".c", ".h", ".json"):
        raise InputError(f"cannot export to {output}; end its name in .c, .h or .json.")
    if suffix != ".c" and (bits is not None or track):
        raise InputError(f"--bits and --track are for a canceller in C; end {output} in .c.")
    if full_scale is not None and bits is None:
        raise InputError("--full-scale is that of integers; add --bits 16.")
    canceller = Canceller.load(model)
    fitted = canceller.model
    if fitted is None:
        raise InputError("that canceller was saved before it had a model; fit it first.")
    if suffix != ".c":
        write({output: (tables.as_header if suffix == ".h" else tables.as_json)(fitted)})
        print(f"wrote {output}: {len(canceller.weights)} weights and DC")
        if extras := fitted.extras():
            warn(f"the model has {' and '.join(extras)}; apply its optional fields too.")
        return

    if bits is None:
        built = firmware.in_float(fitted, track=track)
    else:
        built = firmware.in_fixed_point(fitted, bits, track=track, full_scale=full_scale)
    texts = {output: built.source}
    if built.vectors is not None:
        texts[output.with_suffix(".vectors.hex")] = built.vectors
    write(texts)
    print_fields(f"wrote {' and '.join(map(str, texts))}", built.facts.items())
    if (built.lost_db or 0) > _NOTABLE_LOSS_DB:
        warn("rounding costs over 1 dB. More --bits, or a fit with fewer weights, would cost less.")
    if fitted.cfo_rad and not track:
        warn("the model has a carrier offset, and a new stream starts at any phase: add --track.")
