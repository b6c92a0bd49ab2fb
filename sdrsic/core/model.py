"""A fitted model of the self-interference: which functions of TX, and their weights."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdrsic.core.samples import Source, excerpt
from sdrsic.core.signals import CUBIC, ONE, TX, Evaluator, Tap, reach_of, taps_of

DC = Tap(ONE)


def paper_taps(lags: range, imd_lags: range = range(0), image: bool = True) -> tuple[Tap, ...]:
    """The paper's regressor [x, x_IMD, x*, x_IMD*]. With no IMD lags it is that of ALMS."""
    return tuple(
        tap
        for conjugate in (False, True)[: 1 + image]
        for tap in taps_of(TX, lags, conjugate) + taps_of(CUBIC, imd_lags, conjugate)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """rx[n] = rx_rms * (v + image * conj(v) + dc), where v = gain * sum(weights * taps).

    The taps are functions of x[n] = tx[n - delay_samples] / tx_rms.
    `swapped` conjugates x, for a recording whose I and Q are exchanged. `gain` turns by
    `rotation_rad` a sample. `whitening` maps the taps to uncorrelated ones of unit power.
    `residual_power`, relative to rx_rms^2, is what a fit on `fitted_samples` left over.
    In textbook mode, `whitening` is the paper's Phi and `mu` its step.
    """

    taps: tuple[Tap, ...]
    weights: np.ndarray
    whitening: np.ndarray
    delay_samples: int = 0
    swapped: bool = False
    tx_rms: float = 1.0
    rx_rms: float = 1.0
    gain: complex = 1.0
    image: complex = 0.0
    dc: complex = 0.0
    rotation_rad: float = 0.0
    residual_power: float = 1.0
    fitted_samples: int = 0
    mu: float = 0.0

    @cached_property
    def reach(self) -> tuple[int, int]:
        """The least and the greatest lag of x that a prediction depends on."""
        return reach_of(self.taps)

    def terms(self) -> dict[str, list[int]]:
        """The lags of each term by its name, DC apart."""
        lags: dict[str, list[int]] = {}
        for tap in self.taps:
            if tap != DC:
                name = tap.signal.name
                conjugated = f"{name}*" if len(name) == 1 else f"({name})*"
                lags.setdefault(conjugated if tap.conjugate else name, []).append(tap.lag)
        return {name: sorted(values) for name, values in lags.items()}

    def basis_over(self, tx: Source, start: int, stop: int) -> tuple[Evaluator, slice]:
        """The signals behind RX samples `start` to `stop`, and where those lie in them."""
        before, after = max(self.reach[1], 0), max(-self.reach[0], 0)
        sent = excerpt(tx, start - self.delay_samples - before, stop - self.delay_samples + after)
        x = sent.astype(complex) / self.tx_rms
        return Evaluator(x.conj() if self.swapped else x), slice(before, before + stop - start)

    def regressors(self, tx: Source, start: int, stop: int) -> np.ndarray:
        """One row for each tap, one column for each RX sample."""
        evaluate, span = self.basis_over(tx, start, stop)
        rows = np.empty((len(self.taps), stop - start), complex)
        for row, tap in zip(rows, self.taps, strict=True):
            values = evaluate(tap.signal)[span.start - tap.lag : span.stop - tap.lag]
            row[:] = values.conj() if tap.conjugate else values
        return rows

    def interference(self, tx: Source, start: int, stop: int) -> np.ndarray:
        """sum(weights * taps) for RX samples `start` to `stop`: before gain, DC and scale."""
        evaluate, span = self.basis_over(tx, start, stop)
        return evaluate.combine(self.taps, self.weights)[span]


def imd_gains(model: Model, imd_gain: float) -> np.ndarray:
    """The paper's regressor over ours, tap by tap: its x_IMD carries the mixer's gain."""
    return np.array([imd_gain if tap.signal is CUBIC else 1.0 for tap in model.taps])
