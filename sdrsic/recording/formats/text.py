"""Samples as text: decides what each column of the table means."""

import re
from itertools import compress

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits, names
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import Text
from sdrsic.recording.formats import tektronix
from sdrsic.recording.formats.text_dialect import SEPARATORS, Dialect
from sdrsic.recording.formats.text_table import Table, is_axis, line_error, quoted, read_table
from sdrsic.recording.signal import from_parts, in_memory
from sdrsic.recording.sources import ByteSource

_HEADER_ROWS = 4  # Units and the like may stand between the names and the numbers.
_HEADER_LETTERS = 4096
_POLAR = re.compile(
    r"(?<!in.)(?<!in)phase|\b(mag|abs|ang|arg|deg|rad|dbm?\b|betrag)", re.IGNORECASE
)
_TIME = re.compile(r"(?:t|time)\W*[_(\[/ ](s|sec|seconds|ms|us|μs|ns)\W*", re.IGNORECASE)
_VOLTAGE = re.compile(r"(v|volts?|voltage)[ _]?\d+\W*(\(.*|\[.*)?", re.IGNORECASE)  # At two points.
_SECONDS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_STATED_RATE = re.compile(
    r"\b(fs|xdelta|samp(?:le|ling)?[ _]?(?:rate|frequency|interval))"
    r"(?:[ _(\[]+([kmg]?)hz[)\]]?)?[\s\"=:,;]+"
    r"(\d+(?:[.,](?!\d{3}\b)\d+)?(?:e[-+]?\d+)?)(?![.,' ]?\d)[\s\",;]*"
    r"(?:([kmg]?)(?:hz|sa?/s|sps)\b|$)",
    re.IGNORECASE,
)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}


def read(source: ByteSource) -> Contents:
    text = Text(source)
    tektronix.require_samples(text, source.name)
    table = read_table(text, source.name)
    contents = Contents(source.name, "text", line=table.first_number)
    _read_stated_rate(table, contents)
    if table.below:
        number, line = table.below
        contents.warnings.append(
            f"{source.name}, line {number}: the samples end here; {quoted(line)} was ignored."
        )
    if settings := tektronix.iq_settings(table):
        tektronix.add_iq(contents, table, settings)
        return contents
    values = table.values
    if values.shape[1] > limits.CHANNELS:  # The samples run along the rows.
        if len(values) > limits.CHANNELS:
            raise InputError(f"{source.name} is a large matrix; write one sample on each line.")
        _add_unnamed(contents, list(values), "row")
        return contents
    header = _header(table, source.name)
    if header is None and _has_numbered_header(table):
        values = values[1:]
        contents.warnings.append(
            f"{source.name}, line {table.first_number}: taken as the columns' numbers, not as a "
            "sample; if it is one, add a header such as I,Q."
        )
    columns = [
        column if "j" in cell.lower().replace("i", "j") or _has_imaginary(column) else column.real
        for column, cell in zip(values.T, table.first_row, strict=True)
    ]
    if header is None:
        _add_unnamed(contents, columns, "col")
    else:
        _add_named(contents, columns, *header)
    return contents


def _has_imaginary(column: np.ndarray) -> bool:
    return np.iscomplexobj(column) and bool(column.imag.any())


def _header(table: Table, name: str) -> tuple[int, list[str]] | None:
    """The line number of the columns' names, and the names of those that hold numbers."""
    width, first = len(table.shape), table.first_number
    near = [(n, line[:_HEADER_LETTERS]) for n, line in table.above[: -_HEADER_ROWS - 1 : -1]]
    for depth, (number, line) in enumerate(near):
        cells = _known_names(line, table)
        if len(cells) == width:
            _refuse_rows_between(near[:depth], table, name)
            return number, _distinct(list(compress(cells, table.shape)))
        if cells and not depth:
            raise line_error(
                name,
                first,
                f"line {number} names {len(cells)} columns, and this row fills {width}; check the "
                "separator and the decimal mark, and that no column is empty or unnamed",
            )
    words = compress(table.dialect.split(table.first_line), [not x for x in table.shape])
    if not all(word.strip()[:1].isalpha() or not word.strip() for word in words):
        raise line_error(
            name, first, "some values are not numbers; remove them, or add a header naming I and Q"
        )
    for number, line in near[:1]:
        cells = table.dialect.split_names(line)
        if len(cells) == width > 1 and not any(map(table.dialect.is_number, cells)):
            return number, _distinct(list(compress(cells, table.shape)))
    return None


def _known_names(line: str, table: Table) -> list[str]:
    """The cells of `line` if they name signals, fitted to the table's width where that is safe."""
    width, separator = len(table.shape), table.dialect.separator
    for dialect in (table.dialect, *(Dialect(other, ".") for other in SEPARATORS)):
        cells = dialect.split_names(line)
        if not _names_signals(cells) or any(map(dialect.is_number, cells)):
            continue
        if len(cells) == width - 1 and is_axis(table.values[:, 0]):
            return ["index", *cells]  # R and pandas leave the index unnamed.
        ends_empty = table.first_line.rstrip(' "').endswith(separator)
        paired = names.iq_halves(cells)
        needed = any(key in paired or names.role_of(key) for key in cells[width:])
        if ends_empty and _names_signals(cells[:width]) and not needed:
            return cells[:width]  # A column for notes, with none in it.
        if len(cells) == width or (dialect is table.dialect and separator != " "):
            return cells
    return []


def _names_signals(cells: list[str]) -> bool:
    if len(cells) > limits.CHANNELS:
        return False
    plain = all(len(names.words(cell)) < 4 for cell in cells)
    roles = {names.role_of(cell) for cell in cells}
    polar = plain and len(cells) > 1 and any(map(_POLAR.search, cells))
    return any(names.iq_pairs(cells)) or polar or (plain and {"tx", "rx"} <= roles)


def _refuse_rows_between(between: list[tuple[int, str]], table: Table, name: str) -> None:
    for number, line in between[::-1]:
        shape = table.dialect.shape(line)
        if any(shape) and not line.lstrip().startswith(("# ", "%")):
            raise line_error(
                name, number, f"{quoted(line)} is not a row of numbers; mend or remove it"
            )


def _distinct(cells: list[str]) -> list[str]:
    seen = [cell.lower() for cell in cells]
    repeats = [seen[:index].count(cell) for index, cell in enumerate(seen)]
    return [f"{cell}.{n + 1}" if n else cell for cell, n in zip(cells, repeats, strict=True)]


def _has_numbered_header(table: Table) -> bool:
    """pandas calls unnamed columns 0, 1 and so on."""
    numbered = table.first_row == [str(index) for index in range(len(table.first_row))]
    rest = table.values[1:100]
    if not numbered or len(rest) < 3:
        return False
    # Not where the rows below are written as simply.
    return bool(rest.imag.all() if np.iscomplexobj(rest) else np.mean(rest != rest.round()) > 0.5)


def _add_unnamed(contents: Contents, columns: list[np.ndarray], prefix: str) -> None:
    named = {f"{prefix}{number}": column for number, column in enumerate(columns, start=1)}
    all_real = all(np.isrealobj(column) for column in columns)
    if len(columns) > 1 and is_axis(columns[0]):
        if all_real and len(columns) == 2:
            contents.warnings.append(
                f"{contents.place}: the first column rises like an index, but was taken as I."
            )
        elif not all_real or len(columns) % 2:
            del named[f"{prefix}1"]
            contents.others[f"{prefix}1"] = "an index or a time"
    columns = list(named.values())
    if all_real and len(columns) == 2:
        contents.add_channels("", [from_parts(*map(in_memory, columns))])
    elif len(columns) == 1 or all(np.iscomplexobj(column) for column in columns):
        contents.add_channels("", [in_memory(column) for column in columns])
    else:
        contents.signals = {key: in_memory(column) for key, column in named.items()}


def _add_named(contents: Contents, columns: list[np.ndarray], number: int, keys: list[str]) -> None:
    contents.line = number
    named = dict(zip(keys, columns, strict=True))
    paired = names.iq_halves(keys)
    for key in keys:
        if key not in paired and not names.role_of(key) and len(named) > 1 and is_axis(named[key]):
            axis = named.pop(key)
            contents.others[key] = "an index or a time"
            if unit := _TIME.fullmatch(key):
                step_s = (axis[-1] - axis[0]) / (len(axis) - 1) * _SECONDS.get(unit[1].lower(), 1)
                if not contents.rates_hz:
                    contents.add_scalar("sample_rate", float(f"{1 / step_s:.6g}"))
    keys, columns = list(named), list(named.values())
    if not paired and all(np.isrealobj(column) for column in columns):
        shown = " and ".join(map(quoted, keys[:2]))
        if any(_POLAR.search(key) for key in keys):
            raise line_error(
                contents.name, number, f"{shown} look like magnitude and phase; export I and Q"
            )
        units = {tuple(re.findall(r"[(\[].*", key)) for key in keys}
        roles = {names.role_of(key) for key in keys}
        if len(keys) == 2 and all(map(_VOLTAGE.fullmatch, keys)):
            contents.doubt = f"{shown} may be two real signals, or I and Q"
        elif len(keys) == 2 and len(units) == len(roles) == 1:
            contents.warnings.append(
                f"{contents.place}: took {shown} as I and Q. If they are two real signals, "
                "call them TX and RX."
            )
            contents.signals = {",".join(keys): from_parts(*map(in_memory, columns))}
            return
    contents.signals = {key: in_memory(column) for key, column in named.items()}


def _read_stated_rate(table: Table, contents: Contents) -> None:
    for _, line in table.above:
        match = _STATED_RATE.search(line[:1000].rstrip())
        if match and (value := float(match[3].replace(",", "."))) > 0:
            value *= _PREFIXES[(match[4] or match[2] or "").lower()]
            rate_hz = 1 / value if match[1].lower().endswith(("xdelta", "interval")) else value
            if rate_hz < np.inf:
                contents.rates_hz[match[1]] = float(f"{rate_hz:.12g}")
