"""Writes SigMF: a recording for each signal, and a collection that ties them together."""

import hashlib
import json
import tarfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sdrsic.recording import metadata
from sdrsic.recording.formats.sigmf import COLLECTION, DATA, META
from sdrsic.recording.output import Output, complex_blocks, precision
from sdrsic.recording.signal import Samples, channels_of, length_of
from sdrsic.version import __version__

_SPECIFICATION = "1.2.5"


def paths(path: Path, names: list[str]) -> list[Path]:
    if path.suffix.lower() == ".sigmf":
        return [path]
    return [path.with_name(name) for name in _file_names(path, names)]


def write(files: list[BinaryIO], output: Output, path: Path) -> None:
    names = list(output.signals)
    file_names = _file_names(path, names)
    if path.suffix.lower() == ".sigmf":
        sink: _Folder = _Archive(files[0], path.stem)
    else:
        sink = _Folder(dict(zip(file_names, files, strict=True)))
    collection = path.stem if file_names[-1].endswith(COLLECTION) else None
    stems, documents, streams = _stems(path, names), {}, list[dict[str, str]]()
    for name, stem in stems.items():
        samples = output.signals[name]
        size = sum(map(len, channels_of(samples))) * precision(samples).itemsize
        file = sink.begin(stem + DATA, size)
        documents[stem] = _describe(name, output, _write_data(file, samples), collection)
    # Of an archive, the `sigmf` package reads the first dataset with the last metadata.
    for stem in reversed(documents):
        streams.insert(0, {"name": stem, "hash": _write_json(sink, stem + META, documents[stem])})
    if collection:
        listing = {"core:version": _SPECIFICATION, "core:streams": streams}
        _write_json(sink, collection + COLLECTION, {"collection": listing})
    sink.finish()


def _stems(path: Path, names: list[str]) -> dict[str, str]:
    """RX, or the only signal, takes the name asked for, so that the file of that name exists."""
    main = "rx" if "rx" in names else names[0]
    if path.suffix.lower() == COLLECTION:
        return {name: f"{path.stem}-{name}" for name in names}
    return {main: path.stem} | {name: f"{path.stem}-{name}" for name in names if name != main}


def _file_names(path: Path, names: list[str]) -> list[str]:
    stems = _stems(path, names).values()
    listed = len(names) > 1 or path.suffix.lower() == COLLECTION
    files = [stem + suffix for suffix in (DATA, META) for stem in stems]
    return files + [path.stem + COLLECTION] * listed


class _Folder:
    def __init__(self, files: dict[str, BinaryIO]) -> None:
        self._files = files

    def begin(self, name: str, size: int) -> BinaryIO:
        return self._files[name]

    def finish(self) -> None:
        """Nothing follows the last file."""


class _Archive(_Folder):
    """tarfile wants a file to copy from, and our samples come a block at a time."""

    def __init__(self, file: BinaryIO, folder: str) -> None:
        self._file, self._folder = file, folder

    def begin(self, name: str, size: int) -> BinaryIO:
        entry = tarfile.TarInfo(name if name.endswith(COLLECTION) else f"{self._folder}/{name}")
        entry.size = size
        self._file.write(bytes(-self._file.tell() % tarfile.BLOCKSIZE))
        self._file.write(entry.tobuf(tarfile.PAX_FORMAT))
        return self._file

    def finish(self) -> None:
        self._file.write(bytes(-self._file.tell() % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE))


def _write_data(file: BinaryIO, samples: Samples) -> str:
    digest = hashlib.sha512()
    for block in complex_blocks(samples):
        digest.update(block.view(np.uint8).data)
        file.write(block.view(np.uint8).data)
    return digest.hexdigest()


def _write_json(sink: _Folder, name: str, document: dict[str, Any]) -> str:
    data = f"{json.dumps(document, indent=2)}\n".encode()
    sink.begin(name, len(data)).write(data)
    return hashlib.sha512(data).hexdigest()


def _describe(name: str, output: Output, digest: str, collection: str | None) -> dict[str, Any]:
    samples = output.signals[name]
    is_single = precision(samples) == np.complex64
    channels, version = len(channels_of(samples)), f"{output.meta['format_version']}.0.0"
    stated = {
        "core:datatype": "cf32_le" if is_single else "cf64_le",
        "core:version": _SPECIFICATION,
        "core:sample_rate": output.sample_rate_hz and float(output.sample_rate_hz),
        "core:num_channels": channels if channels > 1 else None,
        "core:sha512": digest,
        "core:collection": collection,
        "core:recorder": f"sdrsic {__version__}",
        "core:description": f"{name}, simulated" if output.meta.get("simulated") else name,
        "core:extensions": [{"name": "sdrsic", "version": version, "optional": True}],
        "sdrsic:role": name,
        "sdrsic:meta": output.meta,
    }
    return {
        "global": {key: value for key, value in stated.items() if value is not None},
        "captures": _captures(output.meta, 0 if name in ("tx", "noise") else length_of(samples)),
        "annotations": [],
    }


def _captures(meta: dict[str, Any], length: int) -> list[dict[str, Any]]:
    """A segment from the start, and another after each gap within `length` samples."""
    frequency_hz = metadata.number((meta.get("settings") or {}).get("frequency_hz"))
    tuned = {} if frequency_hz is None else {"core:frequency": frequency_hz}
    captures: list[dict[str, Any]] = [{"core:sample_start": 0, **tuned}]
    lost = 0
    for gap in sorted(meta.get("gaps") or [], key=lambda gap: gap["sample"]):
        start, lost = gap["sample"], lost + max(gap.get("lost_samples") or 0, 0)
        if captures[-1]["core:sample_start"] < start < length:
            captures.append(
                {"core:sample_start": start, "core:global_index": start + lost, **tuned}
            )
    return captures
