"""What every format's writer is given."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.recording.signal import Samples, blocks


@dataclass(frozen=True, eq=False)
class Output:
    """Signals of any length, small arrays, and metadata that is ready for JSON."""

    signals: dict[str, Samples]
    arrays: dict[str, np.ndarray]
    sample_rate_hz: float | None
    meta: dict[str, Any]

    def named_arrays(self) -> dict[str, np.ndarray]:
        """All but the signals, for the formats that keep everything as a variable."""
        arrays = {**self.arrays, "meta": np.array(json.dumps(self.meta))}
        if self.sample_rate_hz is not None:
            arrays["sample_rate"] = np.array(self.sample_rate_hz, float)
        return arrays


def precision(samples: Samples) -> np.dtype:
    """The little-endian complex type that keeps `samples` as they are."""
    return np.dtype("<c8" if np.can_cast(samples[:0].dtype, np.complex64) else "<c16")


def complex_blocks(samples: Samples, dtype: Any = None) -> Iterator[np.ndarray]:
    dtype = dtype or precision(samples)
    return (np.ascontiguousarray(block, dtype) for block in blocks(samples))


def one_file(path: Path, names: list[str]) -> list[Path]:
    """For formats that hold any number of signals."""
    return [path]


def file_for_each(path: Path, names: list[str]) -> list[Path]:
    """For formats that hold one signal: run.cf32 alone, or run-tx.cf32 and run-rx.cf32."""
    return [path] if len(names) == 1 else [path.with_stem(f"{path.stem}-{n}") for n in names]
