"""Copies what one file holds into another format, checking every sample on the way."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.capture import signals_of
from sdrsic.recording.names import Catalogue
from sdrsic.recording.picking import pick_role
from sdrsic.recording.reading import Gathered, channel_name, gather, open_catalogue, open_recording
from sdrsic.recording.signal import Signal, channels_of, finite_blocks, joined
from sdrsic.recording.writing import ROLES, check_output, save_signals, stored_names

_NORMALISED_PEAK = 0.9  # Clear of full scale, where the peak would look like clipping.


def convert(
    path: Path | None,
    output: Path,
    *,
    normalise: bool = False,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda fraction: None,
    **reading: Any,
) -> tuple[list[Path], list[str]]:
    """Save a pair or a lone signal as `output`; `reading` is as for `open_recording`.

    Returns the files made, and the warnings that reading gave.
    """
    signals, rate_hz, meta = _open(path, reading)
    counts = {name: len(rows) for name, rows in signals.items()}
    check_output(output, stored_names(output, counts), overwrite=overwrite)
    total, done = 2 * sum(len(row) for rows in signals.values() for row in rows), 0

    def counted(block: np.ndarray) -> np.ndarray:
        nonlocal done
        done += len(block)
        progress(min(done / total, 1.0))
        return block

    signals = {name: [row.mapped(counted) for row in rows] for name, rows in signals.items()}
    peaks = {name: _checked_peak(name, rows) for name, rows in signals.items()}
    if normalise:
        signals, meta = _normalised(signals, peaks, meta)
    whole = {name: joined(rows) for name, rows in signals.items()}
    paths = save_signals(whole, output, sample_rate_hz=rate_hz, meta=meta, overwrite=overwrite)
    return paths, meta.get("warnings", [])


def _open(path: Path | None, reading: dict[str, Any]) -> Gathered:
    chosen = any(
        reading.get(key) for key in ("tx", "rx", "noise", "tx_var", "rx_var", "tx_rate_hz")
    )
    if path is not None and not chosen:
        catalogue = open_catalogue(path, reading.get("dtype"))
        if catalogue.is_lone or catalogue.is_residual:
            return _open_lone(catalogue, reading.get("sample_rate_hz"), reading.get("swap_iq"))
    recording = open_recording(path, **reading)
    signals: dict[str, Any] = {r: [*channels_of(s)] for r, s in signals_of(recording).items()}
    return signals, recording.sample_rate_hz, recording.meta


def _open_lone(catalogue: Catalogue, rate_hz: float | None, swap_iq: str | None) -> Gathered:
    warnings: list[str] = []
    picks = pick_role(catalogue, "rx", [], warnings)
    if catalogue.is_residual and "model" in catalogue.contents.others:
        warnings.append(f"{picks[0].file}: only its residual was copied, not its model.")
    signals, rate_hz, meta = gather({"rx": picks}, rate_hz, swap_iq and "both", warnings)
    name = picks[0].signal.role or picks[0].signal.group or picks[0].name
    return {name if name in (*ROLES, "residual") else "samples": signals["rx"]}, rate_hz, meta


def _checked_peak(name: str, rows: list[Signal]) -> float:
    peak = 0.0
    for k, row in enumerate(rows):
        row.verify()
        for block in finite_blocks(row, channel_name(name, k, len(rows))):
            peak = max(peak, float(np.abs(block.view(block.real.dtype)).max()))
    return peak


def _normalised(
    signals: dict[str, list[Signal]], peaks: dict[str, float], meta: dict[str, Any]
) -> tuple[dict[str, list[Signal]], dict[str, Any]]:
    """TX has a gain of its own. The rest share one, which keeps the noise floor true."""
    received_peak = max((peak for name, peak in peaks.items() if name != "tx"), default=0.0)
    scaled = {}
    for name, rows in signals.items():
        peak = peaks["tx"] if name == "tx" else received_peak
        if not peak:
            raise InputError(f"{name} is silent, so it cannot be normalised; drop --normalise.")
        scaled[name] = [_scaled(row, _NORMALISED_PEAK / peak) for row in rows]
    if "full_scale" in meta and received_peak:
        meta = {**meta, "full_scale": meta["full_scale"] * _NORMALISED_PEAK / received_peak}
    return scaled, meta


def _scaled(signal: Signal, gain: float) -> Signal:
    return signal.mapped(lambda samples: samples * gain)
