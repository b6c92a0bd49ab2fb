"""MATLAB's level 5 files, as `save -v6` and `save -v7` write them.

SciPy's reader loads every variable whole, sets no limit on expansion, and can crash the process
on a damaged file. This one walks the tags and leaves the numbers on disk.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits, metadata
from sdrsic.recording.contents import OBJECT, Contents
from sdrsic.recording.signal import Reader, frames
from sdrsic.recording.sources import ByteSource, Inflated, Spans, damaged

HEADER_BYTES = 128
MATRIX, COMPRESSED = 14, 15
CELL, STRUCT, CHAR, _OPAQUE = 1, 2, 4, 17
COMPLEX_FLAG, LOGICAL_FLAG = 0x800, 0x200

# How numbers are stored, and the class that they have in MATLAB. Whole doubles are often packed.
TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
CLASSES = dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=6))


class _Element(NamedTuple):
    type: int
    source: ByteSource
    offset: int
    size: int

    def data(self) -> bytes:
        limits.check_metadata_size(self.source.name, self.size)
        return self.source.bytes_at(self.offset, self.size)


def read(source: ByteSource) -> Contents:
    order = {b"IM": "<", b"MI": ">"}.get(source.bytes_at(HEADER_BYTES - 2, 2))
    if order is None:
        raise damaged(source.name, "its header is invalid")
    walker = _Walker(Contents(source.name, "MATLAB v5"), order)
    expanded_bytes = 0
    for element in walker.children(_Element(0, source, HEADER_BYTES, source.size - HEADER_BYTES)):
        if element.type == COMPRESSED:
            element = walker.inflate(element)
            expanded_bytes += element.size
            limits.check_expansion(source.name, source.size, expanded_bytes)
        walker.add(element, None, 0)
    return walker.contents


def add_text(contents: Contents, name: str, text: str) -> None:
    if name == "meta":
        contents.meta = metadata.read_meta(text, contents.name, contents.warnings)
    else:
        contents.others[name] = "text"


class _Walker:
    def __init__(self, contents: Contents, order: str) -> None:
        self.contents, self._order = contents, order
        self._entries = 0

    def children(self, parent: _Element) -> Iterator[_Element]:
        offset, end = parent.offset, parent.offset + parent.size
        while offset < end:
            kind, size = struct.unpack(f"{self._order}II", parent.source.bytes_at(offset, 8))
            if kind >> 16:  # Up to four bytes fit inside the tag.
                yield _Element(kind & 0xFFFF, parent.source, offset + 4, min(kind >> 16, 4))
                offset += 8
                continue
            if offset + 8 + size > end:
                raise self._damaged("a variable runs past its end")
            yield _Element(kind, parent.source, offset + 8, size)
            offset += 8 + size + (0 if kind == COMPRESSED else -size % 8)

    def inflate(self, element: _Element) -> _Element:
        packed = Spans(element.source, [(element.offset, element.size)])
        try:
            tag = zlib.decompressobj().decompress(packed.head(4096), 8)
            kind, size = struct.unpack(f"{self._order}II", tag)
        except (zlib.error, struct.error):
            raise self._damaged("its compressed data is invalid") from None
        return _Element(kind, Inflated(packed, 8 + size), 8, size)

    def add(self, matrix: _Element, name: str | None, depth: int) -> None:
        self._entries += 1
        limits.check_entries(self.contents.name, self._entries)
        limits.check_nesting(self.contents.name, depth)
        if matrix.type != MATRIX:
            raise self._damaged("a variable has an unknown tag")
        if not matrix.size:
            return
        parts = self.children(matrix)
        flags = self._integers(self._next(parts))[0]
        kind = flags & 0xFF
        if kind not in (CELL, STRUCT, CHAR, *CLASSES):
            if kind != _OPAQUE:  # All the others have a shape before their name.
                self._next(parts)
            label = self._next(parts)
            name = name or label.data().decode(errors="replace")
            self.contents.others[name] = OBJECT
            return
        shape = self._integers(self._next(parts))[::-1]
        own_name = self._next(parts).data().decode(errors="replace")
        name = name or own_name
        if not name:  # MATLAB's private store for objects.
            return
        if kind == CHAR:
            self._add_text(name, parts)
        elif kind == CELL:
            for number, cell in enumerate(parts, start=1):
                self.add(cell, f"{name}.{number}", depth + 1)
        elif kind == STRUCT:
            self._add_struct(name, math.prod(shape), parts, depth)
        elif flags & LOGICAL_FLAG:
            self.contents.others[name] = "logical"
        else:
            self._add_numbers(name, shape, flags, matrix, parts)

    def _add_text(self, name: str, parts: Iterator[_Element]) -> None:
        text = ""
        if name == "meta" and (element := next(parts, None)):
            element.source.verify()
            wide = "utf-16-le" if self._order == "<" else "utf-16-be"
            text = element.data().decode(wide if element.type in (4, 17) else "utf-8", "replace")
        add_text(self.contents, name, text)

    def _add_struct(self, name: str, count: int, parts: Iterator[_Element], depth: int) -> None:
        width = self._integers(self._next(parts))[0] or 1
        packed = self._next(parts).data()
        limits.check_entries(self.contents.name, len(packed) // width)
        keys = [packed[i : i + width].split(b"\0")[0] for i in range(0, len(packed), width)]
        for number in range(1, count + 1 if keys else 0):
            prefix = name if count == 1 else f"{name}.{number}"
            for key in keys:
                self.add(self._next(parts), f"{prefix}.{key.decode(errors='replace')}", depth + 1)

    def _add_numbers(
        self,
        name: str,
        shape: tuple[int, ...],
        flags: int,
        matrix: _Element,
        parts: Iterator[_Element],
    ) -> None:
        count, kind = math.prod(shape), np.dtype(CLASSES[flags & 0xFF])
        if not count:
            self.contents.others[name] = "empty"
            return
        first = self._next(parts)
        real = self._numbers(first, count)
        is_complex = bool(flags & COMPLEX_FLAG)
        if is_complex != (matrix.offset + matrix.size - first.offset - first.size >= 8):
            raise self._damaged(f"{name!r} has too few or too many parts")
        stored = np.promote_types(kind, np.complex64) if is_complex else kind

        @cache  # Its tag lies past all the real parts, which may have to be inflated to find it.
        def imaginary() -> Reader:
            return self._numbers(self._next(self.children(rest)), count)

        start = first.offset + first.size + (matrix.offset - first.offset - first.size) % 8
        rest = matrix._replace(offset=start, size=matrix.offset + matrix.size - start)

        def flat(start: int, stop: int) -> np.ndarray:
            values = real(start, stop).astype(stored)
            if is_complex:
                values.imag = imaginary()(start, stop)
            return values

        self.contents.add_array(name, shape, stored, flat, matrix.source.verify)

    def _numbers(self, element: _Element, count: int) -> Reader:
        if element.type not in TYPES:
            raise self._damaged("a variable has an unknown type")
        dtype = np.dtype(self._order + TYPES[element.type])
        if element.size != count * dtype.itemsize:
            raise self._damaged("a variable's size does not match its shape")
        return frames(element.source, element.offset, dtype)

    def _integers(self, element: _Element) -> tuple[int, ...]:
        if not 0 < element.size <= 256 or element.size % 4:
            raise self._damaged("a variable's header is invalid")
        return struct.unpack(f"{self._order}{element.size // 4}I", element.data())

    def _next(self, parts: Iterator[_Element]) -> _Element:
        element = next(parts, None)
        if element is None:
            raise self._damaged("a variable is incomplete")
        return element

    def _damaged(self, reason: str) -> InputError:
        return damaged(self.contents.name, reason)
