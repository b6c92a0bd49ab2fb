"""Text that more than one layer lays out: for a terminal, a notebook or a CSV file."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence


def escaped(text: str) -> str:
    """With whatever could steer a terminal spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def escaped_lines(text: str) -> str:
    return "\n".join(map(escaped, text.split("\n")))


def printable(text: str, limit: int = 200) -> str:
    """Text from a file, made short and unable to steer a terminal."""
    return escaped(text[:limit]) + "..." * (len(text) > limit)


def counted(count: int, noun: str) -> str:
    """Such as "1 frame" or "1,200 frames"."""
    return f"{count:,} {noun}{'s' * (abs(count) != 1)}"


def field_lines(fields: Iterable[tuple[str, str]]) -> list[str]:
    """An indented `name  value` for each field, with the values aligned."""
    rows = list(fields)
    width = max((len(name) for name, _ in rows), default=0)
    return [f"  {name:<{width}}  {value}" for name, value in rows]


def table_lines(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first column is aligned left and the others, numbers, right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in rows
    ]


def as_csv(rows: Sequence[Mapping[str, object]]) -> str:
    """The keys of the first row are the header."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
