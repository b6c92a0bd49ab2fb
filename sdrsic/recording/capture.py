"""What was sent and what came back, in memory or still on disk."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording.signal import Samples, channels_of
from sdrsic.recording.writing import ROLES, save_signals


@dataclass(frozen=True, eq=False)
class Recording:
    """A TX/RX pair whose samples may still be on disk, so that any length fits in memory.

    Each signal is one channel, or is indexed like a (channels, samples) array.
    """

    tx: Samples
    rx: Samples
    sample_rate_hz: float | None = None
    noise: Samples | None = None
    wanted: Samples | None = None
    meta: dict[str, Any] = field(default_factory=dict)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> list[Path]:
        """Write it in the format that the extension names, and return the files made."""
        return save(self, path, overwrite=overwrite)

    def channel(self, index: int) -> Self:
        """One RX channel with its own noise and wanted signal, and all of TX."""
        received: dict[str, Any] = {"rx": channels_of(self.rx)[index]}
        for role in ("noise", "wanted"):
            if rows := channels_of(getattr(self, role)):
                if len(rows) not in (1, count := len(channels_of(self.rx))):
                    raise InputError(
                        f"{role} has {len(rows)} channels and RX has {count}; give one for each."
                    )
                received[role] = rows[index if len(rows) > 1 else 0]
        return replace(self, **received)

    def require_one_channel(self, user: str) -> None:
        """For a `user`, such as a command, that takes one TX and one RX."""
        for role in ("tx", "rx"):
            if (count := len(channels_of(getattr(self, role)))) > 1:
                raise InputError(
                    f"{role.upper()} has {count} channels, and {user} takes one; choose it with "
                    f"--{role}-var, from the names that `sdrsic info` lists."
                )


@dataclass(frozen=True, eq=False)
class Capture(Recording):
    """A TX/RX pair in memory, as complex arrays: 1-D, or (channels, samples).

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
