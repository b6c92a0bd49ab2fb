"""MATLAB v7.3, and other HDF5 files of plain arrays, through h5py."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import OBJECT, Contents
from sdrsic.recording.formats.matlab import add_text
from sdrsic.recording.signal import Reader
from sdrsic.recording.sources import ByteSource, damaged

_NUMERIC = {"", "double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_PART_NAMES = [("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q")]
_CHUNK_CACHE_BYTES = 16 * limits.MIB
_INDEX_CACHE_BYTES = 1 << 16


def read(source: ByteSource) -> Contents:
    is_matlab = source.head(6) == b"MATLAB"
    walker = _Walker(Contents(source.name, "MATLAB v7.3" if is_matlab else "HDF5"), source.size)
    with _reporting(source.name):
        walker.add_group(_open(source.name), "", 0)
    return walker.contents


def _open(name: str) -> Any:
    """The file closes when its last dataset is dropped."""
    file = h5py.File(name, "r", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    # Left to its defaults, the cache of the chunks' index grows with the recording.
    cache = file.id.get_mdc_config()
    cache.set_initial_size = True
    cache.min_size = cache.initial_size = cache.max_size = _INDEX_CACHE_BYTES
    file.id.set_mdc_config(cache)
    return file


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # HDF5's failures arrive as almost every built-in exception.
        raise damaged(name, f"HDF5 says: {str(error)[:200]}") from None


class _Walker:
    def __init__(self, contents: Contents, file_bytes: int) -> None:
        self.contents, self._file_bytes = contents, file_bytes
        self._entries = self._expanded_bytes = 0

    def add_group(self, group: Any, prefix: str, depth: int) -> None:
        limits.check_entries(self.contents.name, len(group))
        for key in group:
            if key in ("#refs#", "#subsystem#"):
                continue
            if isinstance(group.get(key, getlink=True), h5py.HardLink):
                self._add(group[key], f"{prefix}{key}", depth + 1)
            else:
                self.contents.others[f"{prefix}{key}"] = "a link, which is not followed"

    def _add(self, node: Any, name: str, depth: int) -> None:
        self._entries += 1
        limits.check_entries(self.contents.name, self._entries)
        limits.check_nesting(self.contents.name, depth - 1)
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
        others = self.contents.others
        if isinstance(node, h5py.Group) and kind in ("", "struct"):
            self.add_group(node, f"{name}.", depth)
        elif not isinstance(node, h5py.Dataset) or "MATLAB_object_decode" in node.attrs:
            others[name] = OBJECT
        elif node.is_virtual or node.external:
            others[name] = "stored in another file, which is not followed"
        elif "MATLAB_empty" in node.attrs or not node.size:
            others[name] = "empty"
        else:
            values = max(node.size, math.prod(node.chunks or ()))
            self._expanded_bytes += values * node.dtype.itemsize
            limits.check_expansion(self.contents.name, self._file_bytes, self._expanded_bytes)
            self._add_dataset(node, name, kind, depth)

    def _add_dataset(self, dataset: Any, name: str, kind: str, depth: int) -> None:
        if h5py.check_ref_dtype(dataset.dtype) is h5py.Reference:  # Cells, or an array of structs.
            limits.check_entries(self.contents.name, dataset.size)
            for number, reference in enumerate(np.ravel(dataset[()]), start=1):
                self._add(dataset.file[reference], f"{name}.{number}", depth + 1)
        elif kind == "char":
            limits.check_metadata_size(self.contents.name, dataset.nbytes)
            text = np.asarray(dataset, "<u2").tobytes().decode("utf-16-le", "replace")
            add_text(self.contents, name, text)
        elif kind not in _NUMERIC:
            self.contents.others[name] = kind
        else:
            parts = _part_names(dataset.dtype)
            stored = np.promote_types(dataset.dtype[0], np.complex64) if parts else dataset.dtype
            flat = _flat(dataset, parts, stored, self.contents.name)
            self.contents.add_array(name, dataset.shape, stored, flat)


def _part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a compound that stands for a complex number."""
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pair = next((pair for pair in _PART_NAMES if set(pair) == set(fields)), None)
    return pair and (fields[pair[0]], fields[pair[1]])


def _flat(dataset: Any, parts: tuple[str, str] | None, stored: np.dtype, name: str) -> Reader:
    shape = dataset.shape
    long_axes = [axis for axis, side in enumerate(shape) if side > 1]

    def read(start: int, stop: int) -> np.ndarray:
        """Takes whole rows, or part of one."""
        index: list[int | slice] = [0] * len(shape)
        if long_axes:
            width = shape[long_axes[-1]]
            row, first = divmod(start, width)
            index[long_axes[0]] = slice(row, -(-stop // width))
            index[long_axes[-1]] = slice(first, min(first + stop - start, width))
        with _reporting(name):
            values = np.ravel(dataset[tuple(index)])
        if parts is None:
            return values
        samples = values[parts[0]].astype(stored)
        samples.imag = values[parts[1]]
        return samples

    return read
