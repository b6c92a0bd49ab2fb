"""The loop from TX to RX as an engineer would measure it: an amplifier, and then filters.

    rx = h * (x g(|x|)) + image * conj(x) + dc

A canceller's weights only have to predict, and mean little where TX has no power. So this is a fit
of its own, the same for every algorithm.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.assess.spectrum import Band
from sdrsic.dsp.samples import mean_power
from sdrsic.report.amplifier import Amplifier, measure_amplifier
from sdrsic.report.breakdown import Breakdown
from sdrsic.report.in_band import InBand, PathResponse, UnmeasurableError

_LEAST_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Loop:
    """`responses` has "linear", and "image" and "nonlinear" where they stand out of the noise.

    `amplifier` is the reason, in words, where there is none to show.
    """

    lags: range
    responses: dict[str, PathResponse]
    amplifier: Amplifier | str

    @classmethod
    def of(cls, ending: Breakdown) -> Self:
        x = ending.tx
        if len(x) < _LEAST_SAMPLES:
            raise UnmeasurableError("The recording is too short to measure this.")
        if np.var(x) < 1e-6:
            raise UnmeasurableError("TX is silent at the end of the recording, or a bare carrier.")
        band = Band.of(x)
        if not band.filled:
            raise UnmeasurableError(
                "TX is a few tones or narrow bands where the recording ends, which cannot tell one "
                "path from another. Send a signal that fills one band, such as OFDM."
            )
        fit = InBand(ending, band)
        if mean_power(fit.error) > 10 * mean_power(fit.y - fit.error):
            raise UnmeasurableError("Too little of RX follows TX at the end of the recording.")
        amplifier: Amplifier | str
        try:
            amplifier, distortion = measure_amplifier(fit)
        except UnmeasurableError as reason:
            amplifier, distortion = str(reason), None
        return cls(ending.lags, fit.responses(distortion), amplifier)
