"""Bytes that can be read at any offset in constant memory, wherever they are stored."""

import os
import stat
import threading
import weakref
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.system.inputs import note_input

CHUNK_BYTES = limits.MIB


def damaged(name: str, reason: str) -> InputError:
    return InputError(f"{name} is damaged or cut short ({reason}); copy or record it again.")


class ByteSource:
    """`size` bytes, called `name` in messages."""

    name: str
    size: int

    def _read(self, offset: int, count: int) -> np.ndarray:
        raise NotImplementedError

    def verify(self) -> None:
        """Check the bytes against their checksum, if they have one."""

    def require(self, offset: int, count: int) -> None:
        if offset < 0 or count < 0 or offset + count > self.size:
            raise damaged(self.name, f"it needs {offset + count:,} bytes and has {self.size:,}")

    def read(self, offset: int, count: int) -> np.ndarray:
        """Exactly `count` bytes, as uint8. The array may be read-only."""
        self.require(offset, count)
        return self._read(offset, count) if count else np.empty(0, np.uint8)

    def bytes_at(self, offset: int, count: int) -> bytes:
        return self.read(offset, count).tobytes()

    def at_most(self, offset: int, count: int) -> bytes:
        """Fewer than `count` where the source ends before."""
        return self.bytes_at(offset, min(count, self.size - offset))

    def head(self, count: int) -> bytes:
        return self.at_most(0, count)

    def chunks(self) -> Iterator[np.ndarray]:
        for offset in range(0, self.size, CHUNK_BYTES):
            yield self.read(offset, min(CHUNK_BYTES, self.size - offset))


class FileSource(ByteSource):
    """An open file, closed once nothing reads from it any more."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.file, self.name = file, name
        self.size = os.fstat(file.fileno()).st_size
        self._lock = threading.Lock()
        weakref.finalize(self, file.close)

    @classmethod
    def open(cls, path: Path) -> "FileSource":
        note_input(path)
        try:
            mode = path.stat().st_mode
            if not stat.S_ISREG(mode):
                kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
                raise InputError(f"{path} is {kind}; name a recording's file.")
            return cls(path.open("rb"), str(path))
        except FileNotFoundError:
            raise InputError(f"there is no file {path}; check the name.") from None
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}.") from None

    def _read(self, offset: int, count: int) -> np.ndarray:
        data = np.empty(count, np.uint8)
        try:
            with self._lock:
                self.file.seek(offset)
                received = self.file.readinto(data)  # type: ignore[attr-defined]
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror}.") from None
        if received != count:
            raise damaged(self.name, "it shrank while it was being read")
        return data


class Spans(ByteSource):
    """Stretches (offset, count) of another source, one after the other."""

    def __init__(self, source: ByteSource, spans: list[tuple[int, int]]) -> None:
        for offset, count in spans:
            source.require(offset, count)
        self._source, self._spans = source, spans
        self._ends = np.cumsum([0, *(count for _, count in spans)])
        self.name, self.size = source.name, int(self._ends[-1])

    def verify(self) -> None:
        self._source.verify()

    def _read(self, offset: int, count: int) -> np.ndarray:
        parts = []
        index = int(np.searchsorted(self._ends, offset, side="right")) - 1
        skip = offset - int(self._ends[index])
        while count:
            start, length = self._spans[index]
            parts.append(self._source.read(start + skip, min(count, length - skip)))
            index, skip, count = index + 1, 0, count - len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Checksummed(ByteSource):
    """A source with a check of its whole content, which is run at most once."""

    def __init__(self, source: ByteSource, check: Callable[[ByteSource], None]) -> None:
        self._source, self._check = source, check
        self.name, self.size = source.name, source.size
        self._verified = False

    def verify(self) -> None:
        if not self._verified:
            self._check(self._source)
            self._verified = True

    def _read(self, offset: int, count: int) -> np.ndarray:
        return self._source.read(offset, count)


class _Cursor(NamedTuple):
    """All that is needed to go on inflating from the start of a chunk."""

    inflater: Any
    offset: int
    crc: int


class Inflated(ByteSource):
    """A deflate stream. Reading forwards, even at a few places in turn, inflates each byte once.

    `crc` is that of a zip member; without it the stream is zlib's, with a checksum of its own.
    Either is checked when the last byte is read.
    """

    _RECENT_CHUNKS = 8
    _RECENT_CURSORS = 64  # Two for each place: eight channels of I and of Q, and room to spare.
    _CHUNKS_PER_BOOKMARK = 32

    def __init__(self, packed: ByteSource, size: int, crc: int | None = None) -> None:
        self._packed, self._crc = packed, crc
        self.name, self.size = packed.name, size
        inflater = zlib.decompressobj(zlib.MAX_WBITS if crc is None else -zlib.MAX_WBITS)
        self._bookmarks = {0: _Cursor(inflater, 0, 0)}
        self._recent: dict[int, bytes] = {}
        self._cursors: dict[int, _Cursor] = {}
        self._verified = False
        self._lock = threading.Lock()

    def verify(self) -> None:
        if self.size and not self._verified:
            self.read(self.size - 1, 1)

    def _read(self, offset: int, count: int) -> np.ndarray:
        data = np.empty(count, np.uint8)
        done = 0
        with self._lock:
            while done < count:
                index, skip = divmod(offset + done, CHUNK_BYTES)
                part = np.frombuffer(self._chunk(index), np.uint8)[skip : skip + count - done]
                data[done : done + len(part)] = part
                done += len(part)
        return data

    def _chunk(self, wanted: int) -> bytes:
        if wanted in self._recent:
            self._recent[wanted] = self._recent.pop(wanted)
            return self._recent[wanted]
        cursors = self._bookmarks | self._cursors
        first = max(index for index in cursors if index <= wanted)
        cursor = cursors[first]
        for index in range(first, wanted + 1):
            chunk, cursor = self._inflate(index, cursor)
            if (index + 1) % self._CHUNKS_PER_BOOKMARK == 0:
                self._bookmarks[index + 1] = cursor
        self._recent[wanted], self._cursors[wanted + 1] = chunk, cursor
        if len(self._recent) > self._RECENT_CHUNKS:
            del self._recent[next(iter(self._recent))]
        if len(self._cursors) > self._RECENT_CURSORS:
            del self._cursors[next(iter(self._cursors))]
        return chunk

    def _inflate(self, index: int, cursor: _Cursor) -> tuple[bytes, _Cursor]:
        inflater, offset = cursor.inflater.copy(), cursor.offset
        count = min(CHUNK_BYTES, self.size - index * CHUNK_BYTES)
        last = index * CHUNK_BYTES + count == self.size
        room = count + last  # Asking for one byte too many drives the stream to its checksum.
        parts = []
        while room and not inflater.eof:
            packed = self._packed.read(offset, min(1 << 15, self._packed.size - offset))
            try:
                parts.append(inflater.decompress(packed, room))
            except zlib.error:
                raise damaged(self.name, "its compressed data is invalid") from None
            if not len(packed) and not parts[-1]:
                break
            offset += len(packed) - len(inflater.unconsumed_tail)
            room -= len(parts[-1])
        chunk = b"".join(parts)
        if len(chunk) != count or (last and not inflater.eof):
            raise damaged(self.name, "its compressed data has the wrong length")
        crc = 0 if self._crc is None else zlib.crc32(chunk, cursor.crc)
        if last and crc != (self._crc or 0):
            raise damaged(self.name, "a checksum does not match")
        self._verified |= last
        return chunk, _Cursor(inflater, offset, crc)
