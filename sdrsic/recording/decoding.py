"""Turns the bytes of a text file into text, whichever program saved it."""

import codecs
from collections.abc import Iterator

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.sources import ByteSource, damaged

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
_BY_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
_UNITS = {"utf-16-le": "<u2", "utf-16-be": ">u2", "utf-32-le": "<u4", "utf-32-be": ">u4"}
_PIECE_BYTES = 1 << 15  # As Python's strings, the cells of a piece take up to 50 times that.
_LF, _CR = b"\n\r"


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 by the byte-order mark, which that codec removes."""
    return next((encoding[:6] for mark, encoding in _MARKS if head.startswith(mark)), None)


def wide_encoding(head: bytes) -> str | None:
    """The same with its byte order; failing a mark, by the zero bytes of ASCII letters."""
    zeros = [2 * head[lane::4].count(0) > len(head[lane::4]) for lane in range(4)]
    lanes = "".join("0" if zero else "x" for zero in zeros)
    return next((name for mark, name in _MARKS if head.startswith(mark)), _BY_ZEROS.get(lanes))


class Text:
    """A file of samples, as pieces of whole lines that are decoded when they are asked for."""

    def __init__(self, source: ByteSource) -> None:
        if source.size > limits.TEXT_BYTES:
            raise InputError(
                f"{source.name} is over the limit of {limits.TEXT_BYTES // limits.MIB:,} MiB for "
                "text; save the samples in a binary format, such as .cf32."
            )
        self._source = source
        self._encoding = wide_encoding(source.head(4096)) or "utf-8"
        self._edges = [0, *self._line_starts(), source.size]

    def _line_starts(self) -> Iterator[int]:
        """The last in each stretch of the file, where there is one."""
        unit = np.dtype(_UNITS.get(self._encoding, "u1"))
        for offset in range(0, self._source.size - _PIECE_BYTES, _PIECE_BYTES):
            letters = self._source.read(offset, _PIECE_BYTES).view(unit)
            this, following = letters[:-1], letters[1:]
            ends = (this == _LF) | ((this == _CR) & (following != _LF) & (following != _CR))
            if ends.any():
                yield offset + int(np.flatnonzero(ends)[-1] + 1) * unit.itemsize

    def __len__(self) -> int:
        return len(self._edges) - 1

    def __getitem__(self, index: int) -> str:
        start, stop = self._edges[index], self._edges[index + 1]
        return decode(self._source.bytes_at(start, stop - start), self._source.name, self._encoding)

    def __iter__(self) -> Iterator[str]:
        return (self[index] for index in range(len(self)))


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """The text, with newlines for line ends.

    A legacy code page cannot be told from another, but all agree on digits and signs, so a wrong
    guess can only garble a title.
    """
    encoding = encoding or wide_encoding(data[:4096]) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise damaged(name, f"it is not valid {encoding[:6].upper()}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
