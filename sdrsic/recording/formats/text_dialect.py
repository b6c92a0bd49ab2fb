"""How a table of numbers is spelled: its separator, its decimal mark, its columns."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

SEPARATORS = (";", "\t", "|", ",", " ")

_SIGN = r"[-+] ?"
_LONE_SIGN = re.compile(r"(?<=\S)\s+([-+])\s+")
_BRACKET = re.compile(r"\s+(?=[(\[][A-Za-zμ])")
_IMAGINARY = re.compile(r"\*?[ij](?![a-z])")


@dataclass(frozen=True)
class Dialect:
    separator: str
    decimal: str

    @cached_property
    def _number(self) -> str:
        point, other = (r"\.", ",") if self.decimal == "." else (",", r"\.")
        fraction = r"\.\d*" if self.decimal == "." else r",\d+"
        # A lone 1,234 is never taken as grouped: the decimal mark or a second group must vouch.
        grouped = (
            rf"[1-9]\d{{0,2}}(?:(?:[ ']\d{{3}})+(?:{fraction})?"
            rf"|(?:{other}\d{{3}})+{point}\d+|(?:{other}\d{{3}}){{2,}})"
        )
        size = (
            rf"(?:(?:\d+(?:{fraction})?|{point}\d+|{grouped})(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)"
        )
        unit = r" ?\*?[ij]"
        real = rf"(?:{_SIGN})?{size}"
        with_unit = rf"{real}(?:{unit}| *[-+] *-?{size}?{unit})"
        # NumPy puts complex numbers in brackets. Round a real one, they may mean minus.
        return rf" *(?:{real}|{with_unit}|\( *{with_unit} *\)) *"

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        return re.compile(self._number, re.IGNORECASE | re.ASCII)

    @cached_property
    def _other_line(self) -> re.Pattern[str]:
        return re.compile(rf"^(?!{self._number}$)", re.IGNORECASE | re.ASCII | re.MULTILINE)

    def split(self, line: str) -> list[str]:
        """The cells of a line, less the empty ones at either end."""
        if self.separator == " ":
            return _LONE_SIGN.sub(r"\1", line).replace('"', "").split()
        line = line.strip(f"{self.separator} \t")
        if '"' not in line:
            return line.split(self.separator)
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            return [line]
        while cells and not cells[-1]:
            cells.pop()
        return cells[1:] if cells and not cells[0] else cells

    def split_names(self, line: str) -> list[str]:
        """The same for a header, which may be a comment, and may give units after a space."""
        line = line.lstrip("#%!/ \t")
        cells = self.split(_BRACKET.sub("", line) if self.separator == " " else line)
        return [" ".join(cell.strip("' \t").split()) for cell in cells]

    def is_number(self, cell: str) -> bool:
        return bool(self._cell.fullmatch(cell.strip()))

    def shape(self, line: str) -> tuple[bool, ...]:
        """Which cells of `line` are numbers."""
        return tuple(map(self.is_number, self.split(line)))

    def first_non_number(self, cells: str) -> int | None:
        """The index of the first bad cell; `cells` has one on each line."""
        match = self._other_line.search(cells)
        return None if match is None else cells.count("\n", 0, match.start())

    def numbers(self, cells: str) -> np.ndarray:
        """The values of valid cells, one on each line; complex if any is written so."""
        group = "," if self.decimal == "." else "."
        text = cells.lower().translate(str.maketrans(f"{self.decimal}d", ".e", f" '(){group}"))
        text, imaginary = _IMAGINARY.subn("j", text.replace("infinity", "inf"))
        if imaginary:
            text = text.replace("+-", "-").replace("--", "+")
        kind = complex if imaginary else float
        return np.fromiter(map(kind, text.split("\n")), kind)


def detect(lines: list[str]) -> tuple[Dialect, tuple[bool, ...]] | None:
    """The dialect that reads most of `lines` as rows alike, and which cells are numbers."""
    best: tuple[tuple[int, ...], Dialect, tuple[bool, ...]] | None = None
    for dialect in (Dialect(separator, decimal) for decimal in ".," for separator in SEPARATORS):
        shapes = Counter(shape for shape in map(dialect.shape, lines) if any(shape))
        for shape, count in shapes.items():
            # A wrong separator can cut numbers out of every row, but leaves scraps between them.
            score = (all(shape), count) if all(shape) else (False, count * sum(shape) - len(shape))
            if all(shape) and 4 * count < max(shapes.values()):
                continue
            if best is None or score > best[0]:
                best = score, dialect, shape
        if best and best[0] == (True, len(lines)):
            break
    return best and best[1:]
