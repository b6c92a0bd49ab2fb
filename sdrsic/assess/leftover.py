"""Takes an error apart: how much of its power each kind of function of TX can explain.

Every fit is also tried on a decoy, the error played backwards. That has the same spectrum and no
tie to TX, so what a fit explains of it is chance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from sdrsic.assess.evidence import Ending
from sdrsic.assess.regression import fitted, regression_on
from sdrsic.assess.spectrum import density, frequencies
from sdrsic.dsp.samples import mean_power

NEAR_LAGS = range(-16, 32)
_CAUSAL_LAG = -2  # A path that lies between two samples still needs this one.
_PIECE_SAMPLES = 1024  # A filter on the near lags is fitted anew this often,
_GAIN_SAMPLES = 32  # and a lone gain this often.
_SLOW_DEGREE = 5  # Of the polynomial that stands for a gain that drifts.
_WHITENED_RANGE = 1e-3  # TX is whitened down to this share of its mean density.
_ECHO_LAGS = 16  # An echo is a stretch of this many lags,
_ECHO_RATIO = 4.0  # whose correlation has this many times the usual power.


@dataclass(frozen=True, eq=False)
class Parts:
    """Powers beyond chance, each of what those before it left. `rest` is what all of them leave.

    `near` is a filter on the lags round the main path, of which `own` needs only those in the
    model. `far` is a filter on any other lags. All are steady.
    """

    dc: float
    own: float
    near: float
    distortion: float
    far: float
    rest: np.ndarray


class Suspects:
    """The functions of TX over `ending`, turned by its carrier offset.

    They are in single precision, since a share need only be right to a hundredth. If
    `causal`, a copy of TX that comes early is no suspect: it is a relay's input.
    """

    def __init__(
        self, ending: Ending, own_lags: frozenset[int] = frozenset(), causal: bool = False
    ) -> None:
        self._causal = causal
        self._ending, self._turn = ending, ending.turn().astype(np.complex64)
        self._short = ending.last(len(ending), 2 * NEAR_LAGS.stop)
        self._x = self._short.references.astype(np.complex64)
        self.output = ending.output.astype(np.complex64) * self._turn
        self._near = self._short.lagged(self._x, NEAR_LAGS) * self._turn
        if causal:
            self._near[[lag < _CAUSAL_LAG for lag in NEAR_LAGS] * len(self._x)] = 0
        self._own = self._near[[lag in own_lags for lag in NEAR_LAGS] * len(self._x)]
        self._on_near = regression_on(self._near)
        self._distortion = self._distortion_rows()

    def take_apart(self, error: np.ndarray) -> Parts:
        dc = complex(error.mean())
        error = error - dc
        own = _explain(lambda e: fitted(self._own, e), error)[0] if len(self._own) else 0.0
        near, error = _explain(lambda e: self._on_near(e).astype(e.dtype) @ self._near, error)
        # Before far echoes: the distortion of a short loop of TX is also a long filter on it.
        distortion, error = _explain(lambda e: fitted(self._distortion, e), error)
        far = 0.0
        for white in self._whitened:
            power, error = _explain(_each(partial(self._echoes, white)), error)
            far += power
        return Parts(abs(dc) ** 2, min(own, near), near, distortion, far, error)

    def without_distortion(self, error: np.ndarray) -> np.ndarray:
        return error - fitted(self._distortion, error)

    def left_by_still_weights(self) -> tuple[np.ndarray, int]:
        """What the best fixed filter on the model's own lags leaves of RX; its size."""
        ending = self._ending
        heard, output = ending.rx - ending.wanted, ending.output * ending.turn()
        rows = np.array([output, np.ones(len(heard))])
        left = heard - fitted(rows, heard)  # In double precision: RX is far above the error.
        rows = np.vstack([self.output, self._own])
        return left - fitted(rows, left), len(rows) + 1

    def moving_power(self, error: np.ndarray) -> float:
        """What a short filter or a gain explains, fitted anew for each piece or at a Doppler."""
        fits = (
            self._slow_gain,
            self._piecewise_filter,
            self._piecewise_gain,
            _each(self._doppler_echo),
        )
        return max(_explain(fit, error)[0] for fit in fits)

    def peaky_power(self, error: np.ndarray) -> float:
        """The error at the peaks of TX, beyond any that is in proportion to the signal."""
        squared, excess = np.abs(error) ** 2, 0.0
        for signal in (self.output, self._ending.tx):
            level = np.abs(signal) ** 2
            order = np.argsort(level)
            middle, top = np.split(order[len(order) // 2 :], [len(order) * 9 // 20])
            if level[top].mean() > 1.5 * level[middle].mean() > 0:
                in_proportion = squared[middle].sum() * level[top].sum() / level[middle].sum()
                excess = max(excess, (squared[top].sum() - in_proportion) / len(error))
        return excess

    def growth(self, error: np.ndarray) -> float:
        """The power of the error where the interference is strong, over that where it is weak."""
        weak, strong = np.array_split(error[np.argsort(np.abs(self.output))], 2)
        return mean_power(strong) / (mean_power(weak) + 1e-300)

    def _distortion_rows(self) -> np.ndarray:
        """Gain curves and an I/Q image: ahead of the channel, after it, and on their own."""
        short, rows = self._short, []
        channels = self._on_near(self.output).astype(np.complex64).reshape(len(self._x), -1)
        for x, channel in zip(self._x, channels, strict=True):
            size = np.abs(x) / (np.abs(x).max() or 1.0)
            curves = [x * size**power for power in (1, 2, 3, 4, 6)]
            shapes = [curve - fitted(x[None], curve) for curve in curves] + [x.conj()]
            rows += [short.lagged(shape, range(-2, 3)) for shape in shapes]
            # The channel may be longer than those few lags, but is known only where TX has power.
            rows += [short.aligned(np.convolve(s, channel), NEAR_LAGS.start) for s in shapes]
        v = self.output / (np.abs(self.output).max() or 1.0)  # Else its fifth power may overflow.
        level = np.abs(v) ** 2
        after = [v, v.conj(), v * level, v * level**2, v.conj() ** 3]
        return np.vstack([np.vstack(rows) * self._turn, after])

    @cached_property
    def _whitened(self) -> list[np.ndarray]:
        """The spectrum of each padded TX, made flat over the band that it fills."""
        spectra, bins = [], 64
        for padded in self._ending.references:
            size = -(-len(padded) // 4096) * 4096
            levels = density(self._ending.aligned(padded), bins)
            levels = np.interp(np.fft.fftfreq(size), frequencies(bins), levels, period=1)
            spectra.append(np.fft.fft(padded, size) / np.sqrt(levels + _WHITENED_RANGE))
        return [spectrum.astype(np.complex64) for spectrum in spectra]

    def _echoes(self, white: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Each half of the error, as the echoes that stand out in the other half predict it."""
        margin, count = self._ending.margin, len(error)
        still, size = error * self._turn.conj(), len(white)
        halves, predicted = (slice(0, count // 2), slice(count // 2, count)), np.zeros_like(error)
        for seen, unseen in (halves, halves[::-1]):
            part = np.zeros(size, np.complex64)
            part[margin:][seen] = still[seen]
            taps = np.roll(np.fft.ifft(np.fft.fft(part) * white.conj()), margin)
            taps[2 * margin :] = 0
            power = (np.abs(taps[: 2 * margin]) ** 2).reshape(-1, _ECHO_LAGS).mean(axis=1)
            # Lags at which TX was silent say nothing of what is usual.
            heard = np.sort(power[power >= 1e-6 * power.mean()])
            stands_out = power > _ECHO_RATIO * heard[len(heard) // 2]
            # Near the main path, a channel that moves would pass for an echo in each half.
            first, stop = ((margin + lag) // _ECHO_LAGS for lag in (NEAR_LAGS[0], NEAR_LAGS[-1]))
            stands_out[0 if self._causal else first : stop + 1] = False
            if not stands_out.any():
                continue
            taps[: 2 * margin] *= np.repeat(stands_out, _ECHO_LAGS)
            echo = np.fft.ifft(np.fft.fft(np.roll(taps, -margin)) * white)[margin:][unseen]
            predicted[unseen] = fitted(echo[None], still[unseen])
        return predicted * self._turn

    def _slow_gain(self, errors: np.ndarray) -> np.ndarray:
        return fitted(under_slow_gain(self.output), errors)

    def _piecewise_filter(self, errors: np.ndarray) -> np.ndarray:
        count = errors.shape[1]
        edges = np.linspace(0, count, max(count // _PIECE_SAMPLES, 2) + 1).astype(int)
        return np.hstack([fitted(self._near[:, a:b], errors[:, a:b]) for a, b in pairwise(edges)])

    def _piecewise_gain(self, errors: np.ndarray) -> np.ndarray:
        v, starts = self.output, np.arange(0, errors.shape[1], _GAIN_SAMPLES)
        energies = np.add.reduceat(np.abs(v) ** 2, starts) + 1e-3 * _GAIN_SAMPLES
        gains = np.add.reduceat(errors * v.conj(), starts, axis=1) / energies
        return np.repeat(gains, _GAIN_SAMPLES, axis=1)[:, : len(v)] * v

    def _doppler_echo(self, error: np.ndarray) -> np.ndarray:
        count = len(error) // _GAIN_SAMPLES * _GAIN_SAMPLES
        products = self._near[:, :count] * error[:count].conj()
        products = products.reshape(len(self._near), -1, _GAIN_SAMPLES)
        spectra = np.abs(np.fft.ifft(products.sum(axis=2), 8 * products.shape[1]))
        lag, line = np.unravel_index(spectra.argmax(), spectra.shape)
        cycles = np.fft.fftfreq(spectra.shape[1], _GAIN_SAMPLES)[line]
        turn = np.exp(2j * np.pi * cycles * np.arange(len(error)))
        return fitted(self._near[max(int(lag) - 2, 0) : lag + 3] * turn, error)


def under_slow_gain(signal: np.ndarray) -> np.ndarray:
    """Rows that make `signal` times any gain that drifts slowly."""
    return legendre.legvander(np.linspace(-1, 1, len(signal)), _SLOW_DEGREE).T * signal


def _each(fit: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda errors: np.array([fit(error) for error in errors])


def _explain(
    fit: Callable[[np.ndarray], np.ndarray], error: np.ndarray
) -> tuple[float, np.ndarray]:
    """The power that `fit` explains beyond twice what chance gave, and what it leaves."""
    scale = mean_power(error) ** 0.5 or 1.0
    real, decoy = fit((np.array([error, error[::-1].conj()]) / scale).astype(np.complex64))
    return scale**2 * max(mean_power(real) - 2 * mean_power(decoy), 0.0), error - scale * real
