"""`sdrsic compare`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from sdrsic.cli.canceller_options import Delay, FreezeAfter
from sdrsic.cli.level_options import FullScaleDbm, NoiseDbm
from sdrsic.cli.options import Force, Json, option
from sdrsic.cli.output import print_json, progress, warn
from sdrsic.cli.read_options import ReadOptions
from sdrsic.errors import InputError
from sdrsic.report.endings import check_figure_path, check_table_path
from sdrsic.system.atomic import check_writable

if TYPE_CHECKING:
    import numpy as np

Value = TypeVar("Value")
Named = list[str] | None
_own = partial(option, rich_help_panel="Your own cancellers (repeat for each)")


def command(
    reading: ReadOptions,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="A recording.")] = None,
    freeze_after: FreezeAfter = None,
    delay_samples: Delay = None,
    split: Annotated[
        float | None,
        option(
            "--split", "FRACTION", "Train on this fraction of RX, freeze, and test on the rest."
        ),
    ] = None,
    order: Annotated[int, option("--order", "P", "Order of the memory polynomial baseline.")] = 7,
    taps: Annotated[int, option("--taps", "L", "Taps of the memory polynomial baseline.")] = 13,
    rls: Annotated[bool, typer.Option("--rls", help="Add RLS, which is slow.")] = False,
    residual: Annotated[
        Named,
        _own("--residual", "NAME=FILE", "Its residual, for all of RX or for the scored span."),
    ] = None,
    weights: Annotated[
        Named, _own("--weights", "NAME=COUNT", "Its number of complex weights.")
    ] = None,
    multiplications: Annotated[
        Named, _own("--multiplications", "NAME=COUNT", "Its real multiplications a sample.")
    ] = None,
    frozen: Annotated[
        Named, _own("--frozen", "NAME=FRACTION", "Where its training ended; 1 if it adapts.")
    ] = None,
    noise_dbm: NoiseDbm = None,
    full_scale_dbm: FullScaleDbm = None,
    table: Annotated[
        Path | None, option("--table", "FILE", "Write the table: .csv, .md, .tex.")
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw them side by side: .png, .svg, .pdf.")
    ] = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Rank our cancellers, a memory polynomial baseline and your own on one recording."""
    from sdrsic.run.batch import radio_json
    from sdrsic.run.compare import algorithm_names, compare

    if plot is not None:
        check_figure_path(plot)
    if table is not None:
        check_table_path(table)
        if table.suffix.lower() == ".csv" and not _is_our_table(table):  # It may be a recording.
            check_writable(table, overwrite=force)
    recording = reading.open(file)
    own_files = _by_name("--residual", "FILE", residual, Path)
    with progress("comparing") as update:
        ranking = compare(
            recording,
            {name: _read(path) for name, path in own_files.items()},
            algorithms=algorithm_names(with_slow=rls),
            freeze_after=freeze_after,
            delay_samples=delay_samples,
            split=split,
            order=order,
            taps=taps,
            weights=_by_name("--weights", "COUNT", weights, int),
            multiplications=_by_name("--multiplications", "COUNT", multiplications, int),
            frozen_after=_by_name("--frozen", "FRACTION", frozen, float),
            noise_dbm=noise_dbm,
            full_scale_dbm=full_scale_dbm,
            on_progress=update,
        )
    if as_json:
        for name, result in ranking.items():
            speed_sps = ranking.speeds_sps.get(name)
            cost = {"multiplications": ranking.multiplications[name]}
            cost["speed_sps"] = None if speed_sps is None else round(speed_sps)
            print_json(result.to_json() | radio_json(recording) | cost)
    else:
        print(f"{file or reading.name}: {ranking}", flush=True)
        warn(*ranking.warnings)
    if table is not None:
        ranking.write_table(table)
    if plot is not None:
        from sdrsic.report.style import save_figure

        save_figure(ranking.plot(), plot)


def _by_name(flag: str, kind: str, pairs: Named, parse: Callable[[str], Value]) -> dict[str, Value]:
    values: dict[str, Value] = {}
    for pair in pairs or ():
        name, _, text = pair.partition("=")
        try:
            if not name or not text or name in values:
                raise ValueError
            values[name] = parse(text)
        except ValueError:
            raise InputError(f"{flag} takes NAME={kind}, once a name, not {pair!r}.") from None
    return values


def _read(path: Path) -> "np.ndarray":
    from sdrsic.recording import open_signal
    from sdrsic.recording.signal import length_of, span_of

    samples, _ = open_signal(path, several=True)
    return span_of(samples, 0, length_of(samples))


def _is_our_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10) == b"canceller,"
