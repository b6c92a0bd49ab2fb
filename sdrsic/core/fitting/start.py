"""Which of the samples at hand become the lead-in, and the model that is fitted to them."""

from sdrsic.core.acquire import Alignment
from sdrsic.core.basis import FARTHEST_LAG
from sdrsic.core.fitting.calibrate import calibrate, refit
from sdrsic.core.fitting.lead_in import enough_of
from sdrsic.core.fitting.textbook import calibrate_textbook
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.dsp.samples import Source


def fit_model(
    settings: Settings, tx: Source, rx: Source, alignment: Alignment, stop: int,
    *, at: int, lookahead_samples: int | None = None, known_ppm: float = 0.0,
) -> tuple[Model, range]:  # fmt: skip
    """A model for a stream that runs from sample `at`, and the RX that it was fitted to.

    That starts where TX is first heard, and ends by `stop`. The model reads TX no further ahead of
    RX than `lookahead_samples`, if that is given, unless a second sample clock forces it to.
    """
    delay = alignment.delay_samples
    start = max(alignment.detected_from, delay, 0)
    heard = range(start, max(min(stop, delay + len(tx)), start))
    used = heard[
        : settings.lead_in_samples or enough_of(tx, range(start - delay, heard.stop - delay))
    ]
    least_lag = -FARTHEST_LAG if lookahead_samples is None else -delay - lookahead_samples
    received = rx[used.start : used.stop]
    if settings.textbook:
        return calibrate_textbook(tx, received, start, alignment, settings, least_lag), used
    model = calibrate(tx, received, start, alignment, settings, least_lag, at, known_ppm)
    if not settings.policy.learns:
        model = refit(model, tx, rx, start, used.stop)
    return model, used
