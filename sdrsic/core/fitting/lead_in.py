"""The stretch of a recording that a model is chosen on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdrsic.core.acquire.waveform import spectra_of
from sdrsic.core.basis import TX, Evaluator, Tap
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.samples import Source, excerpt
from sdrsic.errors import InputError

# Zeros or neighbouring TX on both sides, so that every tap can be read at every sample.
MARGIN = 320
_T = TUNING.fitting.lead_in
_GAP_SAMPLES = 64
_SPECTRUM_SAMPLES = 512  # For each row of `spectra_of`.


class Unfittable(InputError):
    """The lead-in is silent, or too short. In a stream, a later one may do."""


@dataclass(frozen=True, eq=False)
class LeadIn:
    """Aligned TX and RX of about unit power. Only the RX samples in `mask` count.

    No tap may depend on a lag of x below `least_lag`, which a live stream has not sent yet.
    The main path's taps lie within `widest` lags either way.
    """

    evaluate: Evaluator
    y: np.ndarray
    mask: np.ndarray
    least_lag: int
    occupancy: float = 0.4
    tonal: bool = False
    widest: int = 128

    @cached_property
    def samples(self) -> int:
        return int(self.mask.sum())

    @cached_property
    def held_out(self) -> np.ndarray:
        """Every fourth stretch, so that drift and bursts fall on both sides of the split.

        Gaps in TX do not count towards a stretch: they could otherwise be all that is held out.
        """
        energy = block_sums(np.abs(self.evaluate(TX)) ** 2, _GAP_SAMPLES)
        on_air = np.repeat(energy >= _T.on_air_share * energy.mean(), _GAP_SAMPLES)[
            : len(self.mask)
        ]
        counted = self.mask & on_air if (self.mask & on_air).sum() >= _T.folds else self.mask
        folds = _T.folds * max(self.samples // _T.usual_samples, 1)
        fold = (np.cumsum(counted) - 1) * folds // counted.sum()
        return self.mask & (fold % 4 == 2)

    @cached_property
    def training(self) -> np.ndarray:
        return self.mask & ~self.held_out

    def allows(self, tap: Tap) -> bool:
        return tap.lag + tap.signal.lag_span[0] >= self.least_lag

    def lags(self, first: int, last: int) -> range:
        """`first` to `last` inclusive, less those that are not allowed."""
        first = max(first, self.least_lag)
        return range(first, max(first, last) + 1)

    def with_rx(self, y: np.ndarray) -> "LeadIn":
        return replace(self, y=y)

    def within(self, mask: np.ndarray) -> "LeadIn":
        return replace(self, mask=self.mask & mask)


def enough_of(tx: Source, span: range) -> int:
    """How many samples of `tx[span]` show all that it holds: more if it sweeps or hops."""
    span, samples = span[: _T.most_samples], _T.usual_samples
    if len(span) >= samples + _SPECTRUM_SAMPLES:
        spectra = spectra_of(excerpt(tx, span.start, span.stop))
        floor = _T.faint_share * spectra.mean(axis=0).max() + 1e-300
        while (count := samples // _SPECTRUM_SAMPLES) < len(spectra):
            if (spectra[count:] / (spectra[:count].mean(axis=0) + floor)).mean(
                axis=1
            ).max() < _T.new_spectrum_ratio:
                break
            samples *= 2
    return min(samples, len(span))


def span_around_peak(count: int, least_lag: int) -> range:
    """`count` lags. Echoes come late, and early taps would read past the end of a recording."""
    first = max(-((count - 1) // 2), -24, least_lag)
    return range(first, first + count)


def block_sums(values: np.ndarray, size: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, len(values), size))
