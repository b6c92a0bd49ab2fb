"""Setting the paper's cancellers up: their taps, pre-whitening and step."""

from dataclasses import replace

import numpy as np

from sdrsic.core.basis import TX
from sdrsic.core.fitting.calibrate import calibrate
from sdrsic.core.fitting.training import Training
from sdrsic.core.model import Model, imd_gains, paper_taps
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError
from sdrsic.system.blas import one_thread

PAPER_TAPS, PAPER_IMD_TAPS = 5, 4
DEFAULT_STEP = 0.05


def textbook_model(settings: Settings, first_lag: int, swapped: bool = False) -> Model:
    """Zero weights on M and N taps that start at a delay of `first_lag`."""
    linear, imd = _lengths(settings)
    taps = paper_taps(range(linear), range(imd))
    whitening = np.eye(len(taps), dtype=complex)
    if isinstance(settings.whitening, np.ndarray):
        if settings.whitening.shape != whitening.shape:
            raise InputError(f"whitening must be a {len(taps)} by {len(taps)} matrix.")
        whitening = settings.whitening.astype(complex)
    return Model(
        taps=taps,
        weights=np.zeros(len(taps), complex),
        whitening=whitening,
        delay_samples=first_lag,
        swapped=swapped,
        mu=settings.mu or 0.0,
    )


@one_thread()
def calibrate_textbook(training: Training, settings: Settings) -> Model:
    """Whatever `settings` leave open, from the lead-in: the first tap's delay, Phi and mu."""
    first_lag, span = settings.delay_samples, training.span
    if first_lag is None:
        taps, imd_taps = _lengths(settings)
        placed = calibrate(training, Settings(algorithm="alms", taps=max(taps, imd_taps)))
        first_lag = placed.delay_samples + min(t.lag for t in placed.taps if t.signal is TX)
    model = textbook_model(settings, first_lag, training.alignment.conjugated)

    rows = model.regressors(training.tx, span.start, span.stop)
    rows *= imd_gains(model, settings.imd_gain)[:, None]
    covariance = rows @ rows.conj().T / len(span)
    if settings.whitening is True:
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, 1e-12 * values.max())
        model = replace(model, whitening=(vectors / np.sqrt(values)).conj().T)
    values = np.linalg.eigvalsh(model.whitening @ covariance @ model.whitening.conj().T)
    # For ALMS on white input, this is the paper's bound 1 / ((M + 1) s).
    bound = 2 / (values.sum() + 2 * values.max())
    return replace(model, mu=settings.mu or float((settings.step or DEFAULT_STEP) * bound))


def _lengths(settings: Settings) -> tuple[int, int]:
    imd_taps = PAPER_IMD_TAPS if settings.imd_taps is None else settings.imd_taps
    return settings.taps or PAPER_TAPS, imd_taps if settings.algorithm == "anlms" else 0
