"""`sdrsic export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from sdrsic.cli.options import Force, option
from sdrsic.cli.output import print_fields, warn
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.core.model import Model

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
        bool, typer.Option("--track", help="Track gain, phase and DC as they drift.")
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
    """Write a saved model as a canceller in C, in floating or fixed point.

    A model of several RX channels gives a file for each: model-rx0.c, model-rx1.c...
    """
    from sdrsic.core.canceller import Canceller
    from sdrsic.export.c_source import for_channel
    from sdrsic.system.atomic import atomic_write_all

    suffix = output.suffix.lower()
    if suffix not in (".c", ".h", ".json"):
        raise InputError(f"cannot export to {output}; end its name in .c, .h or .json.")
    if suffix != ".c" and (bits is not None or track):
        raise InputError(f"--bits and --track are for a canceller in C; end {output} in .c.")
    if full_scale is not None and bits is None:
        raise InputError("--full-scale is that of integers; add --bits 16.")
    models = [channel.model for channel in Canceller.load(model).channels]
    parts: list[_Part] = []
    for k, fitted in enumerate(models):
        path = output if len(models) == 1 else output.with_stem(f"{output.stem}-rx{k}")
        try:
            if fitted is None:
                raise InputError("that canceller was saved before it had a model; fit it first.")
            if suffix == ".c":
                part = _in_c(fitted, path, bits, track, full_scale)
            else:
                part = _numbers(fitted, path)
        except InputError as error:
            raise InputError(f"RX {k}: " * (len(models) > 1) + str(error)) from None
        if len(models) > 1 and suffix != ".json":
            part.texts[path] = for_channel(part.texts[path], k)
            part.facts["channel"] = f"RX {k} of {len(models)}; its names begin with sdrsic_rx{k}_"
        parts.append(part)

    texts = {path: text for part in parts for path, text in part.texts.items()}
    with atomic_write_all(list(texts), overwrite=force) as files:
        for file, text in zip(files, texts.values(), strict=True):
            file.write(text.encode())
    for part in parts:
        print_fields(f"wrote {' and '.join(map(str, part.texts))}{part.remark}", part.facts.items())
    warn(*dict.fromkeys(warning for part in parts for warning in part.warnings))


class _Part(NamedTuple):
    """What is written and said for one RX channel."""

    texts: dict[Path, str]
    facts: dict[str, str]
    warnings: list[str]
    remark: str = ""


def _numbers(model: "Model", path: Path) -> _Part:
    from sdrsic.export import tables

    text = (tables.as_header if path.suffix.lower() == ".h" else tables.as_json)(model)
    extras = " and ".join(model.extras())
    warnings = [f"the model has {extras}; apply its optional fields too."] if extras else []
    return _Part({path: text}, {}, warnings, f": {model.weight_count} weights and DC")


def _in_c(
    model: "Model", path: Path, bits: int | None, track: bool, full_scale: float | None
) -> _Part:
    from sdrsic.export import firmware

    if bits is None:
        built = firmware.in_float(model, track=track)
    else:
        built = firmware.in_fixed_point(model, bits, track=track, full_scale=full_scale)
    part = _Part({path: built.source}, dict(built.facts), [])
    if built.vectors is not None:
        part.texts[path.with_suffix(".vectors.hex")] = built.vectors
    if (built.lost_db or 0) > _NOTABLE_LOSS_DB:
        part.warnings.append(
            "rounding costs over 1 dB. More --bits, or a fit with fewer weights, would cost less."
        )
    if model.cfo_rad and not track:
        part.warnings.append(
            "the model has a carrier offset, and a new stream starts at any phase: add --track."
        )
    return part
