"""What a file holds, in the same terms for every format."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.signal import Reader, Signal, column, no_checksum

OBJECT = "an object or a sparse matrix; save it as a plain array"

_RATE_NAME = re.compile(
    r"(?P<before>[tr]x)?(fs|srate|samp(le|ling)?(rate|freq|frequency))(?P<after>[tr]x)?"
    r"(?P<unit>[kmg]?hz)?"
)
_RATE_UNITS = {"khz": 1e3, "mhz": 1e6, "ghz": 1e9}


@dataclass(eq=False)
class Contents:
    """The signals of one file by name, and a few words on each other thing in it."""

    name: str
    format: str
    signals: dict[str, Signal] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    meta: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    rates_hz: dict[str, float] = field(default_factory=dict)
    side_rates_hz: dict[str, float] = field(default_factory=dict)  # As in fs_tx and fs_rx.
    channels: list[str] = field(default_factory=list)  # Signals known only by their position.
    own: list[str] = field(default_factory=list)  # Where the others come from files beside it.
    missing: str | None = None  # Why there are no samples, if the file only describes them.
    doubt: str | None = None  # Why its signals were left as they are, for the user to choose.
    line: int | None = None  # Where a text file names its columns, or should.

    @property
    def place(self) -> str:
        return self.name if self.line is None else f"{self.name}, line {self.line}"

    @property
    def sample_rate_hz(self) -> float | None:
        """The rate of the whole file, unless it states none or several."""
        rates_hz = {self.rates_hz.get("sample_rate", rate) for rate in self.rates_hz.values()}
        return rates_hz.pop() if len(rates_hz) == 1 else None

    def rate_of(self, signal: Signal, role: str | None) -> float | None:
        """Rates for TX and RX count only as a pair: alone, one may be that of a converter."""
        sides_hz = self.side_rates_hz if len(self.side_rates_hz) == 2 else {}
        side = "tx" if role == "tx" else "rx"
        return signal.sample_rate_hz or self.sample_rate_hz or sides_hz.get(side)

    def meta_of(self, signal: Signal) -> dict[str, Any]:
        """The file's metadata under the signal's own, with the full scale of its integers."""
        meta = {**self.meta, **signal.meta}
        if signal.scaled:
            meta.setdefault("full_scale", signal.gain)
        return meta

    def add_scalar(self, name: str, value: complex) -> None:
        self.others[name] = f"{value:.10g}"
        match = _RATE_NAME.fullmatch(re.sub(r"[\W_]", "", re.split("[./]", name)[-1]).lower())
        if match and value.imag == 0 and 0 < value.real < math.inf:
            side = match["before"] or match["after"]
            rates_hz = self.side_rates_hz if side else self.rates_hz
            rates_hz[side or name] = float(value.real) * _RATE_UNITS.get(match["unit"], 1.0)
        elif name == "sample_rate":
            raise InputError(
                f"{self.name} gives sample_rate as {value:g}; store a positive rate in Hz, or none."
            )

    def add_interval(self, interval_s: float) -> None:
        """State the sample rate by its reciprocal, less the rounding of the division."""
        if 0 < interval_s < math.inf and 1 / interval_s < math.inf:
            self.rates_hz["sample_rate"] = float(f"{1 / interval_s:.12g}")

    def describe(self, frequency_hz: float | None = None, **texts: str | None) -> None:
        """Keep what an instrument says of its recording, under the keys that SigMF files get."""
        self.meta |= {key: text for key, text in texts.items() if text}
        if frequency_hz and math.isfinite(frequency_hz):
            self.meta["settings"] = {"frequency_hz": frequency_hz}

    def add_array(
        self,
        name: str,
        shape: tuple[int, ...],
        stored: np.dtype,
        flat: Reader,
        verify: Callable[[], None] = no_checksum,
    ) -> None:
        """Take in a numeric array of any shape; `flat` reads it as one vector, in C order."""
        sides = [side for side in shape if side != 1]
        if stored.kind not in "iufc" or len(sides) > 2 or 0 in sides:
            self.others[name] = "empty" if 0 in sides else _summary(shape, stored)
        elif not sides:
            verify()
            self.add_scalar(name, flat(0, 1)[0].item())
        elif len(sides) == 1 and _is_object_handle(sides[0], stored, flat):
            self.others[name] = OBJECT
        elif len(sides) == 1:
            self.signals[name] = Signal(sides[0], flat, stored, stored.kind == "c", verify)
        elif min(sides) > limits.CHANNELS:
            self.others[name] = _summary(shape, stored)
        else:
            self._add_matrix(name, sides, stored, flat, verify)

    def _add_matrix(
        self,
        name: str,
        sides: list[int],
        stored: np.dtype,
        flat: Reader,
        verify: Callable[[], None],
    ) -> None:
        """Time runs along the longer side. Two real columns are I and Q; others are channels."""
        length, width = max(sides), min(sides)

        def rows(start: int, stop: int) -> np.ndarray:
            if sides[0] == length:
                return flat(start * width, stop * width).reshape(-1, width)
            return np.stack([flat(k * length + start, k * length + stop) for k in range(width)], 1)

        def channel(k: int) -> Reader:
            if sides[0] == length:
                return column(rows, k)
            return lambda start, stop: flat(k * length + start, k * length + stop)

        if width == 2 and stored.kind != "c":
            self.signals[name] = Signal(length, rows, stored, True, verify)
        else:
            whole = Signal(length, rows, stored, stored.kind == "c", verify)
            self.add_channels(name, [replace(whole, values=channel(k)) for k in range(width)])

    def set_model_aside(self) -> None:
        """In a file of ours, the arrays of a fitted model are not signals."""
        keys = [key for key in (*self.signals, *self.others) if key.startswith("model")]
        if keys and "format_version" in self.meta:
            self.signals = {key: s for key, s in self.signals.items() if key not in keys}
            self.others = {key: what for key, what in self.others.items() if key not in keys}
            self.others["model"] = "a fitted canceller"

    def add_channels(self, name: str, signals: list[Signal]) -> list[str]:
        """Add signals that share `name`, which is empty in a file without names."""
        if len(signals) == 1:
            names = [name or "samples"]
        else:
            names = [f"{name}:{k}" if name else f"ch{k}" for k in range(len(signals))]
            self.channels += names
            signals = [replace(signal, group=name) for signal in signals]
        self.signals.update(zip(names, signals, strict=True))
        return names


def _is_object_handle(length: int, stored: np.dtype, flat: Reader) -> bool:
    """MATLAB stores a table, a string or any other object as a few numbers that point to it."""
    is_candidate = stored.kind == "u" and stored.itemsize == 4 and length >= 6
    return is_candidate and flat(0, 2).tolist() == [0xDD000000, 2]


def _summary(shape: tuple[int, ...], stored: np.dtype) -> str:
    return f"{' x '.join(map(str, shape)) or 'one'} {stored.name}"
