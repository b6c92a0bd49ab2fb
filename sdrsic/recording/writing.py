"""Saves recordings in the format that the extension names: atomically, in constant memory."""

import importlib
import math
import os
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits, metadata
from sdrsic.recording.formats import raw
from sdrsic.recording.output import Output, precision
from sdrsic.recording.signal import Samples, Signal, channels_of, column, frames, joined
from sdrsic.recording.sources import FileSource
from sdrsic.system.atomic import (
    NO_ROOM,
    DiskFull,
    atomic_write_all,
    check_writable,
    nearest_folder,
    reporting_full_disk,
)

_WRITERS = {
    ".npz": "npz", ".mat": "matlab_writer", ".sigmf": "sigmf_writer",
    ".sigmf-meta": "sigmf_writer", ".sigmf-data": "sigmf_writer",
    ".sigmf-collection": "sigmf_writer", ".npy": "npy", ".wav": "wav", ".csv": "text_writer",
}  # fmt: skip
_ONE_CHANNEL_A_FILE = ("raw", "text_writer")  # These have no header that could count channels.
_TEXT_EXPANSION = 4  # A sample's digits take up to this many times its bytes.
ROLES = ("tx", "rx", "noise", "wanted")


def save_signals(
    signals: Mapping[str, Samples],
    path: str | os.PathLike[str],
    *,
    sample_rate_hz: float | None,
    meta: Mapping[str, Any],
    overwrite: bool,
    arrays: Mapping[str, np.ndarray] | None = None,
) -> list[Path]:
    path, writer = Path(path), _writer(Path(path))
    if sample_rate_hz is not None and not 0 < sample_rate_hz < math.inf:
        raise InputError(
            f"the sample rate is {sample_rate_hz}; give a positive rate in Hz, or None."
        )
    counts = {name: _channel_count(name, samples) for name, samples in signals.items()}
    stamped = metadata.stamped(meta, several_channels=max(counts.values(), default=1) > 1)
    names, stored = stored_names(path, counts), list(signals.values())
    if names != list(signals):
        stored = [row for samples in stored for row in channels_of(samples)]
    by_name = {name: joined(channels_of(s)) for name, s in zip(names, stored, strict=True)}
    output = Output(by_name, dict(arrays or {}), sample_rate_hz, stamped)
    paths: list[Path] = writer.paths(path, names)
    with atomic_write_all(paths, overwrite=overwrite) as files:
        writer.write(files, output, path)
    return paths


def stored_names(path: Path, counts: Mapping[str, int]) -> list[str]:
    """Where a file holds one channel, those of `rx` are called rx0, rx1..."""
    if _format(path) not in _ONE_CHANNEL_A_FILE:
        return list(counts)
    return [f"{name}{k if n > 1 else ''}" for name, n in counts.items() for k in range(n)]


def check_output(path: str | os.PathLike[str], names: Sequence[str], *, overwrite: bool) -> None:
    """Fail now, and not after the work, if signals called `names` cannot be saved to `path`."""
    for target in files_made(path, names):
        check_writable(target, overwrite=overwrite)


def files_made(path: str | os.PathLike[str], names: Sequence[str]) -> list[Path]:
    """The files that saving signals called `names` to `path` makes."""
    return list(_writer(Path(path)).paths(Path(path), list(names)))


class Spool:
    """One signal, with its channels interleaved. Only the first `length` samples count."""

    def __init__(self, file: BinaryIO, channels: int = 1) -> None:
        self.file, self.length = file, 0
        self.channels, self.dtype = channels, np.dtype("<c8")

    @property
    def size(self) -> int:
        return self.length * self.channels * self.dtype.itemsize

    def append(self, block: np.ndarray) -> None:
        self.stage(block)
        self.length += block.shape[-1]

    def stage(self, block: np.ndarray) -> None:
        """Write it after the last sample, where it does not count yet."""
        rest = np.ascontiguousarray(block.T, self.dtype).reshape(-1).view(np.uint8).data
        self.file.seek(self.size)
        while rest:
            rest = rest[self.file.write(rest) :]

    def samples(self, name: str) -> Samples:
        self.file.truncate(self.size)
        source = FileSource(os.fdopen(os.dup(self.file.fileno()), "rb"), name)
        rows = frames(source, 0, self.dtype, (self.channels,))
        channels = (column(rows, k) for k in range(self.channels))
        return joined([Signal(self.length, values, self.dtype, True) for values in channels])


class StreamWriter:
    """Takes signals a block at a time. `meta` and `sample_rate_hz` may change until it closes.

    On a full disk `write` raises an `SdrsicError`. A caller that catches it before the writer
    closes gets a valid file of what came before.
    """

    def __init__(
        self, path: Path, overwrite: bool, spools: dict[str, BinaryIO], reserve: BinaryIO
    ) -> None:
        self.sample_rate_hz: float | None = None
        self.meta: dict[str, Any] = {}
        self.paths: list[Path] = []  # The files made, once it has closed.
        self._path, self._overwrite, self._reserve = path, overwrite, reserve
        self._spools = {name: Spool(file) for name, file in spools.items()}
        self._arrays: dict[str, np.ndarray] = {}
        self._full: DiskFull | None = None

    @property
    def samples(self) -> int:
        """How many it holds of each channel of its longest signal."""
        return max((spool.length for spool in self._spools.values()), default=0)

    def write(self, **blocks: np.ndarray) -> None:
        """Append 1-D or (channels, samples) blocks. The first sets a signal's precision."""
        if self._full:  # To go on would hide a gap.
            raise self._full
        checked = {name: self._checked(name, np.asarray(block)) for name, block in blocks.items()}
        try:
            with reporting_full_disk(self._path):
                self._keep_room(sum(block.nbytes for block in checked.values()))
                for name, block in checked.items():
                    self._spools[name].stage(block)
        except DiskFull as error:
            self._full = error
            raise
        for name, block in checked.items():  # All of them or none.
            self._spools[name].length += block.shape[-1]

    def _checked(self, name: str, block: np.ndarray) -> np.ndarray:
        spool, count = self._spools[name], _channel_count(name, block)
        if block.size and not spool.length:
            spool.channels, spool.dtype = count, precision(block)
            self._check_output()
        if block.size and count != spool.channels:
            raise InputError(
                f"{name} began with {spool.channels} channels and now has {count}; "
                "pass (channels, samples) with the same channels every time."
            )
        return block

    def _keep_room(self, more_bytes: int) -> None:
        """Grow a file that makes way for the output. Not every system can set room aside."""
        size = more_bytes + sum(spool.size for spool in self._spools.values())
        size *= _TEXT_EXPANSION if self._path.suffix.lower() == ".csv" else 1
        held = self._reserve.seek(0, os.SEEK_END)
        try:
            if size > held and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._reserve.fileno(), held, size - held)
            elif size > held:
                self._reserve.truncate(size)
        except OSError as error:
            if error.errno in NO_ROOM:
                raise

    def attach(self, **arrays: Any) -> None:
        """Add whole arrays. Every format keeps `noise` and `wanted`; .npz and .mat keep all."""
        for name, array in arrays.items():
            _check_name(name)
            if array is not None:
                self._arrays[name] = np.array(array)
        self._check_output()

    def _check_output(self) -> None:
        """Which files are made depends on the signals, and on their channels."""
        counts = {name: spool.channels for name, spool in self._spools.items()}
        counts |= {r: _channel_count(r, self._arrays[r]) for r in ROLES if r in self._arrays}
        check_output(self._path, stored_names(self._path, counts), overwrite=self._overwrite)

    def _save(self) -> None:
        """The room that was kept leaves out headers and arrays, so the end may have to go."""
        self._reserve.close()
        if self._full and not self.samples:
            raise self._full
        dropped = 1 + self.samples // 500
        while self._full:
            ending = f"The disk was full, so this recording ends at sample {self.samples:,}."
            try:
                return self._write({"warnings": [*self.meta.get("warnings", []), ending]})
            except DiskFull:
                kept, dropped = self.samples - dropped, min(2 * dropped, 1 + self.samples // 20)
                if kept < 1:
                    raise
                for spool in self._spools.values():
                    spool.length = min(spool.length, kept)
        return self._write({})

    def _write(self, more_meta: dict[str, Any]) -> None:
        signals = {name: spool.samples(str(self._path)) for name, spool in self._spools.items()}
        signals |= {role: self._arrays[role] for role in ROLES if role in self._arrays}
        self.paths = save_signals(
            signals, self._path, sample_rate_hz=self.sample_rate_hz, meta=self.meta | more_meta,
            overwrite=self._overwrite,
            arrays={name: array for name, array in self._arrays.items() if name not in ROLES},
        )  # fmt: skip


@contextmanager
def stream_writer(
    path: str | os.PathLike[str],
    *,
    names: Sequence[str],
    sample_rate_hz: float | None = None,
    meta: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Iterator[StreamWriter]:
    """Write signals whose length is not known yet. `path` appears when the block ends well.

    Blocks wait in nameless files beside `path`, which not even a killed process leaves behind.
    """
    path = Path(path)
    for name in names:
        _check_name(name)
    check_output(path, names, overwrite=overwrite)
    if path.suffix.lower() == ".wav":
        _writer(path).whole_rate_hz(path, sample_rate_hz)
    with reporting_full_disk(path), ExitStack() as stack:
        spools = {name: stack.enter_context(_nameless_file(path)) for name in names}
        writer = StreamWriter(path, overwrite, spools, stack.enter_context(_nameless_file(path)))
        writer.sample_rate_hz, writer.meta = sample_rate_hz, dict(meta or {})
        yield writer
        writer._save()


def _nameless_file(path: Path) -> BinaryIO:
    try:
        return tempfile.TemporaryFile(dir=nearest_folder(path), buffering=0)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another folder.") from None


def _check_name(name: str) -> None:
    # Names end up in file names and as MATLAB variables.
    if not re.fullmatch(r"[A-Za-z][\w.]*", name, re.ASCII) or name in ("meta", "sample_rate"):
        raise InputError(f"{name!r} cannot name an array; use letters, digits and underscores.")


def _writer(path: Path) -> ModuleType:
    return importlib.import_module(f"sdrsic.recording.formats.{_format(path)}")


def _format(path: Path) -> str:
    datatype = raw.datatype_of(path)
    name = "raw" if datatype and datatype.is_complex else _WRITERS.get(path.suffix.lower())
    if name is None:
        raise InputError(
            f"the extension of {path} names no format that can be written; use .npz, .mat, "
            ".sigmf, .sigmf-meta, .npy, .wav, .csv, or a raw type such as .cf32 or .ci16."
        )
    return name


def _channel_count(name: str, samples: Samples) -> int:
    shape = getattr(samples, "shape", (0,))
    if len(shape) != 1 and not (len(shape) == 2 and 0 < shape[0] <= limits.CHANNELS):
        raise InputError(
            f"{name} has the shape {shape}; pass a vector of samples, or (channels, samples) "
            f"with up to {limits.CHANNELS} channels."
        )
    return len(channels_of(samples))
