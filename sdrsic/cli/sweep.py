"""`sdrsic sweep`: step the TX gain, and tabulate what each canceller leaves."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.options import Force, Json, option, output_option
from sdrsic.cli.output import print_json, warn
from sdrsic.cli.radio_options import RadioOptions
from sdrsic.cli.twin_options import TwinOptions
from sdrsic.errors import InputError, SdrsicError
from sdrsic.report.endings import check_figure_path
from sdrsic.system.atomic import check_writable, write_text
from sdrsic.system.interrupts import Terminated, stop_on_signals, uninterrupted
from sdrsic.text import as_csv

if TYPE_CHECKING:
    from sdrsic.run.sweep import Row

_COLUMNS = {
    "tx_gain_db": "TX gain", "rx_gain_db": "RX gain", "rx_dbfs": "received",
    "noise_dbfs": "noise", "linear_dbfs": "linear", "alms_dbfs": "ALMS", "anlms_dbfs": "ANLMS",
    "auto_dbfs": "auto",
}  # fmt: skip


@dataclass(frozen=True)
class SweptRadio(RadioOptions):
    tx_gain: Annotated[
        Any,
        typer.Option(
            "--tx-gain",
            metavar="FIRST:LAST:STEP",
            parser=str,
            help="In dB on the radio's own scale, like -40:-10:5. Use an attenuator.",
        ),
    ] = None


def command(
    radio: SweptRadio,
    twin: TwinOptions,
    output: Annotated[Path, output_option("The table, as CSV.")] = Path("sweep.csv"),
    plot: Annotated[Path | None, option("--plot", "FILE", "Draw it: .png, .svg or .pdf.")] = None,
    keep: Annotated[
        Path | None, option("--keep", "FOLDER", "Save each step's capture here.")
    ] = None,
    samples: Annotated[
        int, option("--samples", "N", "Samples to capture at each step.", min=4096)
    ] = 1 << 17,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Step the TX gain upwards, and measure each canceller's residual."""
    from sdrsic.recording import save
    from sdrsic.run.sweep import Sweep, measure_channels, parse_gains_db

    if radio.tx_gain is None:
        raise InputError("say which gains: --tx-gain FIRST:LAST:STEP in dB, like -40:-10:5.")
    gains_db = parse_gains_db(radio.tx_gain)
    kept = {gain_db: keep / f"tx{gain_db:+g}dB.npz" for gain_db in gains_db} if keep else {}
    _check(output, plot, list(kept.values()), force)
    options = replace(radio, tx_gain=None)
    sweep = Sweep(
        lambda tx_db, rx_db: options.open(twin, tx_gain_db=tx_db, rx_gain_db=rx_db),
        gains_db,
        samples,
        radio.rx_gain,
    )

    rows: list[Row] = []
    unheard_db: list[float] = []
    meta: dict[str, Any] = {}
    ending: BaseException | None = None
    try:
        with stop_on_signals():
            for gain_db, capture in sweep.captures():
                if capture is None:
                    unheard_db.append(gain_db)
                    continue
                if keep:
                    save(capture, kept[gain_db], overwrite=force)
                new, meta = measure_channels(gain_db, capture), capture.meta
                with uninterrupted():  # After every step, so that no end loses the rows so far.
                    write_text(output, as_csv(rows + new), overwrite=force or bool(rows))
                    rows += new
                for row in () if as_json else new:
                    _print_row(row, _title(meta) if row is rows[0] else None)
    except (KeyboardInterrupt, Terminated, SdrsicError) as stop:
        if not rows:
            raise
        ending = stop
        sweep.stopped = "it failed" if isinstance(stop, SdrsicError) else "interrupted"
    if not rows:
        raise SdrsicError(f"{sweep.stopped}. Start lower, lower --rx-gain, or add attenuation.")

    if plot:
        from sdrsic.report.style import save_figure
        from sdrsic.report.sweep import sweep_figure

        save_figure(sweep_figure(rows, _title(meta)), plot)
    warnings = list(meta.get("warnings", []))
    if unheard_db:
        warnings.append(f"RX did not hear TX up to a gain of {unheard_db[-1]:g} dB: no rows there.")
    if notes := [row for row in rows if row["note"]]:
        warnings.append("at a TX gain of {tx_gain_db:g} dB, {note}".format(**notes[-1]))
    if as_json:
        files = {"table": str(output), "plot": plot and str(plot), "captures": keep and str(keep)}
        print_json({"rows": rows, "stopped": sweep.stopped, **files, "warnings": warnings})
    else:
        if sweep.stopped:
            print(f"Stopped early: {sweep.stopped}.")
        print(f"wrote {', '.join(str(path) for path in (output, plot, keep) if path)}", flush=True)
        warn(*warnings)
    if isinstance(ending, SdrsicError):
        kind = InputError if isinstance(ending, InputError) else SdrsicError
        raise kind(f"{ending} The rows so far are in {output}.") from ending
    if ending:
        raise ending


def _check(table: Path, plot: Path | None, captures: list[Path], force: bool) -> None:
    """Fail before anything is sent."""
    if table.suffix.lower() != ".csv":
        raise InputError(f"the table is CSV, so {table} must end in .csv; --plot draws it.")
    check_writable(table, overwrite=force)
    if plot:
        check_figure_path(plot)
    for path in captures:
        check_writable(path, overwrite=force)


def _title(meta: dict[str, Any]) -> str:
    name = meta["radio"] + " (simulated)" * meta["simulated"]
    return f"Sweep on {name} at {meta['settings']['sample_rate_hz'] / 1e6:g} MS/s"


def _print_row(row: "Row", title: str | None) -> None:
    heading, channel = ("RX", str(row["channel"])) if "channel" in row else ("", "")
    if title:
        print(f"{title}: gains in dB, levels in dBFS")
        print(heading + "".join(f"{name:>9}" for name in _COLUMNS.values()))
    cells = ("-" if row[key] is None else f"{row[key]:.1f}" for key in _COLUMNS)
    print(channel.rjust(len(heading)) + "".join(f"{cell:>9}" for cell in cells), flush=True)
