"""Fits a twin to a measured capture."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrsic.dsp.samples import mean_power
from sdrsic.errors import InputError
from sdrsic.model.fitted import Echo
from sdrsic.model.regression import REACH, fit_terms
from sdrsic.model.response import Response, Term
from sdrsic.model.settings import WLAN_RATE_HZ, TwinSettings
from sdrsic.recording.capture import Recording
from sdrsic.units import from_db, to_db

_MOST_SAMPLES = 1 << 17
_LEAST_FIT_SAMPLES = 2048
_LEAST_CHECK_SAMPLES = 128
_SPECTRUM_BINS = 128
_DRIFT_BLOCKS = 64
_POOR_FIT_DB = 20.0


@dataclass(frozen=True)
class TwinFit:
    """`prediction_db` is the variance of RX over the error, on samples that the fit never saw."""

    settings: TwinSettings
    prediction_db: float
    delay_samples: int
    fitted_samples: int
    checked_samples: int
    warnings: list[str]


def fit_twin(recording: Recording, *, fraction: float = 0.8) -> TwinFit:
    """Fit on the first `fraction` of the stretch where TX is on the air, and check on the rest.

    Of a long recording, the first 131,072 samples of that stretch are used.
    """
    from sdrsic.core.acquire import find_delay

    recording.require_one_channel("fit-twin")
    if not 0 < fraction < 1:
        raise InputError(f"--fraction is {fraction:g}; it must lie between 0 and 1.")
    tx, rx = (np.asarray(s[: 4 * _MOST_SAMPLES], complex) for s in (recording.tx, recording.rx))
    if not (np.isfinite(tx).all() and np.isfinite(rx).all()):
        raise InputError("the capture holds NaN or infinity; cut those samples out or record anew.")
    alignment = find_delay(tx, rx, min(max(int(fraction * len(rx)), _LEAST_FIT_SAMPLES), len(rx)))
    delay = alignment.delay_samples
    x, y = _overlap(tx, rx, delay)
    split = int(fraction * len(y))
    if split < _LEAST_FIT_SAMPLES or len(y) - split < _LEAST_CHECK_SAMPLES:
        raise InputError(
            f"TX and RX overlap for {len(y)} samples, but the fit needs {_LEAST_FIT_SAMPLES} and "
            f"the check {_LEAST_CHECK_SAMPLES}. Record more, or change --fraction."
        )

    # A radio's levels mean something. Other tools' units are brought to the twin's usual level.
    tx_scale = rx_scale = 1.0
    if recording.meta.get("full_scale") != 1.0:
        level = from_db(TwinSettings.input_power_db)
        tx_scale, rx_scale = ((level / mean_power(s[:split])) ** 0.5 for s in (x, y))
    x, y = tx_scale * x, rx_scale * y

    seen = x[: split + 2 * REACH]
    peak = float(np.abs(seen).max())
    taps, dc = fit_terms((seen.conj() if alignment.conjugated else seen) / peak, y[:split])
    reach = max(len(each) for each in taps.values()) // 2
    terms = tuple(
        Term(name=name, first_lag=reach - len(t) // 2, real=_plain(t.real), imag=_plain(t.imag))
        for name, t in taps.items()
    )
    echo = Echo(terms, peak, alignment.conjugated)(x)[REACH + reach :][: len(y)]
    error = y - dc - echo
    drift, cycles, noise = _split_drift(echo[:split], error[:split])

    rate_hz = recording.sample_rate_hz or WLAN_RATE_HZ
    settings = TwinSettings(
        model="fitted",
        waveform="fitted",
        sample_rate_hz=rate_hz,
        input_power_db=min(to_db(mean_power(seen)), 0.0),
        delay_samples=max(delay - reach, 0),
        drift_dbc=min(round(to_db(drift), 1), 0.0) if drift else None,
        drift_hz=cycles * rate_hz if drift else TwinSettings.drift_hz,
        response=Response(
            tx_scale=tx_scale,
            rx_scale=rx_scale,
            shift_samples=max(reach - delay, 0),
            conjugated=bool(alignment.conjugated),
            input_peak=peak,
            dc=(dc.real, dc.imag),
            noise_power=max(mean_power(noise), 1e-30),
            tx_spectrum_db=_spectrum_db(seen),
            noise_spectrum_db=_spectrum_db(noise),
            terms=terms,
        ),
    )
    prediction_db = to_db(float(np.var(y[split:])) / max(mean_power(error[split:]), 1e-30))
    fit_db = to_db(float(np.var(y[:split])) / max(mean_power(error[:split]), 1e-30))
    warnings = _warnings(recording, fit_db, prediction_db)
    return TwinFit(settings, prediction_db, int(delay), split, len(y) - split, warnings)


def _overlap(tx: np.ndarray, rx: np.ndarray, delay: int) -> tuple[np.ndarray, np.ndarray]:
    """The stretch of RX where TX is on the air, and that TX, `REACH` longer at each end."""
    on_air = np.flatnonzero(np.abs(tx) > 0.1 * mean_power(tx) ** 0.5)
    first = max(0, on_air[0] + delay + REACH)
    count = max(0, min(len(rx) - first, on_air[-1] + 1 + delay - REACH - first, _MOST_SAMPLES))
    return tx[first - delay - REACH :][: count + 2 * REACH], rx[first:][:count]


def _split_drift(echo: np.ndarray, error: np.ndarray) -> tuple[float, float, np.ndarray]:
    """A common gain's drift (power, and Doppler in cycles a sample), and the error without it.

    Clarke's 2 power (1 - J0(2 pi Doppler lag)), plus a constant for noise, is fitted to the mean
    square change of the gain.
    """
    from scipy.special import j0

    block = len(echo) // _DRIFT_BLOCKS
    echoes, errors = (s[: block * _DRIFT_BLOCKS].reshape(-1, block) for s in (echo, error))
    energies = np.sum(np.abs(echoes) ** 2, axis=-1)
    gains = np.sum(echoes.conj() * errors, axis=-1) / np.maximum(energies, 0.25 * energies.mean())
    lags = np.arange(1, _DRIFT_BLOCKS // 2)
    changes = np.array([mean_power(gains[lag:] - gains[:-lag]) for lag in lags])

    fits = []
    for doppler in np.geomspace(0.25, _DRIFT_BLOCKS / 8, 24) / _DRIFT_BLOCKS:
        curve = 2 * (1 - j0(2 * np.pi * doppler * lags))
        power, jitter = np.polyfit(curve, changes, 1)
        fits.append((mean_power(changes - power * curve - jitter), power, doppler))
    _, power, doppler = min(fits)
    if changes[-8:].mean() < 2 * changes[0] or power <= 0:
        return 0.0, 0.0, error
    centres = block * (np.arange(_DRIFT_BLOCKS) + 0.5)
    steady = error - echo * np.interp(np.arange(len(echo)), centres, gains)
    return float(power), float(doppler / block), steady


def _spectrum_db(signal: np.ndarray) -> tuple[float, ...]:
    segments = sliding_window_view(signal, _SPECTRUM_BINS)[:: _SPECTRUM_BINS // 2]
    power = np.mean(np.abs(np.fft.fft(segments * np.hanning(_SPECTRUM_BINS))) ** 2, axis=0) + 1e-300
    levels_db = 10 * np.log10(np.maximum(np.fft.fftshift(power) / power.max(), 1e-12))
    return _plain(levels_db.round(1))


def _warnings(recording: Recording, fit_db: float, prediction_db: float) -> list[str]:
    found = []
    if recording.sample_rate_hz is None:
        found.append("the capture states no sample rate, so the twin assumes 20 MS/s.")
    if prediction_db < fit_db - 3:
        found.append(
            f"the twin fits the first part to {fit_db:.1f} dB but predicts the rest to only "
            f"{prediction_db:.1f} dB: the channel changes during the capture. Try a steadier one."
        )
    elif prediction_db < _POOR_FIT_DB:
        found.append(
            "the twin explains little of RX and treats the rest as noise. `sdrsic cancel` on the "
            "capture says what limits it."
        )
    return found


def _plain(values: np.ndarray) -> tuple[float, ...]:
    return tuple(values.tolist())
