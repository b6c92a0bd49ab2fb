"""Describes any file that we can open, whether or not it holds a TX/RX pair."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.names import Catalogue
from sdrsic.recording.picking import Pick, pick_extras, pick_pair
from sdrsic.recording.reading import open_catalogue
from sdrsic.recording.signal import Signal, blocks
from sdrsic.units import to_db


@dataclass(frozen=True)
class SignalOverview:
    """Levels are in dB against an amplitude of 1, and None for silence."""

    name: str
    role: str | None
    samples: int
    stored: str
    sample_rate_hz: float | None
    power_db: float | None
    peak_db: float | None
    dc_db: float | None
    non_finite_samples: int


@dataclass(frozen=True)
class Overview:
    file: str
    format: str
    sample_rate_hz: float | None
    signals: list[SignalOverview]
    others: dict[str, str]
    meta: dict[str, Any]
    warnings: list[str]


def summarise(
    path: Path,
    *,
    tx_var: Sequence[str] = (),
    rx_var: Sequence[str] = (),
    noise_var: Sequence[str] = (),
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    tx_rate_hz: float | None = None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Overview:
    """Read every sample of `path` once, and verify every checksum."""
    catalogue = open_catalogue(path, dtype)
    contents = catalogue.contents
    warnings = list(contents.warnings)
    signals, roles = _roles(catalogue, {"tx": tx_var, "rx": rx_var, "noise": noise_var}, warnings)
    total, done = sum(map(len, signals.values())), 0

    def advance(samples: int) -> None:
        nonlocal done
        done += samples
        progress(done / total)

    rows = []
    for name, signal in signals.items():
        role = roles.get(name)
        given_hz = tx_rate_hz if role == "tx" and tx_rate_hz else sample_rate_hz
        rate_hz = given_hz or contents.rate_of(signal, role)
        rows.append(_measure(name, role, signal, rate_hz, advance))
        if count := rows[-1].non_finite_samples:
            warnings.append(f"{name!r} has samples that are NaN or infinite: {count:,} in all.")
    main = next((s for n, s in signals.items() if roles.get(n) == "rx"), None)
    main = main or next(iter(signals.values()), None)
    meta = contents.meta if main is None else contents.meta_of(main)
    rates_hz = {row.sample_rate_hz for row in rows} or {sample_rate_hz or contents.sample_rate_hz}
    return Overview(
        file=str(path),
        format=contents.format,
        sample_rate_hz=rates_hz.pop() if len(rates_hz) == 1 else None,
        signals=rows,
        others=contents.others,
        meta=meta,
        warnings=list(dict.fromkeys([*meta.get("warnings", []), *warnings])),
    )


def _roles(
    catalogue: Catalogue, chosen: dict[str, Sequence[str]], warnings: list[str]
) -> tuple[dict[str, Signal], dict[str, str]]:
    """The signals, and the role that `cancel` would give to each."""
    picks = {
        role: [
            Pick(catalogue, *each) for v in names for each in catalogue.named(v, f"--{role}-var")
        ]
        for role, names in chosen.items()
        if names
    }
    signals = catalogue.signals | {p.name: p.signal for rows in picks.values() for p in rows}
    try:
        pair = pick_pair(catalogue, chosen["tx"], chosen["rx"], warnings)
        picks = pick_extras(pair | picks, warnings)
    except InputError as error:
        several = len(signals) > 1 and not (catalogue.is_residual or catalogue.is_lone)
        if catalogue.contents.missing or several:
            warnings.append(str(error).partition(" It holds:")[0])
    return signals, {pick.name: role for role, rows in picks.items() for pick in rows}


def _measure(
    name: str,
    role: str | None,
    signal: Signal,
    rate_hz: float | None,
    advance: Callable[[int], None],
) -> SignalOverview:
    signal.verify()
    count, total, energy, peak = 0, 0j, 0.0, 0.0
    for block in blocks(signal):
        advance(len(block))
        finite = np.isfinite(block)
        with np.errstate(all="ignore"):
            samples = (block if finite.all() else block[finite]).astype(complex)
            power = samples.real**2 + samples.imag**2
            count, total, energy = count + len(samples), total + samples.sum(), energy + power.sum()
            peak = power.max(initial=peak)
    mean = total / max(count, 1)
    part = np.empty(0, signal.stored).real.dtype.name
    return SignalOverview(
        name=name,
        role=role,
        samples=len(signal),
        stored=f"{'complex' if signal.is_complex else 'real'} {part}",
        sample_rate_hz=rate_hz,
        power_db=_level_db(energy / max(count, 1)),
        peak_db=_level_db(peak),
        dc_db=_level_db(float(abs(mean)) * float(abs(mean))),
        non_finite_samples=len(signal) - count,
    )


def _level_db(power: float) -> float | None:
    return round(to_db(power), 3) if 0 < power < math.inf else None
