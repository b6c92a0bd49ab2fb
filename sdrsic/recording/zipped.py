"""The members of a zip file as sources. Nothing is ever extracted."""

import struct
import zipfile
import zlib
from functools import partial

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.sources import ByteSource, Checksummed, FileSource, Inflated, Spans, damaged

_LOCAL_HEADER = struct.Struct("<4s22xHH")


def zip_members(source: FileSource) -> dict[str, ByteSource]:
    try:
        with zipfile.ZipFile(source.file) as archive:
            entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    except (zipfile.BadZipFile, ValueError, OSError, NotImplementedError, OverflowError):
        raise damaged(source.name, "its zip directory is missing or invalid") from None
    limits.check_entries(source.name, len(entries))
    limits.check_expansion(source.name, source.size, sum(entry.file_size for entry in entries))
    if any(b"PK\1\2" in entry.comment + entry.extra for entry in entries):
        raise damaged(source.name, "one entry of its zip directory runs into the next")
    return {entry.filename: _member(source, entry) for entry in entries}


def _member(source: FileSource, entry: zipfile.ZipInfo) -> ByteSource:
    header = source.bytes_at(entry.header_offset, _LOCAL_HEADER.size)
    magic, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
    start = entry.header_offset + _LOCAL_HEADER.size
    name = source.bytes_at(start, name_bytes).decode(
        "utf-8" if entry.flag_bits & 0x800 else "cp437", "replace"
    )
    if magic != b"PK\3\4" or name != entry.orig_filename:
        raise damaged(source.name, "its zip directory does not match its contents")
    if entry.flag_bits & 1 or entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(
            f"{source.name} is encrypted, or compressed by a method other than deflate; "
            "save it again as a plain zip file."
        )
    stored = Spans(source, [(start + name_bytes + extra_bytes, entry.compress_size)])
    if entry.compress_type == zipfile.ZIP_DEFLATED:
        return Inflated(stored, entry.file_size, entry.CRC)
    return Checksummed(stored, partial(_check_crc, entry))


def _check_crc(entry: zipfile.ZipInfo, source: ByteSource) -> None:
    crc = 0
    for chunk in source.chunks():
        crc = zlib.crc32(chunk.data, crc)
    if crc != entry.CRC:
        raise damaged(source.name, f"the checksum of {entry.filename!r} does not match")
