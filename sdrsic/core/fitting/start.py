"""Starting a canceller: the delay, which stretch of RX is the lead-in, and the first model."""

from contextlib import suppress

import numpy as np

from sdrsic.core.acquire.delay import LONGEST_SEARCH, Alignment
from sdrsic.core.acquire.legacy import coherence, find_delay
from sdrsic.core.fitting.calibrate import calibrate, refit
from sdrsic.core.fitting.lead_in import MARGIN
from sdrsic.core.fitting.textbook import calibrate_textbook
from sdrsic.core.model import Model
from sdrsic.core.samples import Source, excerpt, require_finite
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError

LEAD_IN_SAMPLES = 24_576


def align(settings: Settings, tx: Source, rx: Source, rx_stop: int) -> Alignment:
    """The delay that the user gave, or else the one that `rx[:rx_stop]` shows."""
    delay = settings.delay_samples
    if delay is None:
        return find_delay(tx, rx, rx_stop)
    start = max(delay, 0)
    stop = min(rx_stop, delay + len(tx), start + LEAD_IN_SAMPLES)
    if stop <= start:
        raise InputError(
            f"at a delay of {delay:,} samples, TX misses the first {rx_stop:,} samples of RX. "
            "Correct the delay, or leave it out."
        )
    x, y = excerpt(tx, start - delay, stop - delay), rx[start:stop]
    require_finite("TX", x, start - delay)
    require_finite("RX", y, start)
    straight, swapped = coherence(x, y), coherence(x.conj(), y)
    flip = swapped > max(2 * straight, 0.2) and not settings.textbook
    return Alignment(delay, flip, swapped if flip else straight)


def find_lead_in(settings: Settings, tx: Source, rx: Source, latest: int) -> tuple[Alignment, int]:
    """The delay, and where the lead-in must end: at half of `rx`, unless TX arrives too late.

    It then ends where enough has been heard, but not past `latest`. RX before that has to pass
    unchanged, as in a live stream, since a residual may not depend on later samples.
    """
    half = min(len(rx) // 2, latest)
    try:
        found, stop = align(settings, tx, rx, half), half
    except InputError:
        late = _align_late(settings, tx, rx, half, latest)
        if late is None:
            raise
        found, stop = late
    start = max(found.delay_samples, 0)
    on_air = min(found.delay_samples + len(tx), len(rx)) - start
    if half - start < min(on_air // 4, 4096):
        stop = max(stop, min(start + min(on_air // 2, LEAD_IN_SAMPLES), latest))
    return found, stop


def _align_late(
    settings: Settings, tx: Source, rx: Source, half: int, latest: int
) -> tuple[Alignment, int] | None:
    """A clear match that begins near or after `half`, and how much of `rx` it took to find."""
    for eighths in (5, 6, 7):
        stop = min(len(rx) * eighths // 8, latest)
        if stop <= half or half >= LONGEST_SEARCH:
            break
        with suppress(InputError):
            found = align(settings, tx, rx, stop)
            if found.coherence > 0.3 and found.delay_samples > half - 4096:
                return found, stop
    return None


def fit_model(
    settings: Settings,
    tx: Source,
    rx: Source,
    rx_stop: int,
    alignment: Alignment,
    *,
    causal: bool = False,
) -> tuple[Model, range]:
    """A fit on the first stretch of `rx[:rx_stop]` with TX on the air, and that stretch."""
    delay = alignment.delay_samples
    if causal and delay < 0:
        raise InputError(
            f"RX runs {-delay:,} samples ahead of TX, which a live stream cannot. "
            "Call fit() first, or use sdrsic.cancel()."
        )
    stop = min(rx_stop, delay + len(tx))
    length = settings.lead_in_samples or LEAD_IN_SAMPLES
    start = max(delay, 0)
    start += _silence(tx, start - delay, max(stop - delay - length, start - delay), length)
    used = range(start, max(min(stop, start + length), start))
    received = rx[used.start : used.stop]
    least_lag = max(-delay, -MARGIN) if causal else -MARGIN
    if settings.textbook:
        return calibrate_textbook(tx, received, start, alignment, settings, least_lag), used
    model = calibrate(tx, received, start, alignment, settings, least_lag=least_lag)
    if settings.algorithm == "ls":
        model = refit(model, tx, rx, start, used.stop)
    return model, used


def _silence(tx: Source, start: int, latest: int, length: int) -> int:
    """How many nearly silent samples of TX to skip from `start`, going no further than `latest`."""
    latest = min(latest, start + (1 << 20))
    if latest <= start:
        return 0
    probes = range(start, latest + 1, max(length // 4, (latest - start) // 64))
    powers = np.array([tx[at : at + length // 4].astype(complex).var() for at in probes])
    return probes[int((powers >= 0.05 * powers.max()).argmax())] - start
