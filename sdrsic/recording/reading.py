"""Opens recordings: picks the signals from one file or several, and gathers their metadata."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.dsp.samples import squeezed
from sdrsic.errors import InputError
from sdrsic.recording.capture import Capture, Recording, signals_of
from sdrsic.recording.detect import open_contents
from sdrsic.recording.names import Catalogue
from sdrsic.recording.picking import Pick, Picks, pick_all, pick_role
from sdrsic.recording.resampling import check_ratio, resampled
from sdrsic.recording.signal import Channels, Samples, Signal, channels_of, finite_blocks, joined

PathLike = str | os.PathLike[str]
Files = PathLike | Sequence[PathLike] | None
Names = str | Sequence[str] | None
Gathered = tuple[dict[str, list[Signal]], float | None, dict[str, Any]]  # Channels, rate, metadata.

_RATE_FROM = ("rx", "tx", "noise", "wanted")  # The first that states one gives the rate.
_SAME_RATE = 1e-6  # Relative. A WAV rounds its rate to 1 Hz.
_SWAPPED = {"tx": ("tx",), "rx": ("rx", "noise", "wanted")}
_SWAPPED["both"] = _SWAPPED["tx"] + _SWAPPED["rx"]


def open_recording(
    path: PathLike | None = None,
    *,
    tx: Files = None,
    rx: Files = None,
    noise: Files = None,
    tx_var: Names = None,
    rx_var: Names = None,
    noise_var: Names = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    tx_rate_hz: float | None = None,
    swap_iq: str | None = None,
) -> Recording:
    """Open a TX/RX pair and leave its samples on disk, to be read by slices.

    Give one `path` that holds both, or the files `tx` and `rx`; `noise` is a further file. The
    `*_var` name variables where the file's names are not clear, and "I_NAME,Q_NAME" joins two.
    A list of files or of variables gives several channels.
    `dtype` is the sample type of raw files, or "TX_TYPE,RX_TYPE". `sample_rate_hz` overrides the
    file's, and `tx_rate_hz` that of TX alone. TX is resampled to RX's rate where the two differ.
    `swap_iq` is "tx", "rx" or "both". Whatever was assumed is in `meta["warnings"]`.
    """
    paths = {"tx": listed(tx), "rx": listed(rx), "noise": listed(noise)}
    if path is not None and not (paths["tx"] or paths["rx"]):
        paths["rx"] = [path]
    elif path is not None or not (paths["tx"] and paths["rx"]):
        raise InputError(
            "name one file that holds TX and RX, or pass both --tx FILE and --rx FILE."
        )
    files = _catalogues(paths, dtype)
    files["tx"] = files["tx"] or files["rx"]
    variables = {"tx": listed(tx_var), "rx": listed(rx_var), "noise": listed(noise_var)}
    warnings: list[str] = []
    picks = pick_all(files, variables, warnings)
    channels, rate_hz, meta = gather(picks, sample_rate_hz, swap_iq, warnings, tx_rate_hz)
    signals = {role: joined(rows) for role, rows in channels.items()}
    return Recording(sample_rate_hz=rate_hz, meta=meta, **signals)


def load(
    path: PathLike | None = None,
    *,
    tx: Files = None,
    rx: Files = None,
    noise: Files = None,
    tx_var: Names = None,
    rx_var: Names = None,
    noise_var: Names = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    tx_rate_hz: float | None = None,
    swap_iq: str | None = None,
) -> Capture:
    """Read a TX/RX pair into memory; the arguments are those of `open_recording`.

    Every checksum is verified, and a sample that is not finite is refused with its index.
    """
    recording = open_recording(
        path, tx=tx, rx=rx, noise=noise, tx_var=tx_var, rx_var=rx_var, noise_var=noise_var,
        dtype=dtype, sample_rate_hz=sample_rate_hz, tx_rate_hz=tx_rate_hz, swap_iq=swap_iq,
    )  # fmt: skip
    files = {"tx": tx or path, "rx": rx or path, "noise": noise or rx or path, "wanted": rx or path}
    arrays = {
        role: _in_memory(signal, role, ", ".join(map(str, listed(files[role]))))
        for role, signal in signals_of(recording).items()
    }
    return Capture(sample_rate_hz=recording.sample_rate_hz, meta=recording.meta, **arrays)


def open_signal(
    path: PathLike,
    *,
    var: str | None = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    swap_iq: bool = False,
    role: str = "rx",
    several: bool = False,
) -> tuple[Samples, float | None]:
    """Open one signal, with its rate if known: a file's only one, a residual, or a capture's RX.

    With `role="tx"` a capture gives its TX. With `several`, it may be (channels, samples).
    The signal's `.meta` is the file's metadata, with what was assumed under "warnings".
    """
    warnings: list[str] = []
    file = open_catalogue(Path(path), dtype)
    side = "tx" if role == "tx" else "rx"
    picks = {side: pick_role(file, role, listed(var), warnings, several=several)}
    channels, rate_hz, meta = gather(picks, sample_rate_hz, "both" if swap_iq else None, warnings)
    return joined([replace(row, meta=meta) for row in channels[side]]), rate_hz


def listed(values: Files) -> list[Any]:
    """An argument that may be left out, or given once or as a list."""
    if not values:
        return []
    return [values] if isinstance(values, str | os.PathLike) else list(values)


def open_catalogue(path: Path, dtype: str | None) -> Catalogue:
    """Of a file that is read alone."""
    (contents,) = open_contents([path], [dtype])
    return Catalogue(contents)


def _catalogues(paths: dict[str, list[Any]], dtype: str | None) -> dict[str, list[Catalogue]]:
    dtypes: list[str | None] = [*dtype.split(",")] if dtype else [None]
    if len(dtypes) > 1 + bool(paths["tx"]):
        raise InputError(
            f"--dtype {dtype} gives more types than there are files; give one, or TX_TYPE,RX_TYPE."
        )
    if len(dtypes) > 1:
        dtypes = [dtypes[role != "tx"] for role, files in paths.items() for _ in files]
    every = [Path(file) for files in paths.values() for file in files]
    opened = map(Catalogue, open_contents(every, dtypes))
    return {role: list(islice(opened, len(files))) for role, files in paths.items()}


def gather(
    picks: Picks,
    sample_rate_hz: float | None,
    swap_iq: str | None,
    warnings: list[str],
    tx_rate_hz: float | None = None,
) -> Gathered:
    """Check the picked channels; give them at one rate, with that rate and RX's metadata."""
    if swap_iq is not None and swap_iq not in _SWAPPED:
        raise InputError(f"--swap-iq {swap_iq} names no signal; use tx, rx or both.")
    main = picks.get("rx") or next(iter(picks.values()))
    meta = main[0].catalogue.contents.meta_of(main[0].signal)
    for role, channels in picks.items():
        for pick in channels:
            _check(pick, role, meta, warnings)
    rate_hz = _rate_hz(picks, sample_rate_hz, tx_rate_hz, warnings)
    signals = {role: [pick.signal for pick in channels] for role, channels in picks.items()}
    for k, pick in enumerate(picks.get("tx", [])):
        own_hz = tx_rate_hz or sample_rate_hz or _stated_hz(pick, "tx")
        if own_hz and rate_hz and not math.isclose(own_hz, rate_hz, rel_tol=_SAME_RATE):
            check_ratio(own_hz, rate_hz)
            signals["tx"][k] = resampled(pick.signal, rate_hz / own_hz, f"TX in {pick.file}")
            meta["tx_resampled_from_hz"] = own_hz
            if not tx_rate_hz:
                warnings.append(
                    f"{pick.file}: TX was resampled from {own_hz:,.10g} Hz to RX's "
                    f"{rate_hz:,.10g} Hz. If a file is wrong, pass --sample-rate."
                )
    for role, rows in signals.items():
        if role in _SWAPPED.get(swap_iq or "", ()):
            rows = [row.mapped(_swap) for row in rows]
        signals[role] = _of_one_length(rows, role, warnings)
    if warnings:
        meta["warnings"] = list(dict.fromkeys([*meta.get("warnings", []), *warnings]))
    return signals, rate_hz, meta


def _check(pick: Pick, role: str, meta: dict[str, Any], warnings: list[str]) -> None:
    file, name, signal = pick
    if not len(signal):
        raise InputError(f"{pick.file}: {name!r} has no samples; record it again.")
    signal.verify_if_small()
    warnings += file.contents.warnings
    if not signal.is_complex:
        warnings.append(
            f"{pick.file}: {name!r} is real, so Q was taken as zero. If it holds I and Q "
            "in turn, save it as complex numbers or as two columns."
        )
    if role in ("tx", "rx") and signal.meta.get("gaps") and signal.meta["gaps"] != meta.get("gaps"):
        sample = signal.meta["gaps"][0]["sample"]
        warnings.append(f"{pick.file}: {role.upper()} has gaps, the first at sample {sample:,}.")


def _of_one_length(rows: list[Signal], role: str, warnings: list[str]) -> list[Signal]:
    """A transmitter is silent once its samples end, but what a receiver missed is unknown."""
    shortest, longest = min(map(len, rows)), max(map(len, rows))
    if shortest == longest:
        return rows
    done = "the shorter end in silence" if role == "tx" else "all were cut to the shortest"
    warnings.append(f"{role.upper()}'s channels have {shortest:,} to {longest:,} samples; {done}.")
    return [row.fitted(longest if role == "tx" else shortest) for row in rows]


def _stated_hz(pick: Pick, role: str) -> float | None:
    return pick.catalogue.contents.rate_of(pick.signal, role)


def _rate_hz(
    picks: Picks, given_hz: float | None, tx_rate_hz: float | None, warnings: list[str]
) -> float | None:
    """That of RX, on which all but TX must agree."""
    for value_hz in (given_hz, tx_rate_hz):
        if value_hz is not None and not 0 < value_hz < math.inf:
            raise InputError(f"the sample rate is {value_hz}; give a positive rate in Hz.")
    roles = sorted(picks.keys() - ({"tx"} if tx_rate_hz else set()), key=_RATE_FROM.index)
    stated = [(r, pick, hz) for r in roles for pick in picks[r] if (hz := _stated_hz(pick, r))]
    rate_hz = given_hz or next((hz for _, _, hz in stated), None)
    if rate_hz is None:
        if tx_rate_hz:
            raise InputError("--tx-rate needs the rate of RX too; pass --sample-rate.")
        if (pick := picks[roles[0]][0]).catalogue.contents.rates_hz:
            warnings.append(f"{pick.file} states several sample rates; pass --sample-rate.")
        return None
    for role, pick, stated_hz in stated:
        if math.isclose(stated_hz, rate_hz, rel_tol=_SAME_RATE):
            continue
        if given_hz is not None:
            warnings.append(
                f"{pick.file} states {stated_hz:,.10g} Hz; using {rate_hz:,.10g} Hz as asked."
                + f" To resample TX, add --tx-rate {stated_hz:.10g}." * (role == "tx")
            )
        elif role != "tx":
            raise InputError(
                f"{role.upper()} in {pick.file} is sampled at {stated_hz:,.10g} Hz and RX at "
                f"{rate_hz:,.10g} Hz; resample one, or pass --sample-rate if a file is wrong."
            )
    return float(rate_hz)


def _swap(samples: np.ndarray) -> np.ndarray:
    swapped = np.empty_like(samples)
    swapped.real, swapped.imag = samples.imag, samples.real
    return swapped


def _in_memory(signal: Signal | Channels, role: str, files: str) -> np.ndarray:
    rows: Any = channels_of(signal)
    try:
        samples = np.empty((len(rows), len(rows[0])), signal.dtype)
    except MemoryError:
        raise InputError(
            f"{role} in {files} has {len(rows[0]):,} samples, too many for memory; "
            "read it by slices with open_recording."
        ) from None
    for k, row in enumerate(rows):
        row.verify()
        done = 0
        for block in finite_blocks(row, f"{channel_name(role, k, len(rows))} in {files}"):
            samples[k, done : done + len(block)] = block
            done += len(block)
    return squeezed(samples)


def channel_name(name: str, index: int, count: int) -> str:
    return f"{name}:{index}" if count > 1 else name
