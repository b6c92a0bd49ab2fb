"""Octave's own text format, which a plain `save` writes whatever the file is called.

Variables get the names that they would have in a MATLAB file. Checked against Octave 7.3.
"""

import math
import re
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.contents import OBJECT, Contents
from sdrsic.recording.decoding import Text
from sdrsic.recording.formats.matlab import add_text
from sdrsic.recording.formats.text_table import line_error, quoted
from sdrsic.recording.sources import ByteSource

_START = re.compile(r"^[#%] name:", re.M)
_VARIABLE = re.compile(r"[#%] name: *(\S.*)\n\s*[#%] type: *(?:global )?(\S.*)")
_KEYWORD = re.compile(r"\s*[#%] (\w+): *(\d{1,18})[ \t]*$", re.M)
_SIDES = re.compile(r"\s*(\d{1,18}(?: +\d{1,18}){1,31}) *$", re.M)
_PIECE = re.compile(r"([^#%]{1,32768}[^\s#%]*)|[#%].*")  # Many whole numbers, or a comment.
_CAPTURED = re.compile(r"^[#%] length: *(\d{1,18})", re.M)
_NUMERIC = re.compile(r"(?:(float|u?int(?:8|16|32|64)) )?(complex )?(?:scalar|matrix)")
_NO_PUNCTUATION = str.maketrans("(,)", "   ")


class _Other(str):
    """A few words on a variable that holds no samples."""


def read(source: ByteSource) -> Contents:
    contents = Contents(source.name, "Octave text")
    parser = _Parser(source.name, "".join(Text(source)))
    while parser.seek():
        _add(contents, *parser.variable(0))
    return contents


def _add(contents: Contents, name: str, value: Any) -> None:
    if isinstance(value, dict):
        for key, inner in value.items():
            _add(contents, f"{name}.{key}", inner)
    elif isinstance(value, _Other):
        contents.others[name] = str(value)
    elif isinstance(value, str):
        add_text(contents, name, value)
    else:
        flat = value.ravel()
        flat.flags.writeable = False
        contents.add_array(name, value.shape, value.dtype, lambda start, stop: flat[start:stop])


class _Parser:
    """Gives arrays with their axes reversed, text, and a dict for a struct or a cell."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._text = name, text
        self._at = self._entries = 0

    def seek(self) -> bool:
        """Move to the next variable, if there is one."""
        start = _START.search(self._text, self._at)
        self._at = start.start() if start else len(self._text)
        return bool(start)

    def variable(self, depth: int) -> tuple[str, Any]:
        self._entries += 1
        limits.check_entries(self._name, self._entries)
        limits.check_nesting(self._name, depth)
        self.seek()
        match = self._expect(_VARIABLE, "a variable's name and type")
        return match[1].strip(), self._value(match[2].strip(), depth + 1)

    def _value(self, kind: str, depth: int) -> Any:
        if numeric := _NUMERIC.fullmatch(kind):
            shape, by_rows = self._shape() if kind.endswith("matrix") else ((1, 1), True)
            if not math.prod(shape):
                return _Other("empty")
            values = self._numbers(math.prod(shape), numeric[1], bool(numeric[2]))
            return values.reshape(shape).T if by_rows else values.reshape(shape[::-1])
        if kind.endswith("string"):
            return self._string()
        if kind == "cell":
            count = math.prod(self._shape()[0])
            return {number + 1: self.variable(depth)[1] for number in range(count)}
        if kind in ("scalar struct", "struct"):
            if self._next_keyword() == "ndims":
                self._shape()
            fields = dict(self.variable(depth) for _ in range(self._count("length")))
            return fields if kind == "scalar struct" else _by_element(fields)
        if kind in ("function handle", "class") and (captured := _CAPTURED.search(self._body())):
            for _ in range(int(captured[1])):  # These are its own, not the file's.
                self.variable(depth)
        if kind.endswith("range"):
            return _Other("an index or a time")
        return _Other("logical" if kind.startswith("bool") else OBJECT)

    def _shape(self) -> tuple[tuple[int, ...], bool]:
        """The sides, and whether the values follow row by row and not column by column."""
        keyword = self._expect(_KEYWORD, "a size")
        if keyword[1] == "rows":
            return (int(keyword[2]), self._count("columns")), True
        return tuple(map(int, self._expect(_SIDES, "a size")[1].split())), False

    def _numbers(self, count: int, kind: str | None, is_complex: bool) -> np.ndarray:
        start = self._at
        self.seek()
        part = np.dtype({None: "f8", "float": "f4"}.get(kind, kind))
        parts = count * (1 + is_complex)
        values = np.empty(min(parts, self._at - start), part)  # The count may be false.
        found = brackets = 0
        for piece in _PIECE.finditer(self._text, start, self._at):
            body = piece[1] or ""
            words = body.translate(_NO_PUNCTUATION).replace("NA", "NaN").split()
            found, brackets = found + len(words), brackets + body.count(")")
            if found <= len(values):
                values[found - len(words) : found] = self._parsed(words, part, piece.start())
        if found != parts or brackets != count * is_complex:
            raise self._error(start, f"the values below are not the {count:,} that are stated")
        if is_complex and part.kind != "f":
            raise self._error(start, "Octave has no complex integers")
        return values.view(np.promote_types(part, np.complex64)) if is_complex else values

    def _parsed(self, words: list[str], part: np.dtype, start: int) -> np.ndarray:
        try:
            with np.errstate(over="ignore"):
                return np.fromiter(map(float if part.kind == "f" else int, words), part)
        except (ValueError, OverflowError):
            bad = next((word for word in words if not _is_number(word)), None)
            at = max(self._text.find(bad or "", start), start)
            raise self._error(at, f"{quoted(bad) if bad else 'a value'} is no {part}") from None

    def _string(self) -> str:
        """Its length is stated, in bytes, and its lines may look like anything."""
        if self._next_keyword() != "elements":
            return ""
        text = ""
        for _ in range(self._count("elements")):
            size = self._count("length")
            start = self._at + 1
            text = self._text[start : start + size].encode()[:size].decode(errors="ignore")
            self._at = start + len(text)
        return text

    def _body(self) -> str:
        start = self._at
        self.seek()
        return self._text[start : self._at]

    def _next_keyword(self) -> str | None:
        keyword = _KEYWORD.match(self._text, self._at)
        return keyword[1] if keyword else None

    def _count(self, key: str) -> int:
        if self._next_keyword() != key:
            raise self._error(self._at + 1, f"'# {key}:' is missing")
        return int(self._expect(_KEYWORD, key)[2])

    def _expect(self, pattern: re.Pattern[str], what: str) -> re.Match[str]:
        match = pattern.match(self._text, self._at)
        if match is None:
            raise self._error(self._at + 1, f"{what} is missing")
        self._at = match.end()
        return match

    def _error(self, at: int, problem: str) -> InputError:
        line = self._text.count("\n", 0, at) + 1
        return line_error(self._name, line, f"{problem}; copy the file or save it again")


def _by_element(fields: dict[str, Any]) -> dict[Any, Any]:
    """An array of structs is stored as a cell for each field."""
    elements: dict[Any, Any] = {}
    for key, cell in fields.items():
        for number, value in (cell if isinstance(cell, dict) else {1: cell}).items():
            elements.setdefault(number, {})[key] = value
    return next(iter(elements.values())) if len(elements) == 1 else elements


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
