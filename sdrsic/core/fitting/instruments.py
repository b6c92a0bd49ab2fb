"""Instrumental variables, for a far end that sends its frames in step with ours.

Its preamble and pilots are then ours too, and least squares would take them for the leak. With TX
as c + d, where only d is our own data, the instruments

    Z = basis(c + d) - basis(c - d)

correlate with our leak, nonlinear terms included, but not with the far end. So Z^H X w = Z^H y has
no bias (Soderstrom and Stoica, Instrumental Variable Methods for System Identification, 1983). This
choice of instruments, and the test for such a far end, are our own.
"""

import logging
from dataclasses import replace
from functools import cached_property

import numpy as np

from sdrsic.core.acquire.ofdm import data_part
from sdrsic.core.basis import Tap, cubic_of, taps_of
from sdrsic.core.fitting.lead_in import MARGIN, whitening_of
from sdrsic.core.fitting.pruning import eliminations
from sdrsic.core.model import DC, Model, is_linear
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.least_squares import fit, solve
from sdrsic.dsp.samples import Source, excerpt, mean_power

_T = TUNING.fitting.instruments
_SEGMENT = 128  # A carrier offset of 40 kHz rotates by a quarter of a turn in it, at 20 MS/s.
_GAIN_SEGMENT = 64
_log = logging.getLogger("sdrsic")


class Instruments:
    """For the RX samples in `span`, under a model's delay and front end."""

    def __init__(self, model: Model, tx: tuple[Source, ...], span: range) -> None:
        self._model, self._tx, self._span = model, tx, span
        delay = model.at(span.start).delay_samples
        first = span.start - delay - max(model.lag_span[1], 0) - _T.context_samples
        self._read = first, span.stop - delay - min(model.lag_span[0], 0) + MARGIN

    def _split(self, row: int) -> tuple[np.ndarray, np.ndarray | None]:
        x = excerpt(self._tx[row], *self._read).astype(complex)
        return x, data_part(x)

    @cached_property
    def _primary(self) -> tuple[np.ndarray, np.ndarray | None]:
        return self._split(self._model.primary_row)

    @cached_property
    def data(self) -> np.ndarray | None:
        """d of the primary reference, as the model sees it; None if it sends little 802.11 data."""
        if (data := self._primary[1]) is None:
            return None
        rows = (History.of(data, self._read[0]),) * len(self._tx)
        data = self._model.sent(rows, self._span.start, self._span.stop)
        return data if mean_power(data) > _T.least_data_share * mean_power(self._sent) else None

    def rows(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """X and Z for the taps of `model`, one a row. Another kind of TX is all data."""
        splits = (
            self._primary if row == model.primary_row else self._split(row)
            for row in range(len(self._tx))
        )
        mirrored = (-x if data is None else x - 2 * data for x, data in splits)
        sources = self._tx, tuple(History.of(each, self._read[0]) for each in mirrored)
        x, other = (model.regressors(each, self._span.start, self._span.stop) for each in sources)
        z = (x - other) / 2
        z[[tap == DC for tap in model.taps]] = 1
        return x, z

    def in_step(self, error: np.ndarray, prediction: np.ndarray) -> bool:
        """Whether `error` holds another station's c.

        An error in our model has one gain on c and on d, and such a far end has a gain on c alone.
        So look for t = c / |c|^2 - d / |d|^2, at any near lag and carrier offset.
        """
        if (data := self.data) is None:
            return False
        x = self._sent
        common = x - data
        template = common / (mean_power(common) + 1e-30) - data / mean_power(data)
        gain_power = _ambiguity_peak(error, template)
        chance = mean_power(error) * mean_power(template) / (len(x) * self._model.occupancy)
        # A station sends data too, and that is no wander of our own gain, nor phase noise.
        on = data != 0
        theirs, level = gain_power * mean_power(x[on]), _unlike(error[on], prediction[on])
        found = gain_power > _T.sure_ratio * chance and (
            _T.least_path_share * mean_power(error[on]) < theirs < _T.most_common_ratio * level
        )
        # A new echo of ours matches t as well, a period of the preamble away, but d better still.
        found = found and _ambiguity_peak(error, data / mean_power(data)) < gain_power
        _log.debug(
            "a far end in step: %.0f times chance, and %.2f of the error: %s",
            gain_power / (chance + 1e-300), theirs / (level + 1e-300),
            "kept" if found else "dropped",
        )  # fmt: skip
        return bool(found)

    @cached_property
    def _sent(self) -> np.ndarray:
        return self._model.sent(self._tx, self._span.start, self._span.stop)


def _ambiguity_peak(error: np.ndarray, template: np.ndarray) -> float:
    """The greatest |mean(error[n] conj(template[n - lag]) exp(-j w n))|^2."""
    count, lag = -(-len(error) // _SEGMENT), 3 * _SEGMENT // 2
    padded = np.pad(error.astype(np.complex64), (lag, 2 * lag + count * _SEGMENT - len(error)))
    around = np.lib.stride_tricks.sliding_window_view(padded, 4 * _SEGMENT)[::_SEGMENT][:count]
    segments = np.pad(template.astype(np.complex64), (0, -len(error) % _SEGMENT)).reshape(count, -1)
    spectra = np.fft.fft(around) * np.fft.fft(segments, 4 * _SEGMENT).conj()
    by_lag = np.fft.ifft(spectra)[:, : 2 * lag + 1]
    return float(np.abs(np.fft.fft(by_lag, 2 * count, axis=0)).max() / len(error)) ** 2


def _unlike(error: np.ndarray, prediction: np.ndarray) -> float:
    """The power of `error`, by its in-phase part, once each short stretch has its own gain."""
    count = len(error) // _GAIN_SEGMENT * _GAIN_SEGMENT
    e, v = (each[:count].reshape(-1, _GAIN_SEGMENT) for each in (error, prediction))
    power, in_phase = np.abs(v) ** 2 + 1e-30, (e * v.conj()).real
    in_phase -= power * (in_phase.sum(axis=1) / power.sum(axis=1))[:, None]
    return 2 * float((in_phase**2).sum() / (power.sum() + 1e-30))


def as_weights_see(model: Model, rx: np.ndarray, span: range) -> np.ndarray:
    """`rx`, which is that `span`, before the model's scale, DC, image and gain."""
    y = rx.astype(complex) / model.rx_rms - model.dc
    return (y - model.image * y.conj()) / model.gains(span.start, span.stop)


def reestimated(
    model: Model, instruments: Instruments, y: np.ndarray, usable: np.ndarray, least_lag: int
) -> Model:
    """`model` with its weights from two-stage least squares, less the taps that were the far end's.

    The far end also hides weak terms that later samples will show, so the usual ones are added.
    """
    core = [DC]
    for own in (each for each in model.references if Tap(each) in model.taps):
        core += taps_of(own, _T.linear_lags) + taps_of(own, _T.other_lags, conjugate=True)
        core += taps_of(cubic_of(own), _T.other_lags)
    core = [tap for tap in core if tap == DC or tap.lag + tap.signal.lag_span[0] >= least_lag]
    taps = [*dict.fromkeys([*core, *model.taps])]
    x, z = (rows[:, usable] for rows in instruments.rows(replace(model, taps=tuple(taps))))
    y, count = y[usable], int(usable.sum())
    cross = z.conj() @ np.vstack([x, y]).T
    gram = cross.conj().T @ solve(z.conj() @ z.T, cross, 1e-8)
    ridge = max(model.residual_power / count / TUNING.fitting.lead_in.weight_variance, 1e-8)
    gram += np.diag(np.append(ridge * (np.abs(x) ** 2).sum(axis=1), 0))
    chance = model.residual_power / model.occupancy
    *_, (alive, _) = eliminations(gram, len(core), most_price=_T.wald_ratio * chance)
    kept = np.array(sorted(np.flatnonzero(alive), key=lambda index: not is_linear(taps[index])))
    x, weights = x[kept], fit(gram, kept)
    return replace(
        model, taps=tuple(taps[index] for index in kept), weights=weights, instrumented=True,
        whitening=whitening_of(x.conj() @ x.T / count, ridge),
        residual_power=mean_power(y - weights @ x), fitted_samples=count,
    )  # fmt: skip


def updated(model: Model, instruments: Instruments, y: np.ndarray, usable: np.ndarray) -> Model:
    """One step of recursive instrumental variables: w += k R^-1 Z^H e / N.

    k is a Kalman gain, P / (P + V), from the weight-error power P of the model and V of this
    estimate. Gain and DC drift far faster than the rest, so they take their own steps.
    """
    x, z = (rows[:, usable] for rows in instruments.rows(model))
    v, ours = model.weights @ x, model.weights[1:] @ z[1:]
    error, count = y[usable] - v, len(v)
    noise, share = mean_power(error) + 1e-20, np.vdot(ours, v).real / np.vdot(v, v).real
    each = noise / (count * share * model.occupancy)  # What the far end adds to one estimate.
    gain, dc = np.vdot(ours, error) / np.vdot(ours, v), error.mean()
    gain, dc = (_shrunk(value, each / scale) for value, scale in ((gain, mean_power(v)), (dc, 1)))
    white = model.whitening @ (z.conj() @ (error - gain * v - dc)) / (count * share)
    size, scatter = min(np.vdot(white, white).real, noise), len(white) * each
    known = len(white) * model.residual_power / (max(model.fitted_samples, 1) * model.occupancy)
    if size > _T.moved_ratio * (known + scatter):
        known = size - scatter
    step = max(known / (known + scatter), _T.least_step)
    white *= step * np.sqrt(size / (np.vdot(white, white).real + 1e-300))
    weights = model.weights + model.whitening.conj().T @ white
    weights[0] += dc
    cfo_rad = model.cfo_rad + bool(model.cfo_rad) * _T.cfo_step * np.angle(1 + gain) / len(y)
    return replace(
        model, weights=weights, gain=complex(model.gain * (1 + gain)), cfo_rad=float(cfo_rad),
        residual_power=noise * abs(model.gain) ** 2, fitted_samples=int(count * share / step),
        instrumented=True,
    )  # fmt: skip


def _shrunk(estimate: complex, variance: float) -> complex:
    """A small step, unless the estimate stands clear of its own scatter."""
    clear = 1 - _T.clear_ratio * variance / (abs(estimate) ** 2 + 1e-300)
    return estimate * max(clear, _T.least_gain_step)
