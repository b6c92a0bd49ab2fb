"""Describes any file that we can open, whether or not it holds a TX/RX pair."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.names import Catalogue
from sdrsic.recording.reading import open_catalogue, pick_extras, pick_pair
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
    tx_var: str | None = None,
    rx_var: str | None = None,
    noise_var: str | None = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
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
        rate_hz = sample_rate_hz or signal.sample_rate_hz or contents.sample_rate_hz
        rows.append(_measure(name, roles.get(name), signal, rate_hz, advance))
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
    catalogue: Catalogue, chosen: dict[str, str | None], warnings: list[str]
) -> tuple[dict[str, Signal], dict[str, str]]:
    """The signals, and the role that `cancel` would give to each."""
    named = {role: catalogue.named(var, f"--{role}-var") for role, var in chosen.items() if var}
    signals = catalogue.signals | dict(named.values())
    try:
        picks = pick_pair(catalogue, chosen["tx"], chosen["rx"], warnings)
    except InputError as error:
        if catalogue.contents.missing or (len(signals) > 1 and not catalogue.is_residual):
            warnings.append(str(error).partition(" It holds:")[0])
        return signals, {name: role for role, (name, _) in named.items()}
    names = {role: pick.name for role, pick in pick_extras(catalogue, picks, warnings).items()}
    names |= {role: name for role, (name, _) in named.items()}
    return signals, {name: role for role, name in names.items()}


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
