"""Lays a model out for the block kernel: rows for its signals, operations, and tables."""

from dataclasses import dataclass

import numpy as np

from sdrsic.core.kernels import layout
from sdrsic.core.kernels.layout import ORIGIN, ROW, TILE
from sdrsic.core.kernels.memory import aligned_zeros
from sdrsic.core.model import Model
from sdrsic.core.signals import ONE, TX, Curve, Filter, Product, Signal, Tap, in_order


@dataclass(frozen=True, eq=False)
class Program:
    plan: np.ndarray
    index: np.ndarray
    work: np.ndarray


def compile_program(model: Model) -> Program:
    signals = in_order(model.taps)
    builder = _Builder(signals)
    lags = _needed_lags(model, signals)
    operations = [value for s in signals[2:] for value in builder.operation(s, *lags[s])]

    slot: dict[tuple[Signal, int], int] = {}
    slots = [slot.setdefault((tap.signal, tap.lag), len(slot)) for tap in model.taps]
    pairs = [builder.position(Tap(*key)) for key in slot]
    pairs += pairs[:1] * (len(pairs) % 2)  # The gradient takes four columns at a time.
    count = len(model.taps)
    padded = -(-count // 32) * 32
    linear = [tap.signal in (TX, ONE) for tap in model.taps]
    y, error, white = (builder.row(len(signals) + extra) for extra in range(3))
    values = {
        "before": lags[TX][1],
        "after": -lags[TX][0],
        "operations": builder.integers(operations),
        "operation_count": len(signals) - 2,
        "columns": builder.columns(pairs),
        "column_count": 2 * len(pairs),
        "column_weights": builder.floats(np.zeros(4 * len(pairs))),
        "slots": builder.integers(slots),
        "signs": builder.integers([_sign(tap) for tap in model.taps]),
        "taps": count,
        "linear_taps": [*linear, False].index(False),
        "padded_taps": padded,
        "whitening": builder.matrix(model.whitening, padded),
        "colouring": builder.matrix(model.whitening.conj().T, padded),
        "spread": builder.floats(np.zeros(4 * count)),
        "white": white,
        "y": y,
        "error": error,
        "ramp": builder.floats(np.arange(8.0)),
        "lane_steps": builder.floats(layout.LANE_STEPS),
        "tx_scale": 1 / model.tx_rms,
        "tx_imag_scale": (-1 if model.swapped else 1) / model.tx_rms,
        "rx_scale": 1 / model.rx_rms,
    }
    plan = np.zeros((), layout.PLAN)
    for name, value in values.items():
        plan[name] = value
    return Program(plan, np.array(builder.index, np.int64), builder.work())


def _sign(tap: Tap) -> int:
    return -1 if tap.conjugate else 1


def _needed_lags(model: Model, signals: list[Signal]) -> dict[Signal, tuple[int, int]]:
    """The least and greatest lag at which each signal is read, working back from the taps."""
    lags: dict[Signal, tuple[int, int]] = {}

    def need(taps: tuple[Tap, ...], least: int, greatest: int) -> None:
        for tap in taps:
            low, high = least + tap.lag, greatest + tap.lag
            known = lags.get(tap.signal, (low, high))
            lags[tap.signal] = min(known[0], low), max(known[1], high)

    need(model.taps, 0, 0)
    for signal in reversed(signals[2:]):
        need(signal.inputs, *lags[signal])
    return lags


class _Builder:
    def __init__(self, signals: list[Signal]) -> None:
        self._number = {signal: number for number, signal in enumerate(signals)}
        rows = np.zeros((len(signals) + 3, 2, ROW))
        rows[self._number[ONE], 0] = 1
        self._parts = [rows.ravel()]
        self.index: list[int] = []

    def row(self, number: int) -> int:
        return 2 * number * ROW

    def position(self, tap: Tap, greatest_lag: int = 0) -> int:
        return self.row(self._number[tap.signal]) + ORIGIN - tap.lag - greatest_lag

    def integers(self, values: list[int]) -> int:
        self.index += values
        return len(self.index) - len(values)

    def columns(self, positions: list[int]) -> int:
        return self.integers([at + part for at in positions for part in (0, ROW)])

    def floats(self, values: np.ndarray) -> int:
        start = sum(map(len, self._parts))
        self._parts.append(np.pad(values.ravel(), (0, -values.size % 16)))
        return start

    def matrix(self, matrix: np.ndarray, padded: int) -> int:
        columns = np.pad(matrix.T, ((0, 0), (0, padded - len(matrix))))
        start = self.floats(np.stack([columns.real, columns.imag], axis=1))
        return self.integers(list(range(start, start + 2 * columns.size, padded)))

    def operation(self, signal: Signal, least: int, greatest: int) -> list[int]:
        greatest = -(-greatest // 8) * 8  # Aligned stores are faster.
        if isinstance(signal, Filter):
            columns = self.columns([self.position(tap, greatest) for tap in signal.taps])
            turns = np.array([(1, 1j * _sign(tap)) for tap in signal.taps])
            weights = self.floats((signal.coefficients[:, None] * turns).view(float))
            kind, details = layout.FILTER, [columns, weights, 2 * len(signal.taps)]
        elif isinstance(signal, Product):
            positions = [self.position(tap, greatest) for tap in signal.inputs]
            left, right = map(_sign, signal.inputs)
            kind, details = layout.PRODUCT, [*positions, left * right, left]
        else:
            assert isinstance(signal, Curve)
            series = np.concatenate([signal.tail, signal.coefficients]).astype(complex)
            table = self.floats(np.concatenate([[1 / signal.peak], series.view(float)]))
            scratch = self.row(len(self._number))  # The prediction's row, not yet in use.
            source = self.position(Tap(signal.source), greatest)
            kind, details = layout.CURVE, [source, table, len(signal.coefficients) - 1, scratch]
        operation = [kind, self.position(Tap(signal), greatest), TILE + greatest - least, *details]
        return operation + [0] * (layout.OPERATION_SIZE - len(operation))

    def work(self) -> np.ndarray:
        values = np.concatenate(self._parts)
        aligned = aligned_zeros(len(values), np.float32)
        aligned[:] = values
        return aligned
