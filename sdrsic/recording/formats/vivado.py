"""The CSV of Vivado's logic analyser: a row of probes, a row of radixes, then a row a clock.

A radix only spells a bus's bits, so all are read alike: as two's complement of the bus's width.
"""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits, names
from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import Text
from sdrsic.recording.formats.text_table import line_error, quoted
from sdrsic.recording.signal import Signal, from_parts, in_memory
from sdrsic.recording.sources import ByteSource

_NAMES = re.compile(
    r"^(.*Sample in (Buffer|Window).*|.*(?=\n.*\b(HEX|(UN)?SIGNED)\b))", re.M | re.I
)
_BUS = re.compile(r"\[(\d{1,5}):(\d{1,5})]$")
_STROBE = re.compile(r"valid|vld", re.I)
_BASES = {"HEX": 16, "UNSIGNED": 10, "SIGNED": 10, "OCTAL": 8, "BINARY": 2}
_BATCH_CELLS = 1 << 13
_HEAD_PIECES = 3  # The names begin in the first, but they and the radixes may each be as long.
_SAMPLE_BITS = range(4, 33)  # Narrower probes are flags and states; wider ones pack several buses.

# Offset binary, read as two's complement, lies near both rails: further out, on average, than
# even a full-scale tone (0.64). A few levels alone may be symbols.
_NEAR_THE_RAILS, _FEW_LEVELS = 0.75, 16
# The low half of one number fills its range evenly (0.58 rms); a packed I does not.
_EVEN_FILL = 0.5


class _Probe(NamedTuple):
    name: str
    radix: str | None
    batches: list[str]  # Its cells, one on each line: a string for each would take 25 times more.

    def cells(self) -> Iterator[str]:
        return chain.from_iterable(batch.split("\n") for batch in self.batches)

    def equals(self, value: str) -> np.ndarray:
        return np.fromiter(map(value.__eq__, self.cells()), bool)

    @property
    def bits(self) -> int:
        bus = _BUS.search(self.name)
        return abs(int(bus[1]) - int(bus[2])) + 1 if bus else 1


def read(source: ByteSource) -> Contents:
    contents = Contents(source.name, "Vivado logic analyser CSV")
    probes, lines = _table(Text(source), contents)
    kept = _valid_rows(probes, contents)
    paired = names.iq_halves(p.name for p in probes)
    for probe in probes:
        if probe.name.lower() == "sample in window":
            # Each window has its own trigger, at any time after the last.
            starts = np.flatnonzero(probe.equals("0")[kept][1:]) + 1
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


def _table(text: Text, contents: Contents) -> tuple[list[_Probe], Sequence[int]]:
    """The columns, and the line number of each of their cells."""
    rows = _rows(text, contents)
    keys = next(rows, (0, []))[1]
    limits.check_entries(contents.name, len(keys))
    probes = [_Probe(key, None, []) for key in keys]  # The legacy form gives no radix.
    lines, least = array("I"), len(keys) - keys[::-1].count("")
    while batch := list(islice(rows, 1 + _BATCH_CELLS // max(len(keys), 1))):
        for number, cells in batch:
            if len(cells) < least or any(cells[len(keys) :]):
                raise line_error(
                    contents.name,
                    number,
                    f"it has {len(cells)} values for {len(keys)} probes; export the capture again",
                )
            cells += [""] * (len(keys) - len(cells))
        spelt = [cell.rpartition(" ")[2].upper() for cell in batch[0][1]]
        if not lines and _BASES.keys() & set(spelt):
            probes = [_Probe(key, radix, []) for key, radix in zip(keys, spelt, strict=False)]
            del batch[0]
        lines.extend(number for number, _ in batch)
        columns = zip(*(cells for _, cells in batch), strict=False)
        for probe, column in zip(probes, columns, strict=False):
            probe.batches.append("\n".join(column))
    if not lines:
        raise InputError(f"{contents.name} has no samples; trigger the analyser, and export again.")
    return [probe for probe in probes if probe.name], lines


def _rows(text: Text, contents: Contents) -> Iterator[tuple[int, list[str]]]:
    """From the row of names on, each with its line number."""
    head = "".join(islice(text, _HEAD_PIECES))
    header = _NAMES.search(head)
    if header is None:
        raise InputError(f"{contents.name} has lost Vivado's row of names; export it again.")
    contents.line = first = head.count("\n", 0, header.start()) + 1
    lines = chain.from_iterable(piece.removesuffix("\n").split("\n") for piece in text)
    separator = max(",;\t|", key=header[0].count)
    reader = csv.reader(islice(lines, first - 1, None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(map(str.isalnum, "".join(cells))) and not cells[0].startswith("#"):
                yield first - 1 + reader.line_num, cells
    except csv.Error as error:
        raise line_error(contents.name, first - 1 + reader.line_num, str(error)) from None


def _valid_rows(probes: list[_Probe], contents: Contents) -> slice:
    """Where the clock is faster than the samples, a strobe marks every so many rows."""
    strobes = {p.name: p for p in probes if p.bits == 1 and _STROBE.search(p.name)}
    for name, strobe in strobes.items():
        if {"0", "1"} == set(strobe.cells()):
            rows = np.flatnonzero(valid := strobe.equals("1"))
            steps = set(np.unique(np.diff(rows)).tolist())
            regular = len(steps) == 1 and max(rows[0] + 1, len(valid) - rows[-1]) <= max(steps)
            if regular and all(other.batches == strobe.batches for other in strobes.values()):
                contents.warnings.append(f"{contents.name}: took only the rows where {name} is 1.")
                return slice(rows[0], None, steps.pop())
            contents.warnings.append(
                f"{contents.name}: the rows where {name} is 0 were read too. If they hold no "
                "samples, capture again with it as the capture condition."
            )
    return slice(None)


def _words(probe: _Probe, lines: Sequence[int], contents: Contents) -> np.ndarray:
    """The bus's bits, moved to the top of an int32."""
    radix = probe.radix or _likely_radix(probe, contents.warnings, contents.name)
    parse = partial(int, base=_BASES[radix])
    least = -(2 ** (probe.bits - 1)) if radix == "SIGNED" else 0

    def fits(cell: str) -> bool:
        try:
            return least <= parse(cell) < 2**probe.bits
        except ValueError:
            return False

    if not all(all(map(fits, set(batch.split("\n")))) for batch in probe.batches):
        row, cell = next(each for each in enumerate(probe.cells()) if not fits(each[1]))
        raise line_error(
            contents.name,
            lines[row],
            f"{quoted(cell)} is no {probe.bits}-bit {radix} value of "
            f"{quoted(probe.name)}; export the capture again, and keep it out of spreadsheets, "
            "which rewrite hex",
        )
    batches = (np.fromiter(map(parse, batch.split("\n")), np.int64) for batch in probe.batches)
    return np.concatenate([(batch << (32 - probe.bits)).astype(np.int32) for batch in batches])


def _likely_radix(probe: _Probe, warnings: list[str], name: str) -> str:
    """Vivado pads hex and binary to the bus's width, and decimal not at all."""
    text, widths = "\n".join(probe.batches), set(map(len, probe.cells()))
    if "-" in text:
        return "SIGNED"
    if set(text) <= set("01\n") and widths == {probe.bits}:
        return "BINARY"
    if re.search(r"[a-f]|^0\d", text, re.I | re.M):
        return "HEX"
    if widths == {-(-probe.bits // 4)} and set(text) - set("0\n"):
        warnings.append(f"{name} states no radix for {quoted(probe.name)}; took it as decimal.")
    return "UNSIGNED"


def _signal(probe: _Probe, words: np.ndarray, paired: bool, contents: Contents) -> Signal:
    label = f"{contents.name}: took {quoted(probe.name)} as"
    if probe.bits == 32 and not paired:
        low, high = words.astype(np.int16), (words >> 16).astype(np.int16)
        spreads = low.std() / 2**15, high.std() / 2**15
        if max(spreads) < min(2 * min(spreads), _EVEN_FILL):
            contents.warnings.append(f"{label} I in its low half and Q in its high half.")
            return from_parts(in_memory(low), in_memory(high))
    outlying = np.abs(words, dtype=np.float32).mean(dtype=float) > _NEAR_THE_RAILS * 2**31
    if probe.radix != "SIGNED" and outlying and len(np.unique(words)) > _FEW_LEVELS:
        contents.warnings.append(f"{label} offset binary, since it lies about half its range.")
        words = words ^ np.int32(-(2**31))
    return in_memory((words >> 16).astype(np.int16) if probe.bits <= 16 else words)
