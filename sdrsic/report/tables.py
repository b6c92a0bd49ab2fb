"""A table for a spreadsheet, a README or a paper. A user's text stays text in each."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from sdrsic.report.endings import check_table_path
from sdrsic.system.atomic import write_text
from sdrsic.text import as_csv, escaped

Row = Mapping[str, str | int | float | None]

_LATEX = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum"}
_LATEX |= {"<": "textless", ">": "textgreater", "|": "textbar"}


def write_table(path: str | os.PathLike[str], rows: Sequence[Row]) -> None:
    """In the format that the extension names. The keys of the first row are the header."""
    check_table_path(path)
    layout = {".csv": _csv, ".md": _markdown, ".tex": _latex}[Path(path).suffix.lower()]
    write_text(path, layout(rows), overwrite=True)


def cells(rows: Sequence[Row], quoted: Callable[[str], str] = str) -> list[list[str]]:
    """The header and each row, as people read them."""

    def cell(value: str | float | None) -> str:
        if isinstance(value, str):
            return quoted(escaped(value))
        return "-" if value is None else f"{value:z.1f}" if isinstance(value, float) else str(value)

    return [[*map(cell, rows[0])], *([*map(cell, row.values())] for row in rows)]


def _csv(rows: Sequence[Row]) -> str:
    def cell(value: str | float | None) -> str | float | None:
        if isinstance(value, str):  # A spreadsheet runs what starts like a formula.
            return re.sub(r"^(?=\s*[=+\-@])", "'", escaped(value))
        return round(value, 3) if isinstance(value, float) else value

    return as_csv([{key: cell(value) for key, value in row.items()} for row in rows])


def _is_text(rows: Sequence[Row]) -> list[bool]:
    return [isinstance(value, str) for value in rows[0].values()]


def _markdown(rows: Sequence[Row]) -> str:
    # An underscore inside a word is no emphasis.
    special = re.compile(r"[\\`*\[\]<>|&~$]|\b_|_\b")
    header, *body = cells(rows, lambda text: special.sub(r"\\\g<0>", text))
    rule = ["---" if text else "---:" for text in _is_text(rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *body))


def _latex(rows: Sequence[Row]) -> str:
    """A plain `tabular`, which needs no package."""

    def quoted(text: str) -> str:
        text = re.sub(
            r"[\\~^<>|&%$#_{}]",
            lambda found: f"\\{_LATEX[found[0]]}{{}}" if found[0] in _LATEX else f"\\{found[0]}",
            text,
        )
        return re.sub(r"^(?=\s*[\[*])", "{}", text)  # Else the line break before would take it.

    header, *body = (" & ".join(line) + r" \\" for line in cells(rows, quoted))
    columns = "".join("l" if text else "r" for text in _is_text(rows))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])
