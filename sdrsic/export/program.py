"""A model as a list of steps on real numbers: what the C does, in floating or in fixed point.

Step k fills row k from the rows before it, and reads no sample later than the present one. A
complex signal is two rows, so conjugates and real factors cost nothing, and every multiplication
can be counted.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sdrsic.core.basis import (
    ONE,
    AmAmPm,
    BasisFunction,
    Filter,
    Gate,
    Product,
    Reference,
    Tap,
    in_order,
)
from sdrsic.core.model import Model
from sdrsic.dsp.samples import delayed
from sdrsic.errors import InputError

_LONGEST_WAIT_SAMPLES = 1 << 24  # The state then takes 128 MB a reference.
# By the names in `Model.extras`.
_EXPORTED_EXTRAS = "a clipping DAC", "a clipping ADC", "a limiter", "a gated carrier leak"
_WAYS_ROUND = {
    "a function of the user's": "fit with one of sdrsic's own bases",
    "a clock offset": "record with TX and RX on one sample clock",
    "offset tuning": "record with no offset between the oscillator and the signal",
}


class Kind(Enum):
    INPUT = auto()  # Part `which` of TX: real, imaginary, then those of the next reference.
    SUM = auto()  # `bias`, plus the terms.
    ROOT = auto()  # The square root of that.
    CURVE = auto()  # Part `which` of `curve`, at the amplitude in its one term.
    CLIP = auto()  # Its one term, held between `limits`.
    GATE = auto()  # The second of `limits` where the terms exceed the first, and else 0.
    CARRIER = auto()  # Part `which` of exp(j rotation_rad n).
    TRACKED = auto()  # Tracker `which`, from `bias` on: the two parts of the gain, then of DC.


Read = tuple[int, int]  # A row and a lag.


@dataclass(frozen=True)
class Term:
    """`coefficient` times one read, or times the product of two."""

    coefficient: float
    reads: tuple[Read, ...]


@dataclass(frozen=True)
class Step:
    name: str
    kind: Kind
    terms: tuple[Term, ...] = ()
    bias: float = 0.0
    which: int = 0
    curve: AmAmPm | None = None
    limits: tuple[float, float] = (0.0, 0.0)

    def gain(self, amplitude: np.ndarray) -> np.ndarray:
        assert self.curve is not None
        values = self.curve.gain(amplitude)
        return values.imag if self.which else values.real


@dataclass(frozen=True)
class Program:
    """Its rows `estimate` are the interference in RX, in units of `rx_unit`.

    The first rows are TX, two a reference, in `tx_units`, `delay_samples + first_lag` before RX.
    The gain tracker, if there is one, scales the rows `untracked`. Sums from step `first_in_rx` on
    are in RX's unit too.
    """

    steps: tuple[Step, ...]
    estimate: tuple[int, int]
    untracked: tuple[int, int] | None
    first_in_rx: int
    tx_units: tuple[float, ...]
    rx_unit: float
    delay_samples: int
    first_lag: int
    span_samples: int
    rotation_rad: float

    @property
    def skew_samples(self) -> int:
        """How long TX must wait for RX; if negative, RX waits for TX."""
        return self.delay_samples + self.first_lag

    @property
    def latency_samples(self) -> int:
        return max(-self.skew_samples, 0)

    @property
    def turn(self) -> int:
        """The carrier's advance a sample, where 2^64 is a cycle."""
        return round(self.rotation_rad / (2 * math.pi) * 2**64) % 2**64

    def evaluate(self, tx: np.ndarray) -> list[np.ndarray]:
        """Every row in double precision, with no skew and with the trackers at rest.

        `tx` is (references, samples).
        """
        rows: list[np.ndarray] = []
        for step in self.steps:
            row = np.full(tx.shape[1], step.bias)
            for term in step.terms:
                row += term.coefficient * math.prod(delayed(rows[r], n) for r, n in term.reads)
            if step.kind is Kind.INPUT:
                k, is_imaginary = divmod(step.which, 2)
                row = (tx[k].imag if is_imaginary else tx[k].real) / self.tx_units[k]
            elif step.kind is Kind.GATE:
                row = step.limits[1] * (row > step.limits[0])
            elif step.kind is Kind.ROOT:
                row = np.sqrt(row)
            elif step.kind is Kind.CURVE:
                row = step.gain(row)
            elif step.kind is Kind.CLIP:
                row = np.clip(row, *step.limits)
            elif step.kind is Kind.CARRIER:
                since = np.arange(tx.shape[1]) - self.latency_samples
                row = np.cos(self.rotation_rad * since - step.which * np.pi / 2)
            rows.append(row)
        return rows

    def multiplications(self, *, tables: bool) -> int:
        """Real ones, a sample. A curve takes one from a table, or one for each coefficient."""
        count = 0 if self.untracked is None else 6  # The residual on the estimate, and its power.
        for step in self.steps:
            if step.curve is not None:
                count += 1 if tables else len(step.curve.coefficients)
            elif step.kind is Kind.CARRIER:
                count += 1
            elif step.kind is Kind.INPUT:
                count += not tables
            else:
                count += sum(len(t.reads) == 2 or abs(t.coefficient) != 1 for t in step.terms)
        return count


def _require_exportable(model: Model) -> None:
    parts = [part for part in model.extras() if part not in _EXPORTED_EXTRAS] or [
        f"the term {each.name.strip()!r}"
        for each in in_order(model.taps)
        if type(each) not in (BasisFunction, Reference, Filter, Product, AmAmPm, Gate)
    ]
    if abs(model.delay_samples) > _LONGEST_WAIT_SAMPLES:
        raise InputError(
            f"the model's delay is {model.delay_samples:,} samples, and the C holds at most "
            f"{_LONGEST_WAIT_SAMPLES:,}. Cut the recording so that TX and RX start together."
        )
    if parts:
        ways = (
            _WAYS_ROUND.get(part, "fit with `--algorithm anlms`, which leaves that in the residual")
            for part in parts
        )
        raise InputError(
            f"the model has {' and '.join(parts)}, which the C cannot compute. Export its numbers "
            f"to .json, or {', and '.join(dict.fromkeys(ways))}."
        )


def lower(model: Model, *, track: bool, tx_units: tuple[float, ...], rx_unit: float) -> Program:
    """The steps that predict RX. With `track`, gain and DC are rows that the C keeps moving."""
    _require_exportable(model)
    model, build = model.at(0), _Builder()
    signals: dict[BasisFunction, _Value] = {}
    for each, unit in zip(model.references, tx_units, strict=True):
        scale = unit * each.gain / model.tx_rms
        signals[each] = build.source(each.name, Kind.INPUT, first=2 * each.row, scale=scale)
    for each in model.references:
        if model.tx_limit:
            limits = (-model.tx_limit, model.tx_limit) * 2
            signals[each] = build.clip("the DAC", signals[each], limits)
        if model.swapped:
            signals[each] = signals[each].conjugate()

    def read(tap: Tap, first_lag: int) -> _Value:
        """A signal is kept as late as its earliest input, so that no lag is negative."""
        if tap.signal is ONE:
            return build.sum("1", [], bias=1)
        value = replace(signals[tap.signal], lag=tap.lag + tap.signal.lag_span[0] - first_lag)
        return value.conjugate() if tap.conjugate else value

    def weighted(
        taps: Iterable[Tap], weights: np.ndarray, first_lag: int
    ) -> tuple[list[tuple[complex, _Value]], complex]:
        pairs = list(zip(weights, taps, strict=True))
        bias = sum(weight for weight, tap in pairs if tap.signal is ONE)
        return [(w, read(tap, first_lag)) for w, tap in pairs if tap.signal is not ONE], bias

    def compute(signal: BasisFunction) -> _Value:
        name, first_lag = signal.name.strip(), signal.lag_span[0]
        if isinstance(signal, Filter):
            return build.sum(name, *weighted(signal.taps, signal.coefficients, first_lag))
        if isinstance(signal, Product):
            return build.product(name, *(read(tap, first_lag) for tap in signal.inputs))
        if isinstance(signal, Gate):
            return build.gate(name, read(Tap(signal.source), first_lag))
        assert isinstance(signal, AmAmPm)
        return build.curve(name, signal, read(Tap(signal.source), first_lag))

    for signal in in_order(model.taps):
        if signal is not ONE and not isinstance(signal, Reference):
            signals[signal] = compute(signal)

    scale = model.rx_rms / rx_unit
    first_lag, last_lag = model.lag_span
    terms, bias = weighted(model.taps, model.weights * model.gain * scale, first_lag)
    dc, untracked, first_in_rx = model.dc * scale, None, len(build.steps)
    if track or model.cfo_rad:  # Otherwise the image folds into the weights.
        value = build.sum("the filter", terms, bias)
        if model.cfo_rad:
            value = build.product("turned", value, build.source("the carrier", Kind.CARRIER))
        if track:
            untracked = value.rows
            value = build.product("scaled", value, build.source("the gain", Kind.TRACKED, 1))
        terms, bias = [(1, value)], 0
    terms += [(model.image * np.conj(weight), value.conjugate()) for weight, value in terms]
    bias += model.image * np.conj(bias)
    if track:
        terms.append((1, build.source("DC", Kind.TRACKED, dc, first=2)))
    estimate = build.sum("the estimate", terms, bias if track else bias + dc)
    if model.limit:
        limiter = _Limiter(
            "limiter", BasisFunction("the estimate"), model.limit * scale, np.array([1, 0])
        )
        estimate = build.product("limited", estimate, build.curve(limiter.name, limiter, estimate))
    if model.rails:
        estimate = build.clip("the ADC", estimate, tuple(scale * rail for rail in model.rails))
    return Program(
        steps=tuple(build.steps),
        estimate=estimate.rows,
        untracked=untracked,
        first_in_rx=first_in_rx,
        tx_units=tx_units,
        rx_unit=rx_unit,
        delay_samples=model.delay_samples,
        first_lag=first_lag,
        span_samples=last_lag - first_lag,
        rotation_rad=model.cfo_rad,
    )


class _Limiter(AmAmPm):
    """A gain of one up to `peak`, and of 1/r beyond."""

    tail = np.array([0, 1])

    def gain(self, amplitude: np.ndarray) -> np.ndarray:
        return self.peak / np.maximum(amplitude, self.peak)


@dataclass(frozen=True)
class _Value:
    """A complex signal: `scale` times the sum of `parts`, each a row times 1, j or -j."""

    parts: tuple[tuple[int, complex], ...]
    scale: float = 1.0
    lag: int = 0

    @property
    def rows(self) -> tuple[int, int]:
        (real, _), (imaginary, _) = self.parts
        return real, imaginary

    @property
    def squares(self) -> tuple[Term, ...]:
        return tuple(Term(1, ((row, self.lag),) * 2) for row, _ in self.parts)

    def conjugate(self) -> "_Value":
        return replace(self, parts=tuple((row, unit.conjugate()) for row, unit in self.parts))


class _Builder:
    def __init__(self) -> None:
        self.steps: list[Step] = []

    def source(
        self, name: str, kind: Kind, start: complex = 0, first: int = 0, scale: float = 1.0
    ) -> _Value:
        parts = enumerate((start.real, start.imag), first)
        return self._complex([Step(name, kind, bias=b, which=k) for k, b in parts], scale)

    def sum(self, name: str, terms: list[tuple[complex, _Value]], bias: complex) -> _Value:
        merged: dict[tuple[Read, ...], complex] = defaultdict(complex)
        for weight, value in terms:
            for row, unit in value.parts:
                merged[((row, value.lag),)] += weight * unit * value.scale
        return self._complex(_two_sums(name, merged, bias))

    def product(self, name: str, left: _Value, right: _Value) -> _Value:
        merged: dict[tuple[Read, ...], complex] = defaultdict(complex)
        for a, a_unit in left.parts:
            for b, b_unit in right.parts:
                merged[tuple(sorted([(a, left.lag), (b, right.lag)]))] += a_unit * b_unit
        real, imaginary = _two_sums(name, merged, 0)
        return self._complex(
            [real, imaginary][: 1 + bool(imaginary.terms)], left.scale * right.scale
        )

    def curve(self, name: str, curve: AmAmPm, source: _Value) -> _Value:
        amplitude = self._add(Step(f"|{curve.source.name}|", Kind.ROOT, source.squares))
        terms = (Term(1, ((amplitude, 0),)),)
        scaled = replace(curve, peak=curve.peak / source.scale)
        parts = range(1 + bool(curve.coefficients.imag.any()))
        return self._complex([Step(name, Kind.CURVE, terms, which=k, curve=scaled) for k in parts])

    def gate(self, name: str, source: _Value) -> _Value:
        limits = Gate.SILENCE / source.scale**2, 1.0
        return self._complex([Step(name, Kind.GATE, source.squares, limits=limits)])

    def clip(self, name: str, value: _Value, rails: tuple[float, ...]) -> _Value:
        """`rails` are the least and the greatest real part, then imaginary."""
        limits = np.reshape(rails, (2, 2)) / value.scale
        steps = [
            Step(name, Kind.CLIP, (Term(1, ((row, 0),)),), limits=(low, high))
            for row, (low, high) in zip(value.rows, limits, strict=True)
        ]
        return self._complex(steps, value.scale)

    def _complex(self, steps: list[Step], scale: float = 1.0) -> _Value:
        if len(steps) == 2:
            labels = ("real", "imaginary")
            steps = [replace(s, name=f"{s.name}, {n}") for s, n in zip(steps, labels, strict=True)]
        return _Value(tuple(zip(map(self._add, steps), (1 + 0j, 1j), strict=False)), scale)

    def _add(self, step: Step) -> int:
        """The row of `step`, which is shared if another signal has it already."""
        if step not in self.steps:
            self.steps.append(step)
        return self.steps.index(step)


def _two_sums(name: str, merged: dict[tuple[Read, ...], complex], bias: complex) -> list[Step]:
    return [
        Step(
            name,
            Kind.SUM,
            tuple(Term(float(part(c)), reads) for reads, c in merged.items() if part(c)),
            float(part(bias)),
        )
        for part in (lambda z: z.real, lambda z: z.imag)
    ]
