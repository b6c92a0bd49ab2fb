"""What a fit is given, and how that becomes a lead-in: aligned, scaled and masked."""

from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.acquire import LEAST_SAMPLES, Alignment, reference_delays
from sdrsic.core.acquire.waveform import is_tonal, occupancy
from sdrsic.core.basis import TX, Reference
from sdrsic.core.fitting.coarse import CoarseFit
from sdrsic.core.fitting.lead_in import MARGIN, LeadIn, Unfittable
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.samples import Source, excerpt, mean_power, require_finite

_T = TUNING.fitting.lead_in
_NOTHING = np.zeros(0, complex)


@dataclass(frozen=True, eq=False)
class Training:
    """`rx[span]` is to be fitted, where `usable` is true.

    No tap may read TX later than `least_lag` samples before the delayed sample.
    """

    tx: tuple[Source, ...]
    rx: Source
    span: range
    usable: np.ndarray
    alignment: Alignment
    least_lag: int


def first_fit(training: Training, settings: Settings) -> CoarseFit:
    tx, span, alignment = training.tx, training.span, training.alignment
    rx, first = training.rx[span.start : span.stop], span.start - alignment.delay_samples
    require_finite("RX", rx, span.start)
    _require_enough(int(training.usable[max(-first, 0) :].sum()), settings)
    references, levels = _references(training)
    for name, level in (("TX", levels[alignment.reference]), ("RX", rx[training.usable].any())):
        if not level:
            raise Unfittable(f"{name} is silent where the model is to be fitted; cut that off.")
    offset = np.mean(rx[training.usable], dtype=complex)
    rx_rms = max(mean_power(rx[training.usable] - offset) ** 0.5, 1e-5 * abs(offset))
    front_end = Model(
        taps=(), weights=_NOTHING, whitening=_NOTHING, at_sample=span.start,
        references=references, primary_row=alignment.reference,
        delay_samples=alignment.delay_samples, swapped=alignment.conjugated,
        tx_rms=levels[alignment.reference], rx_rms=rx_rms, dc=complex(offset / rx_rms),
        cfo_rad=2 * np.pi * alignment.carrier_offset_cycles,
    )  # fmt: skip
    evaluate = front_end.evaluator(tx, span.start - MARGIN, span.stop + MARGIN)
    x = evaluate(front_end.primary)[MARGIN:-MARGIN]
    filled = occupancy(x)
    tonal = filled < _T.tonal_occupancy and is_tonal(x)
    y, mask = (
        np.pad(training.usable * (rx - offset) / rx_rms, MARGIN),
        np.pad(training.usable, MARGIN),
    )
    # Before its first sample TX is unknown, not silent: a recording may begin mid-stream.
    latest = max(each.lag_samples for each in references)
    mask[: MARGIN + max(min(128, len(rx) // 32) + min(latest, len(rx) // 2) - first, 0)] = False
    on_air = tuple(each for each in references if levels[each.row])
    lead_in = LeadIn(evaluate, y, mask, training.least_lag, filled, tonal, on_air)
    front_end = replace(front_end, occupancy=filled, tonal=tonal)
    return CoarseFit.of(front_end, tx, span.start - MARGIN, lead_in.of(front_end.primary))


def _references(training: Training) -> tuple[tuple[Reference, ...], list[float]]:
    """One for each row of TX, and its rms. One that is not detected gets the primary's delay."""
    tx, span, found = training.tx, training.span, training.alignment
    delay, apart = found.delay_samples, TUNING.acquisition.references.apart_samples
    allowed = range(delay + max(training.least_lag, -apart), delay + apart)
    delays: list[int | None] = [None] * len(tx)
    for part in (span, span[-_T.late_reference_samples :]):  # One may have started meanwhile.
        if None in delays:
            here = reference_delays(tx, training.rx, part, found, allowed)
            delays = [new if old is None else old for old, new in zip(delays, here, strict=True)]
    lags, levels = [0 if each is None else each - delay for each in delays], []
    for row, lag in zip(tx, lags, strict=True):
        start = span.start - delay - lag - MARGIN
        sent = excerpt(row, start, start + len(span) + 2 * MARGIN).astype(complex)
        require_finite("TX", sent, start)
        levels.append(mean_power(sent[MARGIN:-MARGIN]) ** 0.5)
    if len(tx) == 1:
        return (TX,), levels
    # Rows of about one level get one gain, so that a DAC's rails lie alike in them.
    ratios = [levels[found.reference] / level if level else 1 for level in levels]
    gains = [float(4 ** np.round(np.log(ratio or 1) / np.log(4))) for ratio in ratios]
    return tuple(Reference(f"x{k + 1}", k, lags[k], gains[k]) for k in range(len(tx))), levels


def _require_enough(samples: int, settings: Settings) -> None:
    if samples < (least := max(LEAST_SAMPLES, 3 * settings.least_weights)):
        fix = "Record for longer" + (", or use fewer taps." if settings.least_weights else ".")
        raise Unfittable(
            f"too few samples: the lead-in holds {samples:,} in which TX is on the air, and a fit "
            f"needs {least:,}. {fix}"
        )
