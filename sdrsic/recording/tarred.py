"""The members of a tar file as sources. Their names never reach the file system."""

import gzip
import lzma
import tarfile
import tempfile
import zlib
from contextlib import suppress
from pathlib import PurePosixPath

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.sources import CHUNK_BYTES, ByteSource, FileSource, Spans, damaged
from sdrsic.system.atomic import reporting_full_disk

_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)


class _Reader:
    """Lets tarfile read headers only; it would load an extended header of any size."""

    def __init__(self, source: ByteSource) -> None:
        self._source, self._offset = source, 0

    def tell(self) -> int:
        return self._offset

    def seek(self, offset: int) -> None:
        self._offset = offset

    def read(self, count: int) -> bytes:
        limits.check_metadata_size(self._source.name, count)
        data = self._source.bytes_at(self._offset, count)
        self._offset += count
        return data


def tar_members(source: FileSource) -> dict[str, ByteSource]:
    source = _unpacked(source)
    members: dict[str, ByteSource] = {}
    try:
        with tarfile.TarFile(fileobj=_Reader(source)) as archive:  # type: ignore[arg-type]
            for count, entry in enumerate(archive, start=1):
                limits.check_entries(source.name, count)
                if entry.isreg() and not entry.issparse():
                    span = entry.offset_data, entry.size
                    members[str(PurePosixPath(entry.name))] = Spans(source, [span])
            # tarfile takes a damaged header for the end of the archive.
            if source.read(archive.offset, tarfile.BLOCKSIZE).any():
                raise tarfile.ReadError
    except InputError:
        raise
    except (tarfile.TarError, ValueError, RecursionError):
        raise damaged(source.name, "it is not a valid tar archive") from None
    return members


def peek_unpacked(source: FileSource, count: int) -> bytes | None:
    """The first bytes inside a gzip or xz file, or None for any other file."""
    packed = _open_packed(source)
    if packed is None:
        return None
    with packed, suppress(*_UNPACKING_ERRORS):
        return packed.read(count)
    return b""


def _open_packed(source: FileSource) -> gzip.GzipFile | lzma.LZMAFile | None:
    head = source.head(6)
    if not head.startswith((b"\x1f\x8b", b"\xfd7zXZ\0")):
        return None
    source.file.seek(0)
    return gzip.GzipFile(fileobj=source.file) if head[0] == 0x1F else lzma.LZMAFile(source.file)


def _unpacked(source: FileSource) -> FileSource:
    """Neither gzip nor xz can be read at random, so they are expanded into a nameless file."""
    packed = _open_packed(source)
    if packed is None:
        return source
    with reporting_full_disk(tempfile.gettempdir()), packed:
        plain = FileSource(tempfile.TemporaryFile(), source.name)  # noqa: SIM115
        while True:
            try:
                chunk = packed.read(CHUNK_BYTES)
            except _UNPACKING_ERRORS:
                raise damaged(source.name, "its compressed data is invalid") from None
            if not chunk:
                plain.file.flush()
                return plain
            limits.check_expansion(source.name, source.size, plain.size + len(chunk))
            plain.size += plain.file.write(chunk)
