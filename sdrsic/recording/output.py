"""What every format's writer is given."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.recording.signal import Samples, blocks, channels_of, span_of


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
    return np.dtype("<c8" if np.can_cast(span_of(samples, 0, 0).dtype, np.complex64) else "<c16")


def complex_blocks(samples: Samples, dtype: Any = None) -> Iterator[np.ndarray]:
    """In order of time, with the channels interleaved sample by sample."""
    dtype = dtype or precision(samples)
    return (np.ascontiguousarray(block.T, dtype).ravel() for block in blocks(samples))


def channel_by_channel(samples: Samples) -> Iterator[np.ndarray]:
    """The blocks of the first channel, then those of the next."""
    for row in channels_of(samples):
        yield from complex_blocks(row, precision(samples))


def one_file(path: Path, names: list[str]) -> list[Path]:
    """For formats that hold any number of signals."""
    return [path]


def file_for_each(path: Path, names: list[str]) -> list[Path]:
    """For formats that hold one signal: run.cf32 alone, or run-tx.cf32 and run-rx.cf32."""
    return [path] if len(names) == 1 else [path.with_stem(f"{path.stem}-{n}") for n in names]
