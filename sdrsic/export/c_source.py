"""Fills the C in c/ with one program's steps."""

import re
import textwrap
from collections.abc import Iterable
from importlib.resources import files
from string import Template

import numpy as np

from sdrsic.export import fixed
from sdrsic.export.fixed import CHUNK_SAMPLES, FixedProgram, FixedStep
from sdrsic.export.program import Kind, Program, Read, Step
from sdrsic.version import __version__


def float_source(program: Program, rx_power: float, summary: str) -> str:
    layout = _Layout(program)
    definitions = {
        "TX_SCALES": ", ".join(_float(1 / unit) for unit in program.tx_units),
        "LEAST_ENERGY": _float(CHUNK_SAMPLES * rx_power / 2),
    }
    types = dict.fromkeys(("real", "word", "wide"), "float")
    steps = [_float_step(layout, *each) for each in enumerate(program.steps)]
    return _source(program, layout, "float.c", types, definitions, steps, summary)


def fixed_source(quantised: FixedProgram, summary: str) -> str:
    program, bits = quantised.program, quantised.bits
    tx_units = ", ".join(map(repr, program.tx_units))
    layout = _Layout(program)
    definitions = {
        "BITS": str(bits),
        "TX_FULL_SCALE": f"{tx_units} /* In the units of the recording; one a reference. */",
        "RX_FULL_SCALE": repr(program.rx_unit),
        "ROW_BITS": str(quantised.row_bits),
        "TABLE_BITS": str(fixed.TABLE_BITS),
        "GUARD_BITS": str(fixed.GUARD_BITS),
        "GAIN_FRACTION_BITS": str(quantised.gain_fraction_bits),
        "LEAST_ENERGY": f"INT64_C({quantised.least_energy})",
    }
    real = "int16_t" if bits <= 16 else "int32_t"
    types = {"real": real, "wide": "int64_t", "word": "int32_t"}
    steps = [_fixed_step(layout, *each) for each in enumerate(quantised.steps)]
    return _source(program, layout, "fixed.c", types, definitions, steps, summary)


def for_channel(source: str, channel: int) -> str:
    """With names such as sdrsic_rx1_process, so that those of several channels link together."""
    source = re.sub(r"\bSDRSIC_(?!MAIN|HEADER_ONLY)", f"SDRSIC_RX{channel}_", source)
    return re.sub(r"\bsdrsic_", f"sdrsic_rx{channel}_", source)


def comment_safe(name: str) -> str:
    """A name from a file, with nothing left that could end a comment."""
    return re.sub(r"[^\w|^*()\[\]'+, -]", "", name, flags=re.ASCII)


class _Layout:
    """Where each row's present chunk starts, after as much of its past as any step reads."""

    def __init__(self, program: Program) -> None:
        past = np.zeros(len(program.steps), int)
        for step in program.steps:
            for row, lag in (read for term in step.terms for read in term.reads):
                past[row] = max(past[row], lag)
        ends = np.cumsum(past + CHUNK_SAMPLES)
        self.starts, self.words = (ends - CHUNK_SAMPLES).tolist(), int(ends[-1])

    def term(self, coefficient: object, reads: tuple[Read, ...], shift: int = 0) -> str:
        a, b, *_ = [f"{self.starts[row]}{f'-{lag}' if lag else ''}" for row, lag in reads] + ["-1"]
        return f"{{{coefficient}, {a}, {b}, {shift}}}"


def _source(
    program: Program,
    layout: _Layout,
    arithmetic: str,
    types: dict[str, str],
    definitions: dict[str, str],
    steps: list[str],
    summary: str,
) -> str:
    estimate, untracked = program.estimate, program.untracked or program.estimate
    definitions = definitions | {
        "REFERENCES": str(len(program.tx_units)),
        "TRACK": str(int(program.untracked is not None)),
        "TURN": f"UINT64_C({program.turn})",
        "FIRST_LAG": f"({program.first_lag})",
        "SPAN": str(program.span_samples),
        "CHUNK": str(CHUNK_SAMPLES),
        "ROW_WORDS": str(layout.words),
        "ESTIMATE_RE": str(layout.starts[estimate[0]]),
        "ESTIMATE_IM": str(layout.starts[estimate[1]]),
        "UNTRACKED_RE": str(layout.starts[untracked[0]]),
        "UNTRACKED_IM": str(layout.starts[untracked[1]]),
    }
    return Template(_text("canceller.c")).substitute(
        types,
        version=__version__,
        summary=textwrap.indent(summary, "   "),
        delay_samples=program.delay_samples,
        track_shift=fixed.TRACK_SHIFT,
        definitions="\n".join(f"#define SDRSIC_{k} {v}" for k, v in definitions.items()),
        arithmetic=_text(arithmetic),
        steps="\n".join(steps),
        main=_text("main.c"),
    )


def _float_step(layout: _Layout, row: int, step: Step) -> str:
    numbers: Iterable[float] = step.limits if step.kind in (Kind.CLIP, Kind.GATE) else ()
    if step.curve is not None:
        series = np.concatenate([step.curve.tail, step.curve.coefficients])
        numbers = [1 / step.curve.peak, *(series.imag if step.which else series.real)]
    return _step(
        step.name,
        {"kind": step.kind.name, "row": layout.starts[row], "which": step.which}
        | {"bias": step.bias and _float(step.bias)},
        [layout.term(_float(term.coefficient), term.reads) for term in step.terms],
        [_float(number) for number in numbers],
    )


def _fixed_step(layout: _Layout, row: int, step: FixedStep) -> str:
    return _step(
        f"{step.name}; full scale is 2^{step.exponent}",
        {"kind": step.kind.name, "row": layout.starts[row], "which": step.which}
        | {"guard": step.guard, "bias": step.bias},
        [layout.term(term.coefficient, term.reads, term.shift) for term in step.terms],
        [str(number) for number in step.numbers],
    )


def _step(name: str, fields: dict[str, object], terms: list[str], numbers: list[str]) -> str:
    """One entry of `steps`. C fills in the fields that are zero."""
    text = ", ".join(f".{key} = {value}" for key, value in fields.items() if value)
    for key, kind, items in (("term", "term", terms), ("number", "word", numbers)):
        if items:
            each_line = 90 // (2 + max(map(len, items)))
            lines = (", ".join(items[k : k + each_line]) for k in range(0, len(items), each_line))
            text += f",\n     .{key}_count = {len(items)}, .{key}s = (const sdrsic_{kind}[]){{"
            text += ",".join(f"\n         {line}" for line in lines) + "}"
    return f"    /* {comment_safe(name)} */\n    {{{text}}},"


def _text(name: str) -> str:
    return (files(__package__) / "c" / name).read_text()


def _float(value: float) -> str:
    return f"{np.format_float_scientific(np.float32(value), trim='0')}f"
