"""The first model of a stream: hearing TX in RX, and fitting once enough has been heard.

Nothing here changes the canceller, so it can run on another thread.
"""

from dataclasses import dataclass, replace

from sdrsic.core.acquire import LONGEST_SEARCH, Alignment, search
from sdrsic.core.control.search import Outcome
from sdrsic.core.filters.base import warm_up
from sdrsic.core.fitting.start import fit_model
from sdrsic.core.history import History
from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.samples import Until
from sdrsic.core.settings import Settings
from sdrsic.system.blas import one_thread

STREAM_LEAD_IN_SAMPLES = 1 << 13
_LONGEST_LOOK = 1 << 15
_NEAR_DELAY = 1 << 14
_SLACK = 32  # A delay that the user gives may lie this far from the strongest path.
_EARLIEST_DELAY = -4096  # RX ahead of TX cannot be cancelled in a stream, but is worth naming.


@dataclass(frozen=True, eq=False)
class Listening:
    """Both streams up to sample `now`. TX may already have been heard, at `heard_delay`.

    Unless it `fits`, it only reports what it hears.
    """

    settings: Settings
    tx: History
    rx: History
    now: int
    heard_delay: int | None
    fits: bool

    @one_thread()
    def __call__(self) -> Outcome:
        settings, now, sent = self.settings, self.now, Until(self.tx, 0, self.now)
        lead_in = range(now)[-(settings.lead_in_samples or STREAM_LEAD_IN_SAMPLES) :]
        span = lead_in[-_LONGEST_LOOK:]
        found = self._look(sent, span)
        if found is None:
            return Outcome(heard=False)
        start = found.detected_from if found.detected_from > span.start else lead_in.start
        delay = found.delay_samples if settings.delay_samples is None else settings.delay_samples
        found = replace(found, delay_samples=delay, detected_from=start)
        if not self.fits or delay < 0 or start > lead_in.start + len(lead_in) // 4:
            return Outcome(found=found)
        model, _ = fit_model(settings, sent, self.rx, found, now, at=now, lookahead_samples=0)
        # A first run may have to compile the kernel, which the caller's thread should be spared.
        rule = settings.make_filter(settings.starting_point(model), now - BLOCK)
        rule.allow(learn=False, guard=False)
        warm_up(rule, self.tx, self.rx, now)
        rule.start(settings.starting_point(model), now)
        return Outcome("first", rule, model, since=start)

    def _look(self, sent: Until, span: range) -> Alignment | None:
        """Short loops first: they are the usual ones, and that search is quick."""
        known = self.settings.delay_samples if self.heard_delay is None else self.heard_delay
        searches = [
            range(_EARLIEST_DELAY, min(most, self.now)) for most in (_NEAR_DELAY, LONGEST_SEARCH)
        ]
        if known is not None:
            searches = [range(known - _SLACK, known + _SLACK + 1)]
        for delays in dict.fromkeys(searches):
            on_air = self.tx[span.start - delays[-1] : span.stop].any()
            if on_air and (found := search(sent, self.rx, span, delays, near=known or 0)):
                return found
        return None
