"""What was sent and what came back, in memory or still on disk."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.recording.signal import Samples
from sdrsic.recording.writing import ROLES, save_signals


@dataclass(frozen=True, eq=False)
class Recording:
    """A TX/RX pair whose samples may still be on disk, so that any length fits in memory."""

    tx: Samples
    rx: Samples
    sample_rate_hz: float | None = None
    noise: Samples | None = None
    wanted: Samples | None = None
    meta: dict[str, Any] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write it in the format that the extension names, and return the files made."""
        return save(self, path, overwrite=overwrite)


@dataclass(frozen=True, eq=False)
class Capture(Recording):
    """A TX/RX pair in memory, as 1-D complex arrays.

    `tx` is what the DAC got and `rx` is as received; their lengths may differ. `noise` is RX with
    TX silent. `wanted` is the far end's true share of `rx`, which only a simulation knows.
    """

    tx: np.ndarray
    rx: np.ndarray
    noise: np.ndarray | None = None
    wanted: np.ndarray | None = None


def save(
    recording: Recording, path: str | os.PathLike[str], *, overwrite: bool = False
) -> list[Path]:
    """Write `recording` to `path`, and return the files made: some formats need one a signal."""
    return save_signals(
        signals_of(recording), path, sample_rate_hz=recording.sample_rate_hz, meta=recording.meta,
        overwrite=overwrite,
    )  # fmt: skip


def signals_of(recording: Recording) -> dict[str, Any]:
    """Those that it has, by role."""
    return {role: s for role in ROLES if (s := getattr(recording, role)) is not None}
