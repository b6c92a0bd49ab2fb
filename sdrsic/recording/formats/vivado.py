"""The CSV of Vivado's logic analyser: a row of probes, a row of radixes, then a row a clock.

A radix only spells a bus's bits, so all are read alike: as two's complement of the bus's width.
"""

import csv
import re
from functools import partial
from typing import NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits, names
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import read_text
from sdrsic.recording.formats.text_table import line_error, quoted
from sdrsic.recording.signal import Signal, from_parts, in_memory
from sdrsic.recording.sources import ByteSource

_NAMES = re.compile(
    r"^(.*Sample in (Buffer|Window).*|.*(?=\n.*\b(HEX|(UN)?SIGNED)\b))", re.M | re.I
)
_BUS = re.compile(r"\[(\d{1,5}):(\d{1,5})]$")
_STROBE = re.compile(r"valid|vld", re.I)
_BASES = {"HEX": 16, "UNSIGNED": 10, "SIGNED": 10, "OCTAL": 8, "BINARY": 2}
_SAMPLE_BITS = range(4, 33)  # Narrower probes are flags and states; wider ones pack several buses.

# Offset binary, read as two's complement, lies near both rails: further out, on average, than
# even a full-scale tone (0.64). A few levels alone may be symbols.
_NEAR_THE_RAILS, _FEW_LEVELS = 0.75, 16
# The low half of one number fills its range evenly (0.58 rms); a packed I does not.
_EVEN_FILL = 0.5


class _Probe(NamedTuple):
    name: str
    radix: str | None
    cells: list[str]

    @property
    def bits(self) -> int:
        bus = _BUS.search(self.name)
        return abs(int(bus[1]) - int(bus[2])) + 1 if bus else 1


def read(source: ByteSource) -> Contents:
    contents = Contents(source.name, "Vivado logic analyser CSV")
    probes, lines = _table(read_text(source), contents)
    kept = _valid_rows(probes, contents)
    paired = names.iq_halves(p.name for p in probes)
    for probe in probes:
        if probe.name.lower() == "sample in window":
            # Each window has its own trigger, at any time after the last.
            starts = np.flatnonzero(np.array(probe.cells)[kept][1:] == "0") + 1
            if len(starts):
                contents.meta["gaps"] = [{"sample": int(n), "lost_samples": None} for n in starts]
        if probe.name.lower().startswith("sample in ") or probe.name.upper() == "TRIGGER":
            continue
        if probe.bits not in _SAMPLE_BITS or probe.radix not in (*_BASES, None):
            contents.others[probe.name] = f"{probe.bits}-bit probe, {probe.radix or 'no radix'}"
            continue
        try:
            words = _words(probe, lines, contents)[kept]
        except InputError:
            if probe.name in paired:
                raise
            contents.others[probe.name] = "a probe whose values are not all numbers"
        else:
            contents.signals[probe.name] = _signal(probe, words, probe.name in paired, contents)
    return contents


def _table(text: str, contents: Contents) -> tuple[list[_Probe], list[int]]:
    """The columns, and the line number of each of their cells."""
    header = _NAMES.search(text)
    if header is None:
        raise InputError(f"{contents.name} has lost Vivado's row of names; export it again.")
    contents.line = first = text.count("\n", 0, header.start()) + 1
    lines, separator = text[header.start() :].split("\n"), max(",;\t|", key=header[0].count)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = {}
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(map(str.isalnum, "".join(cells))) and not cells[0].startswith("#"):
                rows[first - 1 + reader.line_num] = cells
    except csv.Error as error:
        raise line_error(contents.name, first - 1 + reader.line_num, str(error)) from None
    keys = rows.pop(first, [])
    limits.check_entries(contents.name, len(keys))
    radixes: list[str | None] = [None] * len(keys)  # The legacy form gives none.
    for number, cells in rows.items():
        if len(cells) < len(keys) - keys[::-1].count("") or any(cells[len(keys) :]):
            raise line_error(
                contents.name,
                number,
                f"it has {len(cells)} values for {len(keys)} probes; export the capture again",
            )
        cells += [""] * len(keys[len(cells) :])
    second = next(iter(rows), 0)
    spelt = [cell.rpartition(" ")[2].upper() for cell in rows.get(second, [])]
    if _BASES.keys() & set(spelt):
        radixes = [*spelt]
        del rows[second]
    if not rows:
        raise InputError(f"{contents.name} has no samples; trigger the analyser, and export again.")
    columns = zip(keys, radixes, zip(*rows.values(), strict=False), strict=False)
    return [_Probe(key, radix, list(cells)) for key, radix, cells in columns if key], list(rows)


def _valid_rows(probes: list[_Probe], contents: Contents) -> slice:
    """Where the clock is faster than the samples, a strobe marks every so many rows."""
    strobes = {p.name: p.cells for p in probes if p.bits == 1 and _STROBE.search(p.name)}
    for name, cells in strobes.items():
        if {"0", "1"} == set(cells):
            rows = np.flatnonzero(np.array(cells) == "1")
            steps = set(np.diff(rows).tolist())
            regular = len(steps) == 1 and max(rows[0] + 1, len(cells) - rows[-1]) <= max(steps)
            if regular and all(other == cells for other in strobes.values()):
                contents.warnings.append(f"{contents.name}: took only the rows where {name} is 1.")
                return slice(rows[0], None, steps.pop())
            contents.warnings.append(
                f"{contents.name}: the rows where {name} is 0 were read too. If they hold no "
                "samples, capture again with it as the capture condition."
            )
    return slice(None)


def _words(probe: _Probe, lines: list[int], contents: Contents) -> np.ndarray:
    """The bus's bits, moved to the top of an int32."""
    radix = probe.radix or _likely_radix(probe, contents.warnings, contents.name)
    parse = partial(int, base=_BASES[radix])
    least = -(2 ** (probe.bits - 1)) if radix == "SIGNED" else 0

    def fits(cell: str) -> bool:
        try:
            return least <= parse(cell) < 2**probe.bits
        except ValueError:
            return False

    if bad := {cell for cell in set(probe.cells) if not fits(cell)}:
        row = next(row for row, cell in enumerate(probe.cells) if cell in bad)
        raise line_error(
            contents.name,
            lines[row],
            f"{quoted(probe.cells[row])} is no {probe.bits}-bit {radix} value of "
            f"{quoted(probe.name)}; export the capture again, and keep it out of spreadsheets, "
            "which rewrite hex",
        )
    return (np.fromiter(map(parse, probe.cells), np.int64) << (32 - probe.bits)).astype(np.int32)


def _likely_radix(probe: _Probe, warnings: list[str], name: str) -> str:
    """Vivado pads hex and binary to the bus's width, and decimal not at all."""
    text = "\n".join(probe.cells)
    if "-" in text:
        return "SIGNED"
    if set(text) <= set("01\n") and set(map(len, probe.cells)) == {probe.bits}:
        return "BINARY"
    if re.search(r"[a-f]|^0\d", text, re.I | re.M):
        return "HEX"
    if set(map(len, probe.cells)) == {-(-probe.bits // 4)} and set(text) - set("0\n"):
        warnings.append(f"{name} states no radix for {quoted(probe.name)}; took it as decimal.")
    return "UNSIGNED"


def _signal(probe: _Probe, words: np.ndarray, paired: bool, contents: Contents) -> Signal:
    label = f"{contents.name}: took {quoted(probe.name)} as"
    low, high = words.astype(np.int16), (words >> 16).astype(np.int16)
    if probe.bits == 32 and not paired:
        spreads = low.std() / 2**15, high.std() / 2**15
        if max(spreads) < min(2 * min(spreads), _EVEN_FILL):
            contents.warnings.append(f"{label} I in its low half and Q in its high half.")
            return from_parts(in_memory(low), in_memory(high))
    varied = len(np.unique(words)) > _FEW_LEVELS
    if probe.radix != "SIGNED" and varied and np.abs(words / 2**31).mean() > _NEAR_THE_RAILS:
        contents.warnings.append(f"{label} offset binary, since it lies about half its range.")
        words = words ^ np.int32(-(2**31))
    return in_memory((words >> 16).astype(np.int16) if probe.bits <= 16 else words)
