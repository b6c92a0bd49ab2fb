"""Opens recordings: picks the signals from one file or several, and gathers their metadata."""

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.capture import Capture, Recording, signals_of
from sdrsic.recording.contents import Contents
from sdrsic.recording.detect import open_contents
from sdrsic.recording.names import Catalogue
from sdrsic.recording.signal import Samples, Signal, finite_blocks

PathLike = str | os.PathLike[str]
Gathered = tuple[dict[str, Signal], float | None, dict[str, Any]]  # Signals, rate and metadata.

_SWAPPED = {"tx": ("tx",), "rx": ("rx", "noise", "wanted")}
_SWAPPED["both"] = _SWAPPED["tx"] + _SWAPPED["rx"]


class Pick(NamedTuple):
    contents: Contents
    name: str
    signal: Signal

    @property
    def sample_rate_hz(self) -> float | None:
        return self.signal.sample_rate_hz or self.contents.sample_rate_hz


def open_recording(
    path: PathLike | None = None,
    *,
    tx: PathLike | None = None,
    rx: PathLike | None = None,
    noise: PathLike | None = None,
    tx_var: str | None = None,
    rx_var: str | None = None,
    noise_var: str | None = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    swap_iq: str | None = None,
) -> Recording:
    """Open a TX/RX pair and leave its samples on disk, to be read by slices.

    Give one `path` that holds both, or the files `tx` and `rx`; `noise` is a further file. The
    `*_var` name variables where the file's names are not clear, and "I_NAME,Q_NAME" joins two.
    `dtype` is the sample type of raw files, or "TX_TYPE,RX_TYPE". `sample_rate_hz` overrides the
    file's. `swap_iq` is "tx", "rx" or "both". Whatever was assumed is in `meta["warnings"]`.
    """
    if path is not None and tx is None and rx is None:
        files = [path]
    elif path is None and tx is not None and rx is not None:
        files = [tx, rx]
    else:
        raise InputError(
            "name one file that holds TX and RX, or pass both --tx FILE and --rx FILE."
        )
    dtypes: list[str | None] = [*dtype.split(",")] if dtype else [None]
    if len(dtypes) > len(files):
        raise InputError(f"--dtype {dtype} gives more types than there are files; give one each.")
    if noise is not None and len(dtypes) > 1:
        dtypes.append(dtypes[-1])
    paths = [Path(file) for file in (*files, noise) if file is not None]
    catalogues = [Catalogue(contents) for contents in open_contents(paths, dtypes)]
    warnings: list[str] = []

    receiver = catalogues[len(files) - 1]
    if len(files) == 1 or Path(receiver.contents.name).samefile(catalogues[0].contents.name):
        picks = pick_pair(receiver, tx_var, rx_var, warnings)
    else:
        picks = {
            "tx": pick_one(catalogues[0], "tx", tx_var, warnings),
            "rx": pick_one(receiver, "rx", rx_var, warnings),
        }
    if noise is not None:
        picks["noise"] = pick_one(catalogues[-1], "noise", noise_var, warnings)
    elif noise_var:
        picks["noise"] = pick_one(receiver, "noise", noise_var, warnings)
    picks = pick_extras(receiver, picks, warnings)
    signals, rate_hz, meta = gather(picks, sample_rate_hz, swap_iq, warnings)
    return Recording(sample_rate_hz=rate_hz, meta=meta, **signals)


def load(
    path: PathLike | None = None,
    *,
    tx: PathLike | None = None,
    rx: PathLike | None = None,
    noise: PathLike | None = None,
    tx_var: str | None = None,
    rx_var: str | None = None,
    noise_var: str | None = None,
    dtype: str | None = None,
    sample_rate_hz: float | None = None,
    swap_iq: str | None = None,
) -> Capture:
    """Read a TX/RX pair into memory; the arguments are those of `open_recording`.

    Every checksum is verified, and a sample that is not finite is refused with its index.
    """
    recording = open_recording(
        path, tx=tx, rx=rx, noise=noise, tx_var=tx_var, rx_var=rx_var, noise_var=noise_var,
        dtype=dtype, sample_rate_hz=sample_rate_hz, swap_iq=swap_iq,
    )  # fmt: skip
    files = {"tx": tx or path, "rx": rx or path, "noise": noise or rx or path, "wanted": rx or path}
    arrays = {
        role: _in_memory(signal, f"{role} in {files[role]}")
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
) -> tuple[Samples, float | None]:
    """Open one signal, with its rate if known: a file's only one, a residual, or a capture's RX.

    With `role="tx"` a capture gives its TX.
    The signal's `.meta` is the file's metadata, with what was assumed under "warnings".
    """
    warnings: list[str] = []
    picks = {"rx": pick_one(open_catalogue(Path(path), dtype), role, var, warnings)}
    signals, rate_hz, meta = gather(picks, sample_rate_hz, "rx" if swap_iq else None, warnings)
    return replace(signals["rx"], meta=meta), rate_hz


def open_catalogue(path: Path, dtype: str | None) -> Catalogue:
    """Of a file that is read alone."""
    (contents,) = open_contents([path], [dtype])
    return Catalogue(contents)


def pick_one(catalogue: Catalogue, role: str, var: str | None, warnings: list[str]) -> Pick:
    flag = f"--{role}-var"
    name = var or catalogue.single(role, flag, warnings)
    return Pick(catalogue.contents, *catalogue.named(name, flag))


def pick_pair(
    catalogue: Catalogue, tx_var: str | None, rx_var: str | None, warnings: list[str]
) -> dict[str, Pick]:
    tx = catalogue.named(tx_var, "--tx-var")[0] if tx_var else None
    rx = catalogue.named(rx_var, "--rx-var")[0] if rx_var else None
    tx, rx = catalogue.pair(tx, rx, warnings)
    if tx == rx:
        raise catalogue.error(f"TX and RX are both {tx!r}; check --tx-var and --rx-var")
    return {
        "tx": pick_one(catalogue, "tx", tx, warnings),
        "rx": pick_one(catalogue, "rx", rx, warnings),
    }


def pick_extras(
    receiver: Catalogue, picks: dict[str, Pick], warnings: list[str]
) -> dict[str, Pick]:
    """`picks`, with the noise and the wanted signal that lie beside RX."""
    picks = dict(picks)
    taken = {pick.name for pick in picks.values() if pick.contents is receiver.contents}
    for role in ("noise", "wanted"):
        names = [name for name in receiver.claimants(role) if name not in taken]
        if role in picks or not names:
            continue
        if len(names) > 1:
            warnings.append(
                f"{receiver.contents.name}: {len(names)} signals could be the {role}, so none was "
                "used; choose with --noise-var."
            )
        elif len(receiver.signals[names[0]]):
            picks[role] = pick_one(receiver, role, names[0], warnings)
    return picks


def gather(
    picks: dict[str, Pick], sample_rate_hz: float | None, swap_iq: str | None, warnings: list[str]
) -> Gathered:
    """Check the picked signals; give them with their common rate and RX's metadata."""
    if swap_iq is not None and swap_iq not in _SWAPPED:
        raise InputError(f"--swap-iq {swap_iq} names no signal; use tx, rx or both.")
    meta = picks["rx"].contents.meta_of(picks["rx"].signal)
    signals = {}
    for role, (contents, name, signal) in picks.items():
        if not len(signal):
            raise InputError(f"{contents.name}: {name!r} has no samples; record it again.")
        signal.verify_if_small()
        warnings += contents.warnings
        if not signal.is_complex:
            warnings.append(
                f"{contents.name}: {name!r} is real, so Q was taken as zero. If it holds I and Q "
                "in turn, save it as complex numbers or as two columns."
            )
        if role == "tx" and signal.meta.get("gaps") and signal.meta["gaps"] != meta.get("gaps"):
            sample = signal.meta["gaps"][0]["sample"]
            warnings.append(f"{contents.name}: TX has gaps, the first at sample {sample:,}.")
        signals[role] = signal.mapped(_swap) if role in _SWAPPED.get(swap_iq or "", ()) else signal
    rate_hz = _common_rate_hz(picks, sample_rate_hz, warnings)
    if warnings:
        meta["warnings"] = list(dict.fromkeys([*meta.get("warnings", []), *warnings]))
    return signals, rate_hz, meta


def _common_rate_hz(
    picks: dict[str, Pick], given_hz: float | None, warnings: list[str]
) -> float | None:
    if given_hz is not None and not 0 < given_hz < math.inf:
        raise InputError(f"the sample rate is {given_hz}; give a positive rate in Hz.")
    stated = {role: pick.sample_rate_hz for role, pick in picks.items() if pick.sample_rate_hz}
    rate_hz = given_hz or stated.get("rx") or stated.get("tx")
    if rate_hz is None:
        contents = picks["rx"].contents
        if contents.rates_hz:
            warnings.append(f"{contents.name} states several sample rates; pass --sample-rate.")
        return None
    for role, stated_hz in stated.items():
        if math.isclose(stated_hz, rate_hz, rel_tol=1e-6):
            continue
        name = picks[role].contents.name
        if given_hz is None:
            raise InputError(
                f"{role.upper()} in {name} is sampled at {stated_hz:,.10g} Hz and RX at "
                f"{rate_hz:,.10g} Hz; resample one, or pass --sample-rate if a file is wrong."
            )
        warnings.append(f"{name} states {stated_hz:,.10g} Hz; using {rate_hz:,.10g} Hz as asked.")
    return float(rate_hz)


def _swap(samples: np.ndarray) -> np.ndarray:
    swapped = np.empty_like(samples)
    swapped.real, swapped.imag = samples.imag, samples.real
    return swapped


def _in_memory(signal: Signal, label: str) -> np.ndarray:
    try:
        samples = np.empty(len(signal), signal.dtype)
    except MemoryError:
        raise InputError(
            f"{label} has {len(signal):,} samples, too many for memory; "
            "read it by slices with open_recording."
        ) from None
    signal.verify()
    done = 0
    for block in finite_blocks(signal, label):
        samples[done : done + len(block)] = block
        done += len(block)
    return samples
