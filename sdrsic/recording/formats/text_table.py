"""Finds the table of numbers in a text file, and reads it or names the line that is wrong."""

import re
import unicodedata
from array import array
from bisect import bisect_right
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, chain, compress, cycle, takewhile

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.decoding import Text
from sdrsic.recording.formats import text_dialect
from sdrsic.recording.formats.text_dialect import Dialect

Line = tuple[int, str]  # Its number, from 1, and its text.

_BATCH_ROWS = 1 << 11
_LONG_LETTERS = 1 << 14  # A longer line holds more values than there can be channels.
_LINES_ABOVE = 10_000
_SAMPLED_ROWS = 64
_SAMPLED_LETTERS = 1 << 16
_CUT = r"(?<=[\dij)]){}(?=\s*[-+(]?\d)"  # A separator that is surely between two values.
_FILLED = re.compile(r'[^\s,;|"]')
# A spreadsheet's errors, such as #N/A and ####, begin as comments do.
_COMMENT = re.compile(r"\s*(#(?![^\sa-z]*[,;\t]|[^\sa-z#]+[!?]\s*$|N/?[AV]\s*$)|%|!|//)")
_NO_VALUE = re.compile(r"#.*|n/?a|null|none|err(or)?|\W*", re.IGNORECASE)
_NUMBER_LETTERS = re.compile(r'[-+.,;|\s\d()"eij]+', re.IGNORECASE)
_DATE = re.compile(r"\W*\d{1,4}([-.])\d{1,2}\1\d{1,4}\W*")
_RULE = re.compile(r"[-=*_~`]{3,}")
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u201c": '"', "\u201d": '"', "\u200b": None}
)


@dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray  # One column for each cell that `shape` marks as a number.
    shape: tuple[bool, ...]
    dialect: Dialect
    first_number: int
    first_line: str
    above: list[Line]  # Titles and headers.
    below: Line | None

    @property
    def first_row(self) -> list[str]:
        return list(compress(self.dialect.split(self.first_line), self.shape))


def line_error(name: str, number: int, problem: str) -> InputError:
    return InputError(f"{name}, line {number}: {problem}.")


def quoted(text: str) -> str:
    return repr(text.strip()[:60])


def is_axis(column: np.ndarray) -> bool:
    """Rising all the way, as no signal does; rounding may repeat a time."""
    if len(column) < 3 or (np.iscomplexobj(column) and column.imag.any()):
        return False
    earlier, later = column.real[:-1], column.real[1:]
    levels = 1 + np.count_nonzero(later > earlier)
    return bool(np.all(later >= earlier) and levels > max(2, len(column) // 100))


def read_table(text: Text, name: str) -> Table:
    rows = _Lines(text)
    with suppress(InputError):  # The general way says what is wrong.
        if table := _along_rows(rows, name):
            return table
    found = text_dialect.detect(_sample(rows))
    if found is None:
        where = f"; line {rows[-1][0]} is {quoted(rows[-1][1])}" if rows else ""
        raise InputError(f"{name} has no rows of numbers{where}. Write I,Q or 1+2j on each line.")
    dialect, shape = found

    def fits(row: int) -> bool:
        return dialect.shape(rows[row][1]) == shape

    first = next(filter(fits, range(len(rows))))
    last = next(filter(fits, reversed(range(len(rows)))))
    # A bad first or last row must not pass for a title or a footer.
    while first and _is_broken_row(rows[first - 1][1], dialect, last + 1 - first):
        first -= 1
    while last + 1 < len(rows) and not _is_footer(rows[last + 1][1], dialect, shape):
        last += 1
    reader, values = _Rows(name, dialect, shape), np.empty((0, 0))
    for start in range(first, last + 1, _BATCH_ROWS):
        batch = reader.read(rows.between(start, min(start + _BATCH_ROWS, last + 1)))
        if start == first:
            values = np.empty((last + 1 - first, sum(shape)), batch.dtype)
        values = values.astype(np.result_type(values, batch), copy=False)
        values[start - first :][: len(batch)] = batch
    reader.check_marks()
    number, line = rows[first]
    below = rows[last + 1] if last + 1 < len(rows) else None
    return Table(values, shape, dialect, number, line, rows.above(number), below)


def _along_rows(rows: "_Lines", name: str) -> Table | None:
    """A few very long lines of plain numbers, below any titles, converted a stretch at a time."""
    indices = range(len(rows))[-limits.CHANNELS - 1 :]
    long = list(takewhile(lambda k: len(rows[k][1]) > _LONG_LETTERS, reversed(indices)))[::-1]
    first_values = long and re.match(".*" + _CUT.format(r"[,;|\s]"), rows[-1][1][:1000])
    found = first_values and text_dialect.detect([first_values[0][:-1]])
    if not found or not all(found[1]) or (long[0] and any(found[0].shape(rows[long[0] - 1][1]))):
        return None
    dialect = found[0]
    cut = re.compile(_CUT.format(re.escape(dialect.separator)))
    parts, lengths = array("d"), set()
    reader, kinds = _Rows(name, dialect, (True,)), set()
    for number, line in map(rows.__getitem__, long):
        start, before = 0, len(parts)
        while start < len(line):
            stop = (
                match.start() if (match := cut.search(line, start + _LONG_LETTERS)) else len(line)
            )
            values = reader.read([(number, cell) for cell in dialect.split(line[start:stop])])
            parts.frombytes(values.tobytes())
            kinds.add(values.dtype)
            start = stop + 1
        lengths.add(len(parts) - before)
    reader.check_marks()
    if len(lengths) > 1 or len(kinds) > 1:
        return None
    values = np.frombuffer(parts, kinds.pop()).reshape(len(long), -1)
    number = rows[long[0]][0]
    return Table(values, (), dialect, number, "", rows.above(number), None)


class _Lines:
    """The lines that are neither empty nor comments. Only one piece of them is held at a time."""

    def __init__(self, text: Text) -> None:
        self._text = text
        self._rows_of = lru_cache(maxsize=1)(self._rows_in)
        self._first_numbers = list(accumulate((piece.count("\n") for piece in text), initial=1))
        counts = (len(self._rows_in(piece)) for piece in range(len(text)))
        self._first_rows = list(accumulate(counts, initial=0))

    def __len__(self) -> int:
        return self._first_rows[-1]

    def __getitem__(self, row: int) -> Line:
        row %= len(self)
        return self.between(row, row + 1)[0]

    def between(self, start: int, stop: int) -> list[Line]:
        lines: list[Line] = []
        while (row := start + len(lines)) < stop:
            piece = bisect_right(self._first_rows, row) - 1
            first = self._first_rows[piece]
            lines += self._rows_of(piece)[row - first : stop - first]
        return lines

    def above(self, number: int) -> list[Line]:
        """Comments too."""
        pieces = range(bisect_right(self._first_numbers, number - 1))
        filled = chain.from_iterable(map(self._filled, pieces))
        return list(deque(takewhile(lambda line: line[0] < number, filled), _LINES_ABOVE))

    def _rows_in(self, piece: int) -> list[Line]:
        return [line for line in self._filled(piece) if not _COMMENT.match(line[1])]

    def _filled(self, piece: int) -> list[Line]:
        text = self._text[piece]
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)
        lines = enumerate(text.split("\n"), self._first_numbers[piece])
        return [line for line in lines if _FILLED.search(line[1])]


def _sample(rows: _Lines) -> list[str]:
    """Lines from all over the file; fewer if they are long, as when samples run along a row."""
    last = rows.between(max(len(rows) - 3, 0), len(rows))
    longest = max((len(line) for _, line in last), default=1)
    count = min(len(rows), _SAMPLED_ROWS, 1 + _SAMPLED_LETTERS // longest)
    return [rows[-1 - len(rows) * k // count][1] for k in range(count)]


def _is_broken_row(line: str, dialect: Dialect, rows_below: int) -> bool:
    cells = [cell.strip() for cell in dialect.split(line)]
    if cells == [str(rows_below)]:  # Some instruments give the count of samples first.
        return False
    if not any(map(dialect.is_number, cells)):
        has_digits = any(map(str.isdigit, line))
        return bool(has_digits and _NUMBER_LETTERS.fullmatch(line) and not _DATE.fullmatch(line))
    labels = (c for c in cells if not dialect.is_number(c) and not _NO_VALUE.fullmatch(c))
    return not any(label[0].isalpha() for label in labels)


def _is_footer(line: str, dialect: Dialect, shape: tuple[bool, ...]) -> bool:
    cells = dialect.split(line)
    if not cells or _RULE.fullmatch(line.strip()):
        return True
    if _NO_VALUE.fullmatch(cells[0]) or (len(cells) == len(shape) and any(dialect.shape(line))):
        return False
    return bool(re.match(r"\W*[^\W\d]{2}", line))


class _Rows:
    """Converts rows a batch at a time, and watches for marks that could mean two things."""

    def __init__(self, name: str, dialect: Dialect, shape: tuple[bool, ...]) -> None:
        self._name, self._dialect, self._shape = name, dialect, shape
        self._surely_decimal = dialect == Dialect(",", ".")
        self._maybe_grouped: tuple[Line, str] | None = None
        self._has_whole_numbers = False
        self._has_points = False
        self._maybe_split: tuple[Line, str] | None = None

    def read(self, lines: list[Line]) -> np.ndarray:
        rows = [self._dialect.split(line) for _, line in lines]
        if set(map(len, rows)) != {len(self._shape)}:
            row = next(row for row, cells in enumerate(rows) if len(cells) != len(self._shape))
            if row:
                self.read(lines[:row])  # An earlier fault comes first.
            raise self._error(
                lines[row],
                f"the count of values in {quoted(lines[row][1])} is {len(rows[row])}, "
                f"and in other rows {len(self._shape)}; mend or remove that line",
            )
        cells = list(compress(chain.from_iterable(rows), cycle(self._shape)))
        text, width = "\n".join(cells).replace("\t", " "), sum(self._shape)
        bad = self._dialect.first_non_number(text)
        if bad is not None:
            mark = "point" if self._dialect.decimal == "." else "comma"
            raise self._error(
                lines[bad // width],
                f"{quoted(cells[bad])} is not a number as the other rows write them (with a "
                f"decimal {mark}); mend or remove that line",
            )
        values = self._dialect.numbers(text)
        if not np.isfinite(values).all():
            bad = int(np.isfinite(values).argmin())
            raise self._error(
                lines[bad // width],
                f"{quoted(cells[bad])} is not finite; mend or remove that line",
            )
        self._watch_marks(text, lines, width)
        return values.reshape(len(rows), width)

    def _watch_marks(self, text: str, lines: list[Line], width: int) -> None:
        def find(pattern: str) -> tuple[Line, str] | None:
            match = re.search(pattern, text, re.MULTILINE)
            return match and (lines[text.count("\n", 0, match.start()) // width], match[0])

        mark = re.escape(self._dialect.decimal)
        self._has_points |= self._dialect.decimal in text
        if self._dialect == Dialect(",", ".") and not self._has_points:
            self._maybe_split = self._maybe_split or find(r"^0\d+$")
        if not self._surely_decimal:
            grouped = rf" *[-+]?[1-9]\d{{0,2}}{mark}\d{{3}} *$"
            self._surely_decimal = bool(find(rf"^(?!{grouped}).*{mark}"))
            self._maybe_grouped = self._maybe_grouped or find(f"^{grouped}")
            self._has_whole_numbers |= bool(find(r"^ *[-+]?[1-9]\d* *$"))

    def check_marks(self) -> None:
        if self._maybe_grouped and self._has_whole_numbers and not self._surely_decimal:
            line, cell = self._maybe_grouped
            raise self._error(
                line,
                f"{quoted(cell)} could have a decimal mark or a thousands separator; save the file "
                "without thousands separators, or with more than three decimals",
            )
        if self._maybe_split and not self._has_points:
            line = self._maybe_split[0]
            raise self._error(
                line,
                f"the commas in {quoted(line[1])} could be decimal marks or separators; "
                "save the file with decimal points, or with semicolons between I and Q",
            )

    def _error(self, line: Line, problem: str) -> InputError:
        return line_error(self._name, line[0], problem)
