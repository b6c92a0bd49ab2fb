"""Learning the amplifier: one gain curve, behind the short filter and I/Q error that feed it.

    u = x + a * x + b * conj(x)        distortion = h * (u g(|u|))

A memory polynomial spends a weight on each order at each lag. Here all lags share one curve, so a
compressed amplifier behind a long channel costs no more than a cubic one. The fit is Gauss-Newton.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdrsic.core.align import fft_size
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
    power_series,
    taps_of,
    times,
)

# Powers of |u| in each family of curves tried. Even powers alone make the classic odd orders.
_FAMILIES = [(2,), (2, 4), (2, 4, 6), *(tuple(range(1, top + 1)) for top in (4, 6, 8, 11, 14, 18))]
_ITERATIONS = 8
_LEAST_DAMPING = 1e-5  # An input filter that only delays is no better, and must not wander.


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
        return power_series(2) * self.peak**2 + 0j if self.curve is None else self.curve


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


def linear_taps_near(lead_in: LeadIn, lags: range) -> tuple[Tap, ...]:
    """Those that take up whatever is linear in an amplifier's output on `lags`."""
    near = lead_in.lags(lags[0] - 2, lags[-1] + 2)
    return (DC, *taps_of(TX, near), *taps_of(TX, near, conjugate=True))


def _powers(powers: tuple[int, ...], degree: int) -> np.ndarray:
    """Chebyshev series, one a column, that span r to these powers."""
    if powers == tuple(range(1, len(powers) + 1)):
        return np.eye(degree + 1)[:, 1 : len(powers) + 1]
    return np.array([np.pad(power_series(power), (0, degree - power)) for power in powers]).T


class _Problem:
    def __init__(self, lead_in: LeadIn, lags: range, families: list[tuple[int, ...]]) -> None:
        self._lead_in, self._lags, self._families = lead_in, lags, families
        self._degree = max(max(family) for family in families)
        self._linear = [lead_in.evaluate.tap(tap) for tap in linear_taps_near(lead_in, lags)]
        self._spans = runs_of(lead_in.training), runs_of(lead_in.held_out)

    def descend(self, amplifier: Amplifier) -> tuple[Amplifier, float]:
        """The best amplifier met on the way down from `amplifier`, and its held-out error."""
        best, damping = self._linearise(amplifier), _LEAST_DAMPING
        for _ in range(_ITERATIONS):
            promised, amplifier = self._step(best, damping)
            if promised > 0.99 * best.error:
                break
            tried = self._linearise(amplifier)
            if tried.error < best.error:
                best = tried
            elif amplifier.input_taps:
                damping *= 30
            else:
                break
        return best.amplifier, best.error

    def _linearise(self, amplifier: Amplifier) -> "_Linearised":
        evaluate = Evaluator(self._lead_in.evaluate(TX))
        every = [tap for output in amplifier.outputs for tap in taps_of(output, self._lags)]
        taps = [tap for tap in every if self._lead_in.allows(tap)] or every[:1]
        # The receiver's image of the distortion, which is too weak to steer the fit.
        images = [replace(tap, conjugate=True) for tap in taps if abs(tap.lag) <= 2]
        known = [*self._linear, *map(evaluate.tap, images + taps)]
        columns, y = np.arange(len(known)), self._lead_in.y
        h = fit(gram_of([*known, y], self._spans[0]), columns)[-len(taps) :]
        slopes = self._slopes(amplifier, evaluate, taps, h)
        training, held_out = (gram_of([*known, *slopes, y], spans) for spans in self._spans)
        error = squared_error(held_out, columns, fit(training, columns))
        return _Linearised(amplifier, training, held_out, len(known), h, error)

    def _step(self, at: "_Linearised", damping: float) -> tuple[float, Amplifier]:
        """The held-out error promised by the best family of curves, and the step to it."""

        def promise(family: tuple[int, ...]) -> float:
            change = self._solve(at, at.training, family, damping)
            return squared_error(at.held_out, np.arange(len(change)), change)

        promised = {family: promise(family) for family in self._families}
        family = min(promised, key=lambda each: promised[each] * (1 + 0.002 * max(each)))
        change = self._solve(at, at.training + at.held_out, family, damping)[at.known :]
        step = change[self._degree + 1 :][: len(at.amplifier.input_taps)]
        return promised[family], replace(
            at.amplifier,
            curve=None if family == (2,) else change[: max(family) + 1],
            input_weights=tuple(np.add(at.amplifier.input_weights, step)),
        )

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
        self, at: "_Linearised", gram: np.ndarray, family: tuple[int, ...], damping: float
    ) -> np.ndarray:
        """Weights for every column, with the curve kept within `family`."""
        shapes = _powers(family, self._degree)
        known, inputs = at.known, len(at.amplifier.input_taps)
        # Real unknowns, since an input weight and its conjugate cannot move apart.
        free = np.zeros((len(gram) - 1, known + len(family)), complex)
        free[:known, :known] = np.eye(known)
        free[known : known + len(shapes), known:] = shapes
        tied = np.zeros((len(gram) - 1, 2 * inputs), complex)
        tied[known + len(shapes) :] = np.kron([[1, 1j], [1, -1j]], np.eye(inputs))
        mapping = np.hstack([free, 1j * free, tied])
        # The curve's own columns carry h, so the change in h must stay clear of h itself.
        own = slice(known - len(at.h), known)
        along = at.h.conj() @ gram[own, own]
        normal = gram[:-1, :-1].copy()
        normal[own, own] += 1e3 * np.outer(along.conj(), along) / (abs(along @ at.h) + 1e-300)
        normal = loaded((mapping.conj().T @ normal @ mapping).real, 1e-10)
        damped = np.arange(len(normal) - 2 * inputs, len(normal))
        normal[damped, damped] *= 1 + damping
        return mapping @ np.linalg.solve(normal, (mapping.conj().T @ gram[:-1, -1]).real)


@dataclass(frozen=True, eq=False)
class _Linearised:
    """Gram matrices round one amplifier: `known` columns that end with h's, its slopes, and RX."""

    amplifier: Amplifier
    training: np.ndarray
    held_out: np.ndarray
    known: int
    h: np.ndarray
    error: float


def _filtered(rows: np.ndarray, taps: list[tuple[int, complex]]) -> np.ndarray:
    """Every row through one short filter, given as lags and weights. The ends wrap round."""
    size = fft_size(rows.shape[1])
    response = np.zeros(size, complex)
    for lag, weight in taps:
        response[lag] = weight
    spectra = np.fft.fft(rows, size)
    spectra *= np.fft.fft(response)
    return np.fft.ifft(spectra, out=spectra)[:, : rows.shape[1]]
