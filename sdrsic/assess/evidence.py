"""What verdicts and plots are drawn from, in a size that does not grow with the recording."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdrsic.assess.meter import Meter
from sdrsic.assess.score import PowerCurve
from sdrsic.core.basis import Custom, Reference, Tap, lag_span_of, rows_of
from sdrsic.core.filters.base import Policy
from sdrsic.core.model import Model, is_linear
from sdrsic.dsp.samples import Source, Sources, excerpt, mean_power

ECHO_REACH = 8192
NEAR_REACH = 256  # A tap that reads TX from further off than this is a distant echo.
EARLY_LAG = -8  # One that lies wholly before this is well ahead of the main path.
_ALIGNED_WITH_RX = ("output", "distant", "early", "crossed", "rx", "residual", "wanted")


@dataclass(frozen=True, eq=False, kw_only=True)
class Ending:
    """The end of the scored span from sample `start`, over the RMS of RX there (`rx_rms`).

    `references` are the TX channels that are not silent, the strongest first, as the receiver hears
    them: at unit power, aligned with `rx`, and with `margin` more samples on each side. `output` is
    the final model's, at unit power and without its DC. Its parts are `distant` echoes, `early`
    taps, and what is `crossed` over from other TX than the strongest. None is rotated by the
    carrier offset, `rotation_rad` a sample. `wanted` is the far end if known, and otherwise zero.
    """

    start: int
    rx_rms: float
    references: np.ndarray
    margin: int
    output: np.ndarray
    distant: np.ndarray
    early: np.ndarray
    crossed: np.ndarray
    rotation_rad: float
    rx: np.ndarray
    residual: np.ndarray
    wanted: np.ndarray

    def __len__(self) -> int:
        return len(self.rx)

    @property
    def padded_tx(self) -> np.ndarray:
        return np.asarray(self.references[0])

    @property
    def tx(self) -> np.ndarray:
        return self.aligned(self.padded_tx)

    @property
    def error(self) -> np.ndarray:
        return self.residual - self.wanted

    def aligned(self, padded: np.ndarray, lag: int = 0) -> np.ndarray:
        """A function of `padded_tx`, `lag` samples late, at the samples of `rx`."""
        return excerpt(padded, self.margin - lag, self.margin - lag + len(self))

    def lagged(self, padded: np.ndarray, lags: range) -> np.ndarray:
        """A row for each lag; of several signals, one after the other."""
        return np.array([self.aligned(row, lag) for row in np.atleast_2d(padded) for lag in lags])

    def turn(self) -> np.ndarray:
        """The carrier offset, at each sample."""
        return np.exp(1j * self.rotation_rad * np.arange(-len(self), 0))

    def last(self, samples: int, margin: int | None = None, stop: int | None = None) -> "Ending":
        """At most `samples` of it, up to its index `stop`, and with at most `margin`."""
        stop = len(self) if stop is None else stop
        kept = slice(max(stop - samples, 0), stop)
        margin = self.margin if margin is None else min(margin, self.margin)
        references = self.references[:, self.margin - margin :][:, kept.start : stop + 2 * margin]
        signals = {name: getattr(self, name)[kept] for name in _ALIGNED_WITH_RX}
        return replace(
            self, start=self.start + kept.start, references=references, margin=margin, **signals
        )


@dataclass(frozen=True)
class Structure:
    """What kinds of term a model has. `terms` are the lags of each, by its name."""

    terms: dict[str, list[int]]
    linear_lags: frozenset[int]
    has_image: bool
    has_distortion: bool

    @classmethod
    def of(cls, model: Model) -> "Structure":
        return cls(
            model.terms(),
            frozenset(
                tap.lag
                for tap in model.taps
                if isinstance(tap.signal, Reference) and not tap.conjugate
            ),
            bool(model.image) or any(tap.conjugate for tap in model.taps),
            bool(model.rails or model.limit) or not all(map(is_linear, model.taps)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """Plain data, and internal. Powers are in the units of RX, squared.

    Where the residual is not ours, `structure` and `policy` are None, and it has a `place`.
    `on_air` is the span that TX covers, which may reach past both ends of RX. `sent` is TX as it
    was given, in rows, from the start of `ending`. A power of 1 is `unit_dbm`, if that is known.
    `rx_power` is the variance of RX in the scored span, and `rx_dc_power` the rest of its power.
    """

    ending: Ending
    sent: np.ndarray
    structure: Structure | None
    noise: np.ndarray | None
    rx_curve: PowerCurve
    curve: PowerCurve
    on_air: range
    passed: tuple[range, ...]
    lead_in: range
    scored: range
    split: float | None
    frozen_at: int | None
    rx_power: float
    rx_dc_power: float
    noise_power: float | None
    signal_in_noise: str | None
    unit_dbm: float | None
    meta: dict[str, Any]
    policy: Policy | None
    place: int | None = None  # Among such residuals, which picks its colour.

    @property
    def bare_carrier(self) -> bool:
        """Whether TX is a constant where it is scored, and so arrives as the receiver's DC does."""
        ending = self.ending.last(len(self.scored))
        x, rx = ending.tx, ending.rx
        return bool(np.var(x) < 0.01 * mean_power(x) and np.var(rx) < 0.5 * mean_power(rx))

    @property
    def shown_power(self) -> float:
        """What levels in plots are against: RX as it is scored, but with a bare carrier in it."""
        return self.rx_power + self.rx_dc_power * self.bare_carrier


def ending_of(
    model: Model, tx: Sources, rx: Source, wanted: Source | None, meter: Meter, span: range
) -> Ending:
    start, stop = span.start, span.stop
    received = rx[start:stop].astype(complex)
    rx_rms = mean_power(received) ** 0.5 or 1.0
    rows: list[np.ndarray] = []
    for each in sorted(model.references, key=lambda each: each is not model.primary):
        padded = model.sent(tx, start - ECHO_REACH, stop + ECHO_REACH, each)
        if (power := mean_power(padded[ECHO_REACH:-ECHO_REACH])) or not rows:
            rows.append(padded / (power**0.5 or 1.0))
    output = model.interference(tx, start, stop)
    if (model.rails or model.limit) and model.gain:
        gains = model.gains(start, stop)
        heard = gains * output + model.image * np.conj(gains * output) + model.dc
        output += (model.saturated(heard) - heard) / gains

    def own_lags(tap: Tap) -> tuple[int, int]:
        """The least and the greatest, from the main path of the TX that it reads."""
        if isinstance(tap.signal, Custom) or not (rows := rows_of(tap.signal)):
            return 0, 0
        delays = [model.references[row].lag_samples for row in rows]
        least, greatest = lag_span_of([tap])
        return least - min(delays), greatest - max(delays)

    def part(kept: list[bool]) -> np.ndarray:
        if not any(kept):
            return np.zeros_like(output)
        some = replace(model, weights=model.weights * kept)
        return some.interference(tx, start, stop) / (output_rms or 1.0)

    output_rms = mean_power(output) ** 0.5
    lags, read = [*map(own_lags, model.taps)], [rows_of(tap.signal) for tap in model.taps]
    far_end = np.zeros(len(span)) if wanted is None else excerpt(wanted, start, stop)
    return Ending(
        start=start,
        rx_rms=rx_rms,
        references=np.array(rows),
        margin=ECHO_REACH,
        output=output / output_rms if output_rms else rows[0][ECHO_REACH:-ECHO_REACH],
        distant=part([max(-least, greatest) > NEAR_REACH for least, greatest in lags]),
        early=part([greatest < EARLY_LAG for _, greatest in lags]),
        crossed=part([bool(each) and model.primary_row not in each for each in read]),
        rotation_rad=model.cfo_rad,
        rx=received / rx_rms,
        residual=meter.tail[start:stop] / rx_rms,
        wanted=far_end.astype(complex) / rx_rms,
    )
