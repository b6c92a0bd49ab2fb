"""Turns the bytes of a text file into text, whichever program saved it."""

import codecs

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.sources import ByteSource, damaged

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BY_ZEROS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}


def marked_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark."""
    return next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)


def wide_encoding(head: bytes) -> str | None:
    """The same, or failing a mark by the zero bytes of ASCII letters."""
    zeros = [2 * head[lane::4].count(0) > len(head[lane::4]) for lane in range(4)]
    lanes = "".join("0" if zero else "x" for zero in zeros)
    return marked_encoding(head) or _BY_ZEROS.get(lanes)


def read_text(source: ByteSource) -> str:
    """The whole of a file of samples."""
    if source.size > limits.TEXT_BYTES:
        raise InputError(
            f"{source.name} is over the limit of {limits.TEXT_BYTES // limits.MIB:,} MiB for text; "
            "save the samples in a binary format, such as .cf32."
        )
    return decode(source.head(source.size), source.name)


def decode(data: bytes, name: str) -> str:
    """The text, with newlines for line ends.

    A legacy code page cannot be told from another, but all agree on digits and signs, so a wrong
    guess can only garble a title.
    """
    encoding = wide_encoding(data[:4096])
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise damaged(name, f"it is not valid {encoding.upper()}") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
