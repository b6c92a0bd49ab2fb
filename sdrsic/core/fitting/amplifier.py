"""Learning the amplifier: one gain curve, behind the short filter and I/Q error that feed it.

    u = x + a * x + b * conj(x)        distortion = h * (u g(|u|))

A memory polynomial spends a weight on each order at each lag. Here all lags share one curve, so a
compressed amplifier behind a long channel costs no more than a cubic one. The fit is Gauss-Newton.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

from sdrsic.core.fitting.gram import fit, gram_of, loaded, runs_of, squared_error
from sdrsic.core.fitting.lead_in import LeadIn
from sdrsic.core.model import DC
from sdrsic.core.signals import (
    TX,
    Curve,
    Evaluator,
    Filter,
    Signal,
    Tap,
    curve_shapes,
    half_sample_later,
    power_of,
    taps_of,
    times,
)

# Powers of |u| in each family of curves tried. Even powers alone make the classic odd orders.
_FAMILIES = [(2,), (2, 4), (2, 4, 6), *(tuple(range(1, top + 1)) for top in (4, 6, 8, 11, 14, 18))]
_ITERATIONS = 8


@dataclass(frozen=True, eq=False)
class Amplifier:
    """`input_taps` and `input_weights` are a and b; `curve` is g, or None for plain |u|^2.

    With `interpolator_taps`, the curve also acts halfway between samples. Filtering both
    outputs is then the same as distorting at twice the rate, filtering and decimating.
    """

    peak: float
    curve: np.ndarray | None = None
    input_taps: tuple[Tap, ...] = ()
    input_weights: tuple[complex, ...] = ()
    interpolator_taps: int = 0

    @cached_property
    def drive(self) -> Signal:
        if not any(self.input_weights):
            return TX
        return Filter("u", (Tap(TX), *self.input_taps), np.array([1, *self.input_weights]))

    @cached_property
    def drives(self) -> tuple[Signal, ...]:
        if not self.interpolator_taps:
            return (self.drive,)
        return self.drive, half_sample_later(self.drive, self.interpolator_taps)

    @cached_property
    def outputs(self) -> tuple[Signal, ...]:
        return tuple(times(drive, self._gain(drive)) for drive in self.drives)

    def _gain(self, drive: Signal) -> Signal:
        if self.curve is None:
            return power_of(drive)
        return Curve(f" g(|{drive.name}|)", drive, self.peak, self.curve)

    @property
    def series(self) -> np.ndarray:
        return _powers((2,), 2)[:, 0] * self.peak**2 + 0j if self.curve is None else self.curve


def fit_amplifier(
    lead_in: LeadIn, start: Amplifier, lags: range, input_taps: tuple[Tap, ...], order: int | None
) -> Amplifier:
    """Improve on `start` for as long as held-out samples agree. h lies on `lags`."""
    families = _FAMILIES if order is None else [tuple(range(2, order, 2))]
    problem = _Problem(lead_in, lags, families)
    plain, plain_error = problem.descend(start)
    if not input_taps:
        return plain
    filtered, error = problem.descend(
        replace(plain, input_taps=input_taps, input_weights=(0j,) * len(input_taps))
    )
    return filtered if error < 0.985 * plain_error else plain


def _powers(powers: tuple[int, ...], degree: int) -> np.ndarray:
    """Chebyshev series, one a column, that span r to these powers."""
    if powers == tuple(range(1, len(powers) + 1)):
        return np.eye(degree + 1)[:, 1 : len(powers) + 1]
    r = Chebyshev([0.5, 0.5])
    return np.array([np.pad((r**power).coef, (0, degree - power)) for power in powers]).T


class _Problem:
    def __init__(self, lead_in: LeadIn, lags: range, families: list[tuple[int, ...]]) -> None:
        self._lead_in, self._lags, self._families = lead_in, lags, families
        self._degree = max(max(family) for family in families)
        near = lead_in.lags(lags[0] - 3, lags[-1] + 3)
        linear = (DC, *taps_of(TX, near), *taps_of(TX, near, conjugate=True))
        self._linear = [lead_in.evaluate.tap(tap) for tap in linear]
        self._spans = runs_of(lead_in.training), runs_of(lead_in.held_out)

    def descend(self, amplifier: Amplifier) -> tuple[Amplifier, float]:
        """The best amplifier met on the way down from `amplifier`, and its held-out error."""
        best, least_error = amplifier, np.inf
        for _ in range(_ITERATIONS):
            error, promised, better = self._step(amplifier)
            if error > 1.2 * least_error:
                # The step overshot: go back half way.
                weights = np.add(amplifier.input_weights, best.input_weights) / 2
                amplifier = replace(best, input_weights=tuple(weights))
                if not amplifier.input_taps:
                    break
                continue
            if error < least_error:
                best, least_error = amplifier, error
            if promised > 0.99 * error:
                break
            amplifier = better
        return best, least_error

    def _step(self, amplifier: Amplifier) -> tuple[float, float, Amplifier]:
        """Its held-out error, the error promised after one step, and the amplifier after it."""
        evaluate = Evaluator(self._lead_in.evaluate(TX))
        taps = [tap for output in amplifier.outputs for tap in taps_of(output, self._lags)]
        taps = [tap for tap in taps if self._lead_in.allows(tap)] or taps[-1:]
        known = [*self._linear, *map(evaluate.tap, taps)]
        columns = np.arange(len(known))
        h = fit(gram_of([*known, self._lead_in.y], self._spans[0]), columns)[-len(taps) :]

        slopes = self._slopes(amplifier, evaluate, taps, h)
        training, held_out = (gram_of([*known, *slopes, self._lead_in.y], s) for s in self._spans)
        error = squared_error(held_out, columns, fit(training, columns))

        def attempt(family: tuple[int, ...]) -> tuple[float, float, Amplifier]:
            change, series, step = self._solve(amplifier, training, len(known), len(taps), family)
            promised = squared_error(held_out, np.arange(len(change)), change)
            better = replace(
                amplifier,
                curve=None if family == (2,) else series[: max(family) + 1],
                input_weights=tuple(np.add(amplifier.input_weights, step)),
            )
            return promised * (1 + 0.002 * max(family)), promised, better

        _, promised, better = min(map(attempt, self._families), key=lambda tried: tried[0])
        return error, promised, better

    def _slopes(
        self, amplifier: Amplifier, evaluate: Evaluator, taps: list[Tap], h: np.ndarray
    ) -> np.ndarray:
        """How the distortion moves with each curve coefficient, input weight and its conjugate."""
        curve = Curve("", TX, amplifier.peak, amplifier.series)
        size = len(evaluate(TX))
        total = np.zeros((self._degree + 1 + 2 * len(amplifier.input_taps), size), complex)
        for drive, output in zip(amplifier.drives, amplifier.outputs, strict=True):
            u = evaluate(drive)
            r = np.abs(u)
            rows = list(u * curve_shapes(r / amplifier.peak, self._degree))
            if amplifier.input_taps:
                gain = curve.gain(r)
                bend = (curve.gain(r * 1.001) - gain) / 0.002
                mirror = bend * u**2 / np.maximum(r**2, 1e-30)
                source = TX
                if drive is not amplifier.drive:
                    source = half_sample_later(TX, amplifier.interpolator_taps)
                nudges = [evaluate.tap(replace(t, signal=source)) for t in amplifier.input_taps]
                rows += [(gain + bend) * nudge for nudge in nudges]
                rows += [mirror * nudge.conj() for nudge in nudges]
            own = [(t.lag, weight) for t, weight in zip(taps, h, strict=True) if t.signal is output]
            total += _filtered(np.array(rows), own)
        return total

    def _solve(
        self, amplifier: Amplifier, gram: np.ndarray, known: int, taps: int, family: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weights for every column, the new curve within `family`, and the input weights' step."""
        shapes = _powers(family, self._degree)
        inputs = len(amplifier.input_taps)
        # Real unknowns, since an input weight and its conjugate cannot move apart.
        free = np.zeros((len(gram) - 1, known + len(family)), complex)
        free[:known, :known] = np.eye(known)
        free[known : known + len(shapes), known:] = shapes
        tied = np.zeros((len(gram) - 1, 2 * inputs), complex)
        tied[known + len(shapes) :] = np.kron([[1, 1j], [1, -1j]], np.eye(inputs))
        mapping = np.hstack([free, 1j * free, tied])
        # The curve's own columns carry h, so the change in h must stay clear of h itself.
        h = fit(gram, np.arange(known))[-taps:]
        along = h.conj() @ gram[known - taps : known, known - taps : known]
        pin = np.zeros(len(gram) - 1, complex)
        pin[known - taps : known] = along / np.sqrt(abs(along @ h) + 1e-300)
        normal = gram[:-1, :-1] + 1e3 * np.outer(pin.conj(), pin)
        unknowns = np.linalg.solve(
            loaded((mapping.conj().T @ normal @ mapping).real, 1e-10),
            (mapping.conj().T @ gram[:-1, -1]).real,
        )
        change = mapping @ unknowns
        series = change[known : known + len(shapes)]
        return change, series, change[known + len(shapes) :][:inputs]


def _filtered(rows: np.ndarray, taps: list[tuple[int, complex]]) -> np.ndarray:
    """Every row through one short filter, given as lags and weights. The ends wrap round."""
    size = -(-rows.shape[1] // 512) * 512
    response = np.zeros(size, complex)
    for lag, weight in taps:
        response[lag] = weight
    spectra = np.fft.fft(rows, size)
    spectra *= np.fft.fft(response)
    return np.fft.ifft(spectra, out=spectra)[:, : rows.shape[1]]
