"""From a stretch of TX and RX, and an alignment, to a model that is ready to run."""

import logging
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from sdrsic.core.acquire import LEAST_SAMPLES, Alignment
from sdrsic.core.acquire.waveform import is_tonal, occupancy
from sdrsic.core.basis import ONE, TX, Custom, Evaluator, LongFir, taps_of
from sdrsic.core.fitting.auto import choose_auto
from sdrsic.core.fitting.coarse import CoarseFit, while_still
from sdrsic.core.fitting.drift import Drift
from sdrsic.core.fitting.echoes import Chosen, has_echoes, with_echoes
from sdrsic.core.fitting.hypotheses import OF_ANY_MODEL, OF_SATURATION, with_best_of
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn, Unfittable
from sdrsic.core.fitting.offsets import at_clock_offset
from sdrsic.core.fitting.selection import Selection
from sdrsic.core.fitting.spans import choose_spans
from sdrsic.core.model import DC, Model
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.least_squares import RIDGE, fit, gram_of, loaded, solve
from sdrsic.dsp.samples import Source, excerpt, mean_power, require_finite
from sdrsic.system.blas import one_thread
from sdrsic.units import to_db

_T = TUNING.fitting.lead_in
_log = logging.getLogger("sdrsic")
_NOTHING = np.zeros(0, complex)


@one_thread()
def calibrate(
    tx: Source, rx: np.ndarray, start: int, alignment: Alignment, settings: Settings,
    least_lag: int, at: int = 0, known_ppm: float = 0.0,
) -> Model:  # fmt: skip
    """Fit `rx`, whose first sample has index `start`, for a stream that runs from sample `at`.

    No tap reads TX later than `least_lag` samples before the delayed sample.
    """
    coarse, echoes = _with_impairments(
        _first_coarse_fit(tx, rx, start, alignment, settings, least_lag), settings, at, known_ppm
    )
    selection, lead_in, drift = _chosen(coarse, settings, echoes)
    order = np.arange(len(selection.taps))
    if settings.basis_name == "auto":  # Linear taps first: they form a group with its own step.
        order = np.argsort([tap.signal not in (ONE, TX) for tap in selection.taps], kind="stable")
    residual_power = selection.error(order) / lead_in.samples
    ridge = max(RIDGE, residual_power / lead_in.samples / _T.weight_variance)
    covariance = selection.gram[np.ix_(order, order)] / lead_in.samples

    _log.debug(
        "%d taps fitted on %d samples leave %.1f dB of RX",
        len(order), lead_in.samples, to_db(residual_power),
    )  # fmt: skip
    known = np.flatnonzero(drift.known)
    nearest = int(known[np.abs(known + coarse.first - at).argmin()])
    front_end = coarse.front_end.at(coarse.first + nearest)
    return replace(
        front_end,
        taps=tuple(selection.taps[index] for index in order),
        weights=fit(selection.gram, order, ridge),
        whitening=np.linalg.inv(
            np.linalg.cholesky(loaded(covariance, max(ridge, _T.whitening_ridge)))
        ),
        gain=complex(drift.gain[nearest]),
        image=complex(drift.image),
        dc=front_end.dc + complex(drift.dc[nearest]),
        cfo_rad=drift.cfo_rad,
        # A fit flatters itself by its share of the samples, and will err by as much again.
        residual_power=residual_power * (1 + 2 * _unknowns(selection) / lead_in.samples),
        fitted_samples=lead_in.samples,
    ).at(at)


def _unknowns(selection: Selection) -> int:
    tails = (tap.signal for tap in selection.taps if isinstance(tap.signal, LongFir))
    return len(selection.taps) + sum(len(tail.coefficients) for tail in tails)


def _first_coarse_fit(
    tx: Source, rx: np.ndarray, start: int, alignment: Alignment, settings: Settings, least_lag: int
) -> CoarseFit:
    first = start - alignment.delay_samples
    sent = excerpt(tx, first - MARGIN, first + len(rx) + MARGIN).astype(complex)
    require_finite("TX", sent, first - MARGIN)
    require_finite("RX", rx, start)
    _require_enough(len(rx[max(-first, 0) :]), settings)
    for name, values in (("TX", sent[MARGIN:-MARGIN]), ("RX", rx)):
        if not values.any():
            raise Unfittable(
                f"{name} is silent where the model is to be fitted; cut that part off."
            )
    offset = np.mean(rx, dtype=complex)
    rx_rms = max(mean_power(rx - offset) ** 0.5, 1e-5 * abs(offset))
    front_end = Model(
        taps=(), weights=_NOTHING, whitening=_NOTHING, at_sample=start,
        delay_samples=alignment.delay_samples, swapped=alignment.conjugated,
        tx_rms=mean_power(sent[MARGIN:-MARGIN]) ** 0.5, rx_rms=rx_rms, dc=complex(offset / rx_rms),
        cfo_rad=2 * np.pi * alignment.carrier_offset_cycles,
    )  # fmt: skip
    x = front_end.sent(tx, start - MARGIN, start + len(rx) + MARGIN)
    filled = occupancy(x[MARGIN:-MARGIN])
    tonal = filled < _T.tonal_occupancy and is_tonal(x[MARGIN:-MARGIN])
    front_end = replace(front_end, occupancy=filled, tonal=tonal)
    y, mask = np.pad((rx - offset) / rx_rms, MARGIN), np.pad(np.ones(len(rx), bool), MARGIN)
    # Before its first sample TX is unknown, not silent: a recording may begin mid-stream.
    mask[: MARGIN + max(min(128, len(rx) // 32) - first, 0)] = False
    lead_in = LeadIn(Evaluator(x), y, mask, least_lag, filled, tonal)
    return CoarseFit.of(front_end, tx, start - MARGIN, lead_in)


def _with_impairments(
    coarse: CoarseFit, settings: Settings, at: int, known_ppm: float
) -> tuple[CoarseFit, bool]:
    """With the hypotheses that hold; and whether it has far echoes."""
    if known_ppm:  # A short lead-in cannot show it.
        coarse = at_clock_offset(coarse, known_ppm)
    coarse = with_best_of(OF_ANY_MODEL + OF_SATURATION * _is_free(settings), coarse)
    echoes = _is_free(settings) and has_echoes(coarse)
    return while_still(coarse, at) if settings.policy.tracks and not echoes else coarse, echoes


def _is_free(settings: Settings) -> bool:
    """Whether the model may have parts beyond the terms that the settings name."""
    return settings.basis_name == "auto" and not settings.policy.per_sample and not settings.taps


def _chosen(coarse: CoarseFit, settings: Settings, echoes: bool) -> Chosen:
    lead_in, drift = coarse.lead_in.within(coarse.drift.known), coarse.drift
    if settings.keep_doppler_hz and not coarse.front_end.resampler_half_taps:
        drift = _only_offset(lead_in, drift)
    if settings.basis_name == "auto":
        # The other filters are not for real time. Saturation hides the peaks, and a clock offset
        # blurs the fit, so that terms seem worth far less than they are.
        front_end = coarse.front_end
        misleads = front_end.rails or front_end.limit or front_end.resampler_half_taps
        saves_time = settings.row.policy.tracks and not misleads
        choose = partial(choose_auto, settings=settings, drift=drift, saves_time=saves_time)
        if not _is_free(settings):
            return choose(lead_in)
        return with_echoes(coarse, lead_in, choose, settings.most_weights + 1, echoes)
    driftless = lead_in.with_rx(drift.removed_from(lead_in.y))
    if isinstance(settings.basis, str | None):
        selection = choose_spans(driftless, settings.basis_name, settings.taps, settings.imd_taps)
    else:
        terms = [taps_of(Custom(name, term), lags) for name, (term, lags) in settings.basis.items()]
        selection = Selection.of(driftless, [DC, *filter(driftless.allows, chain(*terms))])
    return selection, driftless, drift


def _only_offset(lead_in: LeadIn, drift: Drift) -> Drift:
    """A target's Doppler turns the sum of the echoes a little, which is no carrier offset."""
    turned = abs(drift.cfo_rad) * lead_in.samples > 1
    return Drift.rotating(lead_in, drift.cfo_rad * turned)


@one_thread()
def refit(model: Model, tx: Source, rx: Source, start: int, stop: int) -> Model:
    """One batch least-squares fit of `model`'s taps on `rx[start:stop]`, with no drift."""
    start = max(start, model.warmup_samples)  # TX before its start is unknown.
    turned = abs(model.cfo_rad) * (stop - start) > 0.5  # Less may be wander, and not go on.
    model = replace(model, gain=1.0, cfo_rad=model.cfo_rad * turned)
    gram = np.zeros((len(model.taps) + 1,) * 2, complex)
    for first in range(start, stop, 8192):
        last = min(first + 8192, stop)
        y = rx[first:last].astype(complex) / model.rx_rms
        unclipped = model.saturated(1.01 * y) == 1.01 * y
        y = (y - model.dc - model.image * (y - model.dc).conj()) / model.gains(first, last)
        rows = np.vstack([model.regressors(tx, first, last), y])[:, unclipped]
        gram += gram_of(rows, np.array([[0, rows.shape[1]]]))
    return replace(model, weights=solve(gram[:-1, :-1], gram[:-1, -1]), fitted_samples=stop - start)


def _require_enough(samples: int, settings: Settings) -> None:
    weights = 2 * ((settings.taps or 0) + (settings.imd_taps or 0))
    if samples < max(LEAST_SAMPLES, 3 * weights):
        fix = "Record for longer" + (", or use fewer taps." if weights else ".")
        raise Unfittable(
            f"too few samples: the lead-in holds {samples:,} in which TX is on the air, and a fit "
            f"needs {max(LEAST_SAMPLES, 3 * weights):,}. {fix}"
        )
