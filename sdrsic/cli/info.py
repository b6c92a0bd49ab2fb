"""`sdrsic info`: say what a file holds."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.options import Json
from sdrsic.cli.output import print_fields, print_json, print_table, progress, warn
from sdrsic.cli.read_options import ReadOptions
from sdrsic.errors import InputError
from sdrsic.text import printable

if TYPE_CHECKING:
    from sdrsic.recording.overview import Overview, SignalOverview

_SHOWN_GAPS = 3
_SHOWN_LETTERS = 100


def command(
    read: ReadOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE...", help="Any file that sdrsic reads.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Describe a recording: its format, signals, levels and metadata. Verifies checksums."""
    from sdrsic.recording.overview import summarise
    from sdrsic.recording.picking import shared_out

    both = {"tx_var": read.tx_var, "rx_var": read.rx_var, "noise_var": read.noise_var}
    jobs: list[tuple[Path, dict[str, Any], str | None]]
    jobs = [(path, {key: names or [] for key, names in both.items()}, None) for path in files or []]
    for role, paths in {"tx": read.tx, "rx": read.rx, "noise": read.noise}.items():
        if paths:
            shares = zip(
                paths, shared_out(len(paths), role, both[f"{role}_var"] or []), strict=True
            )
            jobs += [(path, {f"{role}_var": share}, role) for path, share in shares]
    if not jobs:
        raise InputError("name a file to describe: `sdrsic info FILE`.")
    dtypes = read.dtype.split(",") if read.dtype else [None]
    for number, (path, variables, side) in enumerate(jobs):
        rate_hz = (read.tx_rate_hz if side == "tx" else None) or read.sample_rate_hz
        with progress("reading") as update:
            overview = summarise(
                path, dtype=dtypes[0 if side in (None, "tx") else -1], sample_rate_hz=rate_hz,
                tx_rate_hz=read.tx_rate_hz, progress=update, **variables,
            )  # fmt: skip
        if as_json:
            print_json(asdict(overview))
        else:
            print(end="\n" * (number > 0))
            _show(overview)


def _show(overview: "Overview") -> None:
    rate_hz = overview.sample_rate_hz
    rates_differ = not rate_hz and any(signal.sample_rate_hz for signal in overview.signals)
    unknown = "differs between signals" if rates_differ else "not stated"
    fields = [
        ("format", overview.format),
        ("sample rate", _scaled(rate_hz, "S/s") if rate_hz else unknown),
        *_channels([signal.role for signal in overview.signals]),
        *_meta_fields(overview.meta),
        *((name, what) for name, what in overview.others.items() if name != "sample_rate"),
    ]
    print_fields(
        overview.file,
        [(printable(key, 40), printable(text, _SHOWN_LETTERS)) for key, text in fields],
    )
    if overview.signals:
        unit = "dBFS" if overview.meta.get("full_scale") == 1 else "dB"
        header = ["signal", "role", "samples", "duration", "stored as"]
        print()
        print_table(
            header + [f"{level} {unit}" for level in ("power", "peak", "DC")],
            [[printable(signal.name, 60), *_cells(signal)] for signal in overview.signals],
        )
    warn(*(printable(warning, 1000) for warning in overview.warnings))


def _channels(roles: list[str | None]) -> list[tuple[str, str]]:
    tx, rx = roles.count("tx"), roles.count("rx")
    return [("channels", f"{tx} TX, {rx} RX")] if tx and rx and tx + rx > 2 else []


def _cells(signal: "SignalOverview") -> list[str]:
    rate_hz = signal.sample_rate_hz
    levels_db = signal.power_db, signal.peak_db, signal.dc_db
    return [
        signal.role or "-",
        f"{signal.samples:,}",
        _scaled(signal.samples / rate_hz, "s", digits=4) if rate_hz else "-",
        signal.stored,
        *("-" if level_db is None else f"{level_db:z.1f}" for level_db in levels_db),
    ]


def _meta_fields(meta: dict[str, Any]) -> list[tuple[str, str]]:
    fields = []
    if "simulated" in meta:
        fields.append(("origin", "simulated" if meta["simulated"] else "measured"))
    for key, value in meta.items():
        if key in ("settings", "cancelled") and isinstance(value, dict):
            fields += [_setting(*item) for item in value.items() if item[1] not in (None, [], {})]
        elif key == "gaps":
            fields.append(("gaps", _gaps(value)))
        elif key not in ("simulated", "warnings") and value is not None:
            fields.append((key.replace("_", " "), _plain(value)))
    return fields


def _setting(key: str, value: Any) -> tuple[str, str]:
    if key.endswith("_db") and isinstance(value, float):
        return key, f"{value:.1f}"
    if key.endswith("_hz") and isinstance(value, float):
        return key, _scaled(value, "Hz")
    return key, _plain(value)


def _gaps(gaps: list[dict[str, Any]]) -> str:
    shown = [
        f"{gap.get('lost_samples') or 'some'} lost at sample {gap['sample']:,}"
        for gap in gaps[:_SHOWN_GAPS]
    ]
    more = [f"and {len(gaps) - _SHOWN_GAPS:,} more"] * (len(gaps) > _SHOWN_GAPS)
    return "; ".join(shown + more) or "none"


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_plain(item)}" for key, item in value.items())
    if isinstance(value, float):
        return f"{value:g}"
    return value if isinstance(value, str) else json.dumps(value)


def _scaled(value: float, unit: str, digits: int = 9) -> str:
    prefixes = (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3), ("u", 1e-6))
    factors = prefixes[3:] if unit == "s" else prefixes[:4]
    prefix, factor = next((pair for pair in factors if abs(value) >= pair[1]), factors[-1])
    return f"{value / factor:.{digits}g} {prefix}{unit}"
