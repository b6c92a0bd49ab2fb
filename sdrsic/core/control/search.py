"""The search for a better model. A stream's first search has no incumbent to beat.

Shadow (background) models are fitted to recent samples, and one takes over only if it leaves less
of the newest, which it has not seen: the two-path echo canceller of Ochiai, Araseki and Ogihara
(IEEE Trans. Commun. 25(6), 1977). Ours are batch fits, made on demand, where theirs adapts all the
time. Nothing here changes the canceller, so it can run on another thread.
"""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sdrsic.core.acquire import LONGEST_SEARCH, Alignment, search
from sdrsic.core.control.path_change import PathChangeDetector, whole_blocks
from sdrsic.core.control.realignment import realigned
from sdrsic.core.control.residual_tests import follows_tx, is_new_to, is_starved
from sdrsic.core.filters.base import AdaptiveFilter, warm_up
from sdrsic.core.fitting.lead_in import Unfittable
from sdrsic.core.fitting.start import fit_model
from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.samples import Until
from sdrsic.system.blas import one_thread
from sdrsic.units import to_db

_T, _LEAST_WINDOW = TUNING.control.search, TUNING.control.schedule.least_window_samples
_LEAD_IN_SAMPLES = TUNING.fitting.lead_in.usual_samples
LONGEST_WINDOW = _LEAD_IN_SAMPLES + _T.trial_samples
_log = logging.getLogger("sdrsic")

Kind = Literal["first", "moved", "changed", "refined", "extended"]


@dataclass(frozen=True, eq=False)
class Winner:
    """A `filter` that is ready to go on, and its `model` of RX from sample `since` on."""

    kind: Kind
    filter: AdaptiveFilter
    model: Model
    since: int


@dataclass(frozen=True)
class NoWinner:
    """Whether TX was `detected`, and where it was `found` if too little of it has come; whether a
    model was `fitted` in vain; and the `level` of the residual that nothing has beaten."""

    detected: bool = True
    found: Alignment | None = None
    fitted: bool = False
    level: float | None = None


@dataclass(frozen=True, eq=False)
class Incumbent:
    """The `model` from before any trouble, and the `levels` of the residual's latest blocks."""

    model: Model
    detector: PathChangeDetector
    levels: np.ndarray
    bypassed: bool
    refinable: bool
    farthest_delay: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Search:
    """The stream up to RX sample `now`, with TX `lookahead_samples` further.

    With no incumbent, TX may have been detected already, at `known_delay`; and unless it `fits`,
    the search only reports what it detects. Otherwise the shadow models are, cheapest first:

    - "moved": the incumbent, at another delay or gain.
    - "extended": a fit on all of this path's samples, if TX is unlike what the model has seen.
    - "changed": a fit on the samples since the trouble began, if the residual follows TX.
    - "refined": the same, if more samples or quieter ones have come.
    """

    settings: Settings
    tx: History
    rx: History
    now: int
    lookahead_samples: int = 0
    incumbent: Incumbent | None = None
    known_delay: int | None = None
    fits: bool = True

    @one_thread()
    def __call__(self) -> Winner | NoWinner:
        return self._better(self.incumbent) if self.incumbent else self._first()

    @property
    def _sent(self) -> Until:
        """The TX that is sure to have come, however the stream was cut into blocks."""
        return Until(self.tx, 0, self.now + self.lookahead_samples)

    def _first(self) -> Winner | NoWinner:
        settings, now = self.settings, self.now
        lead_in = range(now)[-settings.stream_lead_in_samples :]
        span = lead_in[-_T.first_detection_samples :]
        known = settings.delay_samples if self.known_delay is None else self.known_delay
        ranges = [
            range(_T.earliest_delay_samples, min(most, now))
            for most in (_T.usual_delay_samples, LONGEST_SEARCH)
        ]
        if known is not None:
            ranges = [range(known - _T.given_slack_samples, known + _T.given_slack_samples + 1)]
        if not (found := self._detect(span, ranges, known or 0, None)):
            return NoWinner(detected=False)
        start = found.detected_from if found.detected_from > span.start else lead_in.start
        delay = found.delay_samples if settings.delay_samples is None else settings.delay_samples
        found = replace(found, delay_samples=delay, detected_from=start)
        ready = self.fits and delay >= 0 and start <= lead_in.start + len(lead_in) // 4
        if not (ready and (fit := self._fit(settings, found, now, at=now))):
            return NoWinner(found=found, fitted=ready and start == lead_in.start)
        # A first run may have to compile the kernel, which the caller's thread should be spared.
        adaptive = settings.make_filter(settings.starting_point(fit[0]), now - BLOCK)
        adaptive.allow(learn=False, guard=False)
        warm_up(adaptive, self.tx, self.rx, now)
        adaptive.start(settings.starting_point(fit[0]), now)
        return Winner("first", adaptive, fit[0], start)

    def _better(self, old: Incumbent) -> Winner | NoWinner:
        new_tx, detector = is_new_to(old.model, self._sent, old.levels, self.now), old.detector
        gross = TUNING.control.path_change.gross_share * detector.power
        lost = old.bypassed or self._bar > max(gross, _T.unusual_ratio * detector.usual)
        if lost and not new_tx:
            if not (found := self._detect_again(old, self._seen[-_T.detection_samples :])):
                return NoWinner(detected=False)
            if winner := self._moved(old, found):
                return winner
        spans = list(self._spans_to_fit(old, new_tx, lost))
        for kind, span in spans:
            if winner := self._refitted(old, kind, span):
                return winner
        return NoWinner(fitted=bool(spans), level=float(old.levels.mean()))

    @cached_property
    def _window(self) -> range:
        assert self.incumbent is not None
        onset = min(whole_blocks(self.incumbent.detector.onset), self.now - _LEAST_WINDOW)
        return range(max(onset, self.now - LONGEST_WINDOW), self.now)

    @property
    def _trial(self) -> range:
        """The newest samples, which no shadow model sees before it is tried."""
        return self._window[-min(len(self._window) // 4 // BLOCK * BLOCK, _T.trial_samples) :]

    @property
    def _seen(self) -> range:
        return range(self._window.start, self._trial.start)

    @cached_property
    def _bar(self) -> float:
        """The level to beat: that of the incumbent, or of doing nothing."""
        assert self.incumbent is not None
        nothing = self.rx[self._trial.start : self.now].astype(complex).var()
        return float(min(self.incumbent.levels[-len(self._trial) // BLOCK :].mean(), nothing))

    def _spans_to_fit(
        self, old: Incumbent, new_tx: bool, lost: bool
    ) -> Iterator[tuple[Kind, range]]:
        model, detector = old.model, old.detector
        if new_tx:
            yield "extended", range(max(detector.epoch, self.rx.oldest), self._trial.start)
        kind: Kind = "refined" if new_tx or old.refinable or detector.refine_at else "changed"
        if old.bypassed:
            yield kind, self._seen
        elif self.settings.policy.tracks:  # LMS converges by itself, while its taps serve.
            # Beside a tone, a far end and an echo correlate alike; only a trial can tell.
            unclear = lost and model.tonal
            quieter = _T.quieter_ratio * self._bar < model.residual_power * detector.power
            starved = old.refinable and (quieter or is_starved(model))
            # A stream's short first lead-in cannot show far echoes. It has seen the near ones.
            short = old.refinable and model.fitted_samples < _LEAD_IN_SAMPLES
            beyond = TUNING.fitting.echoes.far_lag_samples * short
            if unclear or starved or follows_tx(model, self._sent, self.rx, self._window, beyond):
                yield kind, self._seen

    def _detect(
        self, span: range, ranges: Iterable[range], near: int, conjugated: bool | None
    ) -> Alignment | None:
        """TX in `rx[span]`, in the first of these ranges of delay that holds it."""
        for delays in dict.fromkeys(ranges):
            if self.tx[span.start - delays.stop + 1 : span.stop + self.lookahead_samples].any():
                found = search(self._sent, self.rx, span, delays, near=near, conjugated=conjugated)
                if found:
                    return found
        return None

    def _detect_again(self, old: Incumbent, span: range) -> Alignment | None:
        near, least = old.model.at(span.start).delay_samples, -self.lookahead_samples
        widths = _T.near_delay_samples, old.farthest_delay
        ranges = (range(max(near - width, least), near + width) for width in widths)
        return self._detect(span, ranges, near, old.model.swapped)

    def _fit(
        self, settings: Settings, found: Alignment, stop: int, at: int, known_ppm: float = 0.0
    ) -> tuple[Model, range] | None:
        try:
            return fit_model(
                settings, self._sent, self.rx, found, stop,
                at=at, lookahead_samples=self.lookahead_samples, known_ppm=known_ppm,
            )  # fmt: skip
        except (Unfittable, ArithmeticError, np.linalg.LinAlgError) as error:
            _log.debug("sample %d: the fit failed: %s", self.now, error)
            return None

    def _moved(self, old: Incumbent, found: Alignment) -> Winner | None:
        span = self._seen[-2 * _LEAST_WINDOW :]
        rx, delay = self.rx[span.start : span.stop], old.model.at(span.start).delay_samples
        moved = realigned(old.model, self._sent, rx, span.start, (delay, found.delay_samples))
        converging = not (old.bypassed or self.settings.policy.starts_from_fit)
        if converging and moved.delay_samples == delay:
            return None
        # It must do about as well as before, or the path has changed too.
        restored = _T.restored_ratio * old.detector.usual + _T.restored_share * old.detector.power
        return self._tried("moved", moved, span.start, min(_T.moved_share * self._bar, restored))

    def _refitted(self, old: Incumbent, kind: Kind, span: range) -> Winner | None:
        extends = kind == "extended"
        searched = span[-(_T.far_delay_samples if extends else 2 * _T.detection_samples) :]
        found, known = self._detect_again(old, searched), old.model.at(span.start)
        if found is None:
            return None
        # The same delay and offset serve, unless the search has found clearly different ones.
        given = self.settings.delay_samples is not None
        same = _T.same_given_delay_samples if given else _T.same_delay_samples
        near = abs(found.delay_samples - known.delay_samples) < same
        late = not extends and found.detected_from > searched.start + BLOCK
        found = replace(
            found,
            delay_samples=known.delay_samples if near else found.delay_samples,
            carrier_offset_cycles=found.carrier_offset_cycles or known.carrier_offset_cycles,
            detected_from=found.detected_from if late else span.start,
        )
        settings = replace(self.settings, lead_in_samples=len(span))
        fit = self._fit(settings, found, span.stop, self._trial.start, known.clock_offset_ppm)
        if fit is None:
            return None
        model, used = fit
        share = _T.changed_share if kind == "changed" else _T.refined_share
        if extends:
            if model.residual_power * model.rx_rms**2 > share * old.levels.mean():
                return None
            share = _T.extended_share * (_T.tone_slack_ratio if model.tonal else 1)
        return self._tried(kind, model, used.start, share * self._bar)

    def _tried(self, kind: Kind, model: Model, since: int, most: float) -> Winner | None:
        if model.at(self.now).lookahead_samples > self.lookahead_samples:
            return None
        adaptive = self.settings.make_filter(model, self._trial.start)
        warm_up(adaptive, self.tx, self.rx, self.now)
        level = float(adaptive.levels(self._trial.start).mean())
        _log.debug(
            "sample %d: a %s model leaves %.1f dB and needs %.1f, so it is %s",
            self.now, kind, to_db(level), to_db(most), "kept" if level < most else "dropped",
        )  # fmt: skip
        return Winner(kind, adaptive, adaptive.model, since) if level < most else None
