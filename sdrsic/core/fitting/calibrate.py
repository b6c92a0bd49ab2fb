"""From a stretch of TX and RX, and a delay, to a model that is ready to run."""

from dataclasses import replace

import numpy as np

from sdrsic.core.acquire.delay import LEAST_SAMPLES, Alignment, require_signal
from sdrsic.core.fitting.auto import choose_auto
from sdrsic.core.fitting.gram import gram_of, loaded, runs_of, solve
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn
from sdrsic.core.fitting.spans import choose_spans
from sdrsic.core.fitting.steady import (
    carrier_offset_rad,
    measure_drift,
    one_channel,
    without_dropouts,
    without_glitches,
)
from sdrsic.core.model import Model
from sdrsic.core.samples import Source, delayed, excerpt, mean_power, require_finite
from sdrsic.core.settings import Settings
from sdrsic.core.signals import ONE, TX, Evaluator
from sdrsic.errors import InputError
from sdrsic.system.blas import one_thread

# Modes weaker than this are left alone: an out-of-band transient would blow them up.
_WHITENING_RIDGE = 1e-8


@one_thread()
def calibrate(
    tx: Source,
    rx: np.ndarray,
    start: int,
    alignment: Alignment,
    settings: Settings,
    *,
    least_lag: int = -MARGIN,
    resume_at: int = 0,
    rotation_rad: float = 0.0,
) -> Model:
    """Fit `rx`, whose first sample has index `start`, for a stream that runs from `resume_at`.

    No tap reads TX later than `least_lag` samples before the delayed sample. `rotation_rad` is
    the carrier offset to assume if `rx` shows none clearly.
    """
    first = start - alignment.delay_samples
    sent = excerpt(tx, first - MARGIN, first + len(rx) + MARGIN).astype(complex)
    require_finite("TX", sent, first - MARGIN)
    require_finite("RX", rx, start)
    before_tx_samples = max(-first, 0)
    _require_enough(len(rx[before_tx_samples:]), settings)
    require_signal(sent[MARGIN:-MARGIN], rx)
    tx_rms = mean_power(sent[MARGIN:-MARGIN]) ** 0.5 or 1.0
    offset = complex(np.mean(rx, dtype=complex))
    rx_rms = mean_power(rx - np.complex128(offset)) ** 0.5
    x = (sent.conj() if alignment.conjugated else sent) / tx_rms
    y = np.pad((rx - np.complex128(offset)) / rx_rms, MARGIN)
    mask = np.pad(np.ones(len(rx), bool), MARGIN)
    # Before its first sample TX is unknown, not silent: a recording may begin mid-stream.
    mask[: MARGIN + max(min(128, len(rx) // 32) - first, 0)] = False
    lead_in = one_channel(without_dropouts(LeadIn(Evaluator(x), y, mask, least_lag)))

    prediction = _linear_guess(lead_in)
    rotation_rad = carrier_offset_rad(lead_in, prediction) or rotation_rad
    drift = measure_drift(lead_in, prediction, rotation_rad)
    lead_in = without_glitches(lead_in, prediction * drift.gain + drift.dc)

    if settings.basis_name == "auto":
        selection, lead_in, drift = choose_auto(lead_in, settings, drift)
        # Linear taps first: they form a group of their own, which follows a moving channel faster.
        order = np.argsort([tap.signal not in (ONE, TX) for tap in selection.taps], kind="stable")
        used = np.flatnonzero(lead_in.mask)
        at = resume_at - start + MARGIN
        nearest = int(np.clip(at, used[0], used[-1]))
        rotation_rad = drift.rotation_rad
        gain = drift.gain[nearest] * np.exp(1j * rotation_rad * (at - nearest))
        dc = drift.dc[nearest]
    else:
        selection = choose_spans(lead_in, settings.basis_name, settings.taps, settings.imd_taps)
        order, gain, dc, rotation_rad = np.arange(len(selection.taps)), 1.0, 0.0, 0.0

    covariance = selection.gram[np.ix_(order, order)] / lead_in.samples
    return Model(
        taps=tuple(selection.taps[index] for index in order),
        weights=selection.weights[order],
        whitening=np.linalg.inv(np.linalg.cholesky(loaded(covariance, _WHITENING_RIDGE))),
        delay_samples=alignment.delay_samples,
        swapped=alignment.conjugated,
        tx_rms=tx_rms,
        rx_rms=rx_rms,
        gain=complex(gain),
        dc=complex(dc) + offset / rx_rms,
        rotation_rad=rotation_rad,
        residual_power=selection.error(order) / lead_in.samples,
        fitted_samples=lead_in.samples,
    )


@one_thread()
def refit(model: Model, tx: Source, rx: Source, start: int, stop: int) -> Model:
    """One batch least-squares fit of `model`'s taps on `rx[start:stop]`, with no drift."""
    start = max(start, model.delay_samples + model.reach[1])  # TX before its start is unknown.
    gram = np.zeros((len(model.taps) + 1,) * 2, complex)
    for first in range(start, stop, 8192):
        last = min(first + 8192, stop)
        y = rx[first:last].astype(complex) / model.rx_rms - model.dc
        gram += gram_of([*model.regressors(tx, first, last), y], np.array([[0, len(y)]]))
    weights = solve(gram[:-1, :-1], gram[:-1, -1])
    return replace(model, weights=weights, gain=1.0, rotation_rad=0.0, fitted_samples=stop - start)


def _linear_guess(lead_in: LeadIn) -> np.ndarray:
    """A short linear fit that a carrier offset does not smear."""
    x = lead_in.evaluate(TX)
    rotation_rad = carrier_offset_rad(lead_in, x)
    y = lead_in.y * np.exp(-1j * rotation_rad * (np.arange(len(x)) - len(x) / 2))
    rows = [np.ones(len(x), complex), *(delayed(x, lag) for lag in lead_in.lags(-4, 5))]
    gram = gram_of([*rows, y], runs_of(lead_in.mask))
    return solve(gram[:-1, :-1], gram[:-1, -1], 1e-6)[1:] @ np.array(rows[1:])


def _require_enough(samples: int, settings: Settings) -> None:
    weights = 2 * ((settings.taps or 0) + (settings.imd_taps or 0))
    if samples < max(LEAST_SAMPLES, 3 * weights):
        fix = "Record for longer" + (", or use fewer taps." if weights else ".")
        raise InputError(
            f"too few samples: the lead-in holds {samples:,} in which TX is on the air, and a fit "
            f"needs {max(LEAST_SAMPLES, 3 * weights):,}. {fix}"
        )
