"""Candidates for the model in use, made from recent samples and tried on the newest.

Nothing here changes the canceller, so it can run on another thread.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sdrsic.core.acquire import Alignment, search
from sdrsic.core.control.path_change import GROSS, LEAST_WINDOW, PathChangeDetector, whole_blocks
from sdrsic.core.control.realignment import relocate
from sdrsic.core.control.residual_tests import follows_tx, is_new_to, is_starved
from sdrsic.core.filters.base import AdaptiveFilter, warm_up
from sdrsic.core.fitting.echoes import FAR_LAG
from sdrsic.core.fitting.lead_in import NARROW, USUAL_SAMPLES
from sdrsic.core.fitting.start import fit_model
from sdrsic.core.history import History
from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.model import Model
from sdrsic.core.samples import Until
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError
from sdrsic.system.blas import one_thread

SEARCH_SAMPLES = 1 << 16  # How far either way a delay is looked for, when samples were lost.
_NEAR_SAMPLES = 2048  # That search starts with so many, since a far one is slow.
_LONGEST_TRIAL, _LOOK_SAMPLES = 2048, 4096
LONGEST_WINDOW = USUAL_SAMPLES + _LONGEST_TRIAL

Kind = Literal["first", "moved", "changed", "refined", "extended"]
# The share of the present residual that each kind of candidate must stay under.
_MARGINS = {"moved": 0.25, "changed": 0.8, "refined": 0.97, "extended": 0.9}
# The model in use has just adapted to the trial's tone, so one that serves all tones gets slack.
_TONE_SLACK = 2
_UNUSUAL = 4  # Under so many times its usual level, a loud residual is a far end's, as before.
_QUIETER = 2  # A residual so many times under the fit's has shed noise that hid terms from it.
# A model that only moved leaves at most so many times its usual residual, plus this share of the
# interference for what its gain is off by.
_RESTORED, _RESTORED_SHARE = 8, 1e-5
# A look may be so many samples off the delay in use, or off a given one, and mean the same path.
_SAME_DELAY, _SAME_GIVEN_DELAY = 2, 16


@dataclass(frozen=True, eq=False)
class Outcome:
    """The winner's `rule`, ready to go on with, and its `model` of RX from sample `since` on.

    With no winner: whether TX is `heard`, and where it was `found` if too little of it was; whether
    a model was `fitted` in vain; and the `level` of the residual that nothing has beaten.
    """

    kind: Kind | None = None
    rule: AdaptiveFilter | None = None
    model: Model | None = None
    since: int = 0
    heard: bool = True
    found: Alignment | None = None
    fitted: bool = False
    level: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Challenge:
    """The stream up to RX sample `now`, with TX `lookahead_samples` further.

    `levels` are those of the residual's latest blocks. The candidates, cheapest first:

    - "moved": the `trusted` model, at another delay or gain.
    - "extended": a fit on all of this channel's samples, if TX is unlike what the model has seen.
    - "changed": a fit on the samples since the trouble began, if the residual follows TX.
    - "refined": the same, if the model is `unfinished`.
    """

    settings: Settings
    tx: History
    rx: History
    now: int
    lookahead_samples: int
    farthest_delay: int
    trusted: Model
    watch: PathChangeDetector
    levels: np.ndarray
    unfinished: bool

    @one_thread()
    def __call__(self) -> Outcome:
        new_tx = is_new_to(self.trusted, self._sent, self.levels, self.now)
        usual = max(GROSS * self.watch.power, _UNUSUAL * self.watch.usual)
        gross = self.watch.lost or self._bar > usual
        if gross and not new_tx:
            found = self._look(self._seen[-_LOOK_SAMPLES:])
            if found is None:
                return Outcome(heard=False)
            if outcome := self._moved(found):
                return outcome
        fits = list(self._fits(new_tx, gross))
        for kind, span in fits:
            with suppress(InputError):  # Silence, or too few samples: nothing to learn from.
                if outcome := self._fitted(kind, span):
                    return outcome
        return Outcome(fitted=bool(fits), level=float(self.levels.mean()))

    @cached_property
    def _window(self) -> range:
        onset = min(whole_blocks(self.watch.onset), self.now - LEAST_WINDOW)
        return range(max(onset, self.now - LONGEST_WINDOW), self.now)

    @property
    def _trial(self) -> range:
        """The newest samples, which no candidate sees before it is tried."""
        return self._window[-min(len(self._window) // 4 // BLOCK * BLOCK, _LONGEST_TRIAL) :]

    @property
    def _seen(self) -> range:
        return range(self._window.start, self._trial.start)

    @cached_property
    def _bar(self) -> float:
        """The level to beat: that of the model in use, or of doing nothing."""
        nothing = self.rx[self._trial.start : self.now].astype(complex).var()
        return float(min(self.levels[-len(self._trial) // BLOCK :].mean(), nothing))

    @property
    def _sent(self) -> Until:
        """The TX that is sure to have come, however the stream was cut into blocks."""
        return Until(self.tx, 0, self.now + self.lookahead_samples)

    def _fits(self, new_tx: bool, gross: bool) -> Iterator[tuple[Kind, range]]:
        trusted, watch = self.trusted, self.watch
        if new_tx:
            yield "extended", range(max(watch.epoch, self.rx.oldest), self._trial.start)
        expected = new_tx or self.unfinished or watch.finish_at
        kind: Kind = "refined" if expected else "changed"
        if watch.lost:
            yield kind, self._seen
        elif self.settings.policy.tracks:  # LMS converges by itself, while its taps serve.
            # Beside a tone, a far end and an echo correlate alike; only a trial can tell.
            unclear = gross and trusted.occupancy < NARROW
            quieter = _QUIETER * self._bar < trusted.residual_power * watch.power
            starved = self.unfinished and (quieter or is_starved(trusted))
            # A stream's short first lead-in cannot show far echoes. It has seen the near ones.
            beyond = FAR_LAG if self.unfinished and trusted.fitted_samples < USUAL_SAMPLES else 0
            if unclear or starved or follows_tx(trusted, self._sent, self.rx, self._window, beyond):
                yield kind, self._seen

    def _look(self, span: range) -> Alignment | None:
        near, swapped = self.trusted.at(span.start).delay_samples, self.trusted.swapped
        for reach in (_NEAR_SAMPLES, self.farthest_delay):
            delays = range(max(near - reach, -self.lookahead_samples), near + reach)
            if found := search(self._sent, self.rx, span, delays, near=near, conjugated=swapped):
                return found
        return None

    def _moved(self, found: Alignment) -> Outcome | None:
        span = self._seen[-2 * LEAST_WINDOW :]
        rx = self.rx[span.start : span.stop]
        delay = self.trusted.at(span.start).delay_samples
        moved = relocate(self.trusted, self._sent, rx, span.start, (delay, found.delay_samples))
        stayed = moved.delay_samples == delay
        converging = stayed and not (self.watch.lost or self.settings.policy.starts_from_fit)
        if converging:
            return None
        # It must do about as well as before, or the channel has changed too.
        restored = _RESTORED * self.watch.usual + _RESTORED_SHARE * self.watch.power
        return self._tried("moved", moved, span.start, restored)

    def _fitted(self, kind: Kind, span: range) -> Outcome | None:
        looked = span[-(SEARCH_SAMPLES if kind == "extended" else 2 * _LOOK_SAMPLES) :]
        found, known = self._look(looked), self.trusted.at(span.start)
        if found is None:
            return None
        # The same delay and offset serve, unless the look has found clearly different ones.
        same = _SAME_GIVEN_DELAY if self.settings.delay_samples else _SAME_DELAY
        near = abs(found.delay_samples - known.delay_samples) < same
        late = kind != "extended" and found.detected_from > looked.start + BLOCK
        found = replace(
            found,
            delay_samples=known.delay_samples if near else found.delay_samples,
            carrier_offset_cycles=found.carrier_offset_cycles or known.carrier_offset_cycles,
            detected_from=found.detected_from if late else span.start,
        )
        settings = replace(self.settings, lead_in_samples=len(span))
        model, used = fit_model(
            settings, self._sent, self.rx, found, span.stop,
            at=self._trial.start, lookahead_samples=self.lookahead_samples,
            known_ppm=known.clock_offset_ppm,
        )  # fmt: skip
        promised = model.residual_power * model.rx_rms**2
        if kind == "extended" and promised > _MARGINS["refined"] * self.levels.mean():
            return None
        return self._tried(kind, model, used.start)

    def _tried(self, kind: Kind, model: Model, since: int, most: float = np.inf) -> Outcome | None:
        if model.at(self.now).lookahead_samples > self.lookahead_samples:
            return None
        rule = self.settings.make_filter(model, self._trial.start)
        warm_up(rule, self.tx, self.rx, self.now)
        margin = _MARGINS[kind] * (
            _TONE_SLACK if kind == "extended" and model.occupancy < NARROW else 1
        )
        won = rule.levels(self._trial.start).mean() < min(margin * self._bar, most)
        return Outcome(kind, rule, rule.model, since) if won else None
