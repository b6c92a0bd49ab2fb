"""The canceller's three states, and the decisions that move it between them.

    waiting --- TX is heard ---> fitting --- a model that predicts new samples ---> cancelling

Trackers follow a channel that moves. They cannot follow lost samples, or a channel that needs other
taps. So when the residual has risen, candidates `Challenge` the model on the
newest samples. Until there is a model, the supervisor is `Listening`.

All of this happens at fixed sample indices, so the outcome does not depend on the chunking. With
`background`, the slow part runs on another thread, and its outcome is taken up once it is ready.
"""

from concurrent.futures import Future
from dataclasses import dataclass, field, replace

from sdrsic.core.acquire import LONGEST_SEARCH
from sdrsic.core.basis import FARTHEST_LAG
from sdrsic.core.control.events import Event
from sdrsic.core.control.listening import STREAM_LEAD_IN_SAMPLES, Listening
from sdrsic.core.control.path_change import (
    LEAST_WINDOW,
    LONGEST_WAIT,
    BackOff,
    PathChangeDetector,
    whole_blocks,
)
from sdrsic.core.control.residual_tests import is_starved
from sdrsic.core.control.search import LONGEST_WINDOW, SEARCH_SAMPLES, Challenge, Outcome
from sdrsic.core.filters.base import AdaptiveFilter, warm_up
from sdrsic.core.fitting.lead_in import MOST_SAMPLES, NARROW, USUAL_SAMPLES
from sdrsic.core.history import History
from sdrsic.core.kernels.layout import ALARM_BLOCKS, BLOCK
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings
from sdrsic.system.threads import in_background

_POLL_SAMPLES = 2048  # Between two glances at a job in the background, or at RX while waiting.
_NEW_SAMPLES = 8192  # A model is new for so long, and twice as long if the last one did not last.
_LONGEST_PATIENCE = 1 << 22  # Between two attempts that come to nothing.
_LOUDER = 2  # RX that is this much louder than ever before is worth a look at once.
_MOST_EVENTS = 1000


@dataclass
class Memory:
    """What the supervisor remembers of a stream, besides its models."""

    next_check: int
    detected_from: int = 0  # RX passes before this sample.
    lead_samples: int = 0  # How far ahead of the model's needs TX is kept.
    heard: bool = False  # Whether TX was in RX when last looked for...
    heard_delay: int | None = None  # ...and, until there is a model, at what delay.
    tx_changes: bool = False  # Whether TX has yet been unlike what a model had seen.
    loudest_rx: float = 0.0
    new_samples: int = _NEW_SAMPLES
    patience: BackOff = field(default_factory=BackOff)
    watch: PathChangeDetector | None = (
        None  # None while there is no model to watch, or it is not learning.
    )


class Supervisor:
    """Call `check` when RX is at `memory.next_check`, and when the `rule` has an alarm.

    `trusted` is the model from before any trouble. `saved` says that it came from a file.
    """

    def __init__(self, settings: Settings, background: bool) -> None:
        self.settings, self.background = settings, background
        self.rule: AdaptiveFilter | None = None
        self.trusted: Model | None = None
        self.frozen = self.saved = False
        self._job: Future[Outcome] | None = None
        self._job_shift: int | None = None  # How far the delay has moved in restarts since then.
        self.restart()

    def restart(
        self, model: Model | None = None, detected_from: int = 0, fitted_until: int = 0
    ) -> None:
        """Begin a stream with `model`, or else with the one in use.

        A model cancels from its `at_sample` on. Only a newly fitted one has a `fitted_until`.
        """
        first_look = whole_blocks(self._lead_in_samples + max(self.settings.delay_samples or 0, 0))
        self.memory = Memory(first_look, detected_from)
        self.events: list[Event] = []
        self._carry_job_over(model, fitted_until)
        if model is None and self.rule is not None:
            model = replace(self.rule.model, at_sample=0)
        if model is None:
            return
        first = self.settings.starting_point(model) if fitted_until else model
        if fitted_until or self.rule is None:
            self.rule, self.saved = self.settings.make_filter(first, model.at_sample), False
        self.rule.start(first, model.at_sample, fitted_until * self.settings.policy.starts_from_fit)
        self.trusted, self.memory.heard = model, True
        self.memory.new_samples += fitted_until
        self._resume(self.rule, model)

    def _carry_job_over(self, model: Model | None, fitted_until: int) -> None:
        """A fit in the background goes on, or a radio with many gaps would never see one end."""
        moved = model.delay_samples - self.rule.model.delay_samples if model and self.rule else 0
        self._job_shift = (self._job_shift or 0) + moved
        if fitted_until:
            self._job = None

    def set_frozen(self, frozen: bool) -> None:
        if frozen != self.frozen:
            self.frozen, self._job, self.memory.watch = frozen, None, None
            if self.rule is not None:
                self._resume(self.rule, self.rule.model)

    @property
    def state(self) -> tuple[str, str]:
        """Its name, and the reason."""
        delay = self.memory.heard_delay
        if self.rule is not None and not self.rule.bypassed:
            reason = "the model is frozen" if self.frozen else "subtracting does no harm"
            return "cancelling", reason
        if not self.memory.heard:
            return "waiting", "TX is not heard in RX"
        if delay is None:
            return "fitting", "the model has stopped fitting, so RX passes"
        if delay < 0:
            return "waiting", f"RX runs {-delay:,} samples ahead of TX; delay RX, or call fit()"
        return "fitting", f"TX is heard {delay:,} samples late, and a first model is on its way"

    def check(self, tx: History, rx: History, now: int) -> None:
        rule, trusted, memory = self.rule, self.trusted, self.memory
        self.trim(tx, rx, now)
        if rule and trusted and memory.watch and rule.alarm_at is not None:
            self._alarmed(rule, trusted, memory.watch, rule.alarm_at)
        elif rule and trusted and memory.watch is None:
            self._resume(rule, trusted)
        elif self._job is not None:
            self._poll(self._job, tx, rx, now)
        elif rule and trusted and memory.watch:
            self._review(rule, trusted, memory.watch, tx, rx)
        else:
            self._listen(tx, rx, now)

    def trim(self, tx: History, rx: History, now: int) -> None:
        """Forget what no check from `now` on will need. A short history stays in the cache."""
        model, settings = self.trusted, self.settings
        short = model and model.occupancy >= NARROW and not self.memory.tx_changes
        oldest = now - max(LONGEST_WINDOW if short else MOST_SAMPLES, settings.lead_in_samples or 0)
        delay = model.delay_samples if model else settings.delay_samples or 0
        slipped = int(1e-6 * abs(model.clock_offset_ppm * (now - model.at_sample))) if model else 0
        # Nothing challenges a rule that goes sample by sample.
        rx.forget_before(now if model and settings.policy.per_sample else oldest)
        tx.forget_before(oldest - max(delay + slipped, 0) - self._farthest_delay - FARTHEST_LAG)

    @property
    def _lead_in_samples(self) -> int:
        return self.settings.lead_in_samples or STREAM_LEAD_IN_SAMPLES

    @property
    def _farthest_delay(self) -> int:
        cancelling = self.rule is not None and (self.memory.heard or self.memory.lead_samples)
        return SEARCH_SAMPLES if cancelling else LONGEST_SEARCH

    def _resume(self, rule: AdaptiveFilter, model: Model) -> None:
        """Let the rule learn, once its TX lies within the stream; and if it learns, watch it."""
        settings, memory, now = self.settings, self.memory, rule.position
        # Only the paper's rule learns from TX that was never sent. Nor may the guard judge a block
        # in which a late TX is first heard.
        warm_at = 0 if settings.textbook else max(model.at(0).warmup_samples, memory.detected_from)
        warm_at = warm_at if settings.policy.per_sample else whole_blocks(warm_at)
        early = now < memory.detected_from and memory.detected_from > model.warmup_samples
        learns = now >= warm_at and not self.frozen
        rule.allow(learn=learns, guard=not (self.frozen or settings.textbook or early))
        rule.watch(float("inf"))
        memory.next_check = whole_blocks(now) + LONGEST_WAIT
        if now < warm_at:
            memory.next_check = min(warm_at, memory.next_check)
        if learns and settings.policy.supervised:
            level = model.residual_power * model.rx_rms**2
            memory.watch = PathChangeDetector(
                power=model.rx_rms**2, fitted=level, usual=level, best=level,
                epoch=now, onset=now, last_check=now, new_until=now + memory.new_samples,
            )  # fmt: skip
            if is_starved(model) and not self.saved:
                memory.watch.finish_after(model.fitted_samples)
            memory.next_check = memory.watch.next_check

    def _listen(self, tx: History, rx: History, now: int) -> None:
        """Look for TX ever more rarely, but at once when RX grows louder."""
        memory, level = self.memory, float(rx[now - _POLL_SAMPLES : now].astype(complex).var())
        if level > _LOUDER * memory.loudest_rx:
            memory.patience = BackOff()
        memory.loudest_rx, memory.next_check = max(memory.loudest_rx, level), now + _POLL_SAMPLES
        if memory.heard or now >= memory.patience.next_try:
            # In the background, the state says that TX is heard before the slow fit begins.
            fits = memory.heard or not self.background
            self._submit(
                Listening(self.settings, tx, rx, now, memory.heard_delay, fits), tx, rx, now
            )

    def _alarmed(
        self, rule: AdaptiveFilter, trusted: Model, watch: PathChangeDetector, onset: int
    ) -> None:
        if not watch.lost and onset - watch.onset >= USUAL_SAMPLES // 2:
            # Loud blocks teach the weights nothing, so those are still good.
            self.trusted = replace(rule.model, image=trusted.image)
        watch.alarm(onset)
        rule.watch(watch.alarm_level)
        if self._job is None:
            self.memory.next_check = watch.next_check
        else:
            self.memory.next_check = rule.position + _POLL_SAMPLES

    def _review(
        self,
        rule: AdaptiveFilter,
        trusted: Model,
        watch: PathChangeDetector,
        tx: History,
        rx: History,
    ) -> None:
        settings, memory, now = self.settings, self.memory, rule.position
        levels = rule.levels(watch.last_check)
        if levels[-1] > watch.alarm_level >= levels[-ALARM_BLOCKS - 1 :].min():
            memory.next_check += ALARM_BLOCKS * BLOCK  # An alarm may be on its way.
            return
        if rule.bypassed and not watch.lost:
            memory.patience = BackOff()
        risen, watch.lost = watch.has_risen(levels, now), rule.bypassed
        rule.watch(watch.alarm_level)
        memory.next_check = watch.next_check
        risen = risen or (trusted.occupancy < NARROW and watch.has_spikes(levels))
        # With a Doppler to keep, what follows TX in the residual is the wanted signal.
        doubted = watch.lost or (risen and not settings.keep_doppler_hz)
        free = settings.policy.tracks
        unfinished = free and watch.is_unfinished(levels, rx[now - LEAST_WINDOW : now], now)
        if unfinished or (doubted and now >= memory.patience.next_try):
            challenge = Challenge(
                settings=settings, tx=tx, rx=rx, now=now, trusted=trusted, watch=replace(watch),
                levels=levels, unfinished=unfinished, farthest_delay=self._farthest_delay,
                lookahead_samples=rule.lookahead_samples + memory.lead_samples,
            )  # fmt: skip
            self._submit(challenge, tx, rx, now)
        elif not watch.lost and watch.trusts(float(levels.mean())):
            self.trusted, memory.heard = rule.model, True

    def _submit(self, job: Listening | Challenge, tx: History, rx: History, now: int) -> None:
        if not self.background:
            self._conclude(job(), tx, rx, now)
            return
        self._job = in_background(replace(job, tx=tx.copy(), rx=rx.copy()))
        self._job_shift = None
        self.memory.next_check = now + _POLL_SAMPLES

    def _poll(self, job: Future[Outcome], tx: History, rx: History, now: int) -> None:
        self.memory.next_check = now + _POLL_SAMPLES
        if not job.done():
            # Not again in this block: while the job runs, each stop waits for the interpreter.
            self.memory.next_check += whole_blocks(rx.stop - now)
            return
        self._job, outcome = None, job.result()
        if self._job_shift is not None:  # It comes from an earlier stream.
            if outcome.rule is None or outcome.model is None:
                return
            at, delay = now - LEAST_WINDOW, outcome.model.delay_samples + self._job_shift
            model = replace(outcome.model, at_sample=at, delay_samples=delay)
            outcome.rule.start(model, at)
            outcome = replace(outcome, model=model, since=0)
        self._conclude(outcome, tx, rx, now)

    def _conclude(self, outcome: Outcome, tx: History, rx: History, now: int) -> None:
        memory, watch, found = self.memory, self.memory.watch, outcome.found
        memory.heard, memory.heard_delay = outcome.heard, None
        memory.tx_changes |= outcome.kind == "extended"
        if outcome.rule is not None and outcome.model is not None:
            self._adopt(outcome, outcome.rule, outcome.model, tx, rx, now)
            return
        least = _NEW_SAMPLES if outcome.fitted or watch is None else LEAST_WINDOW
        memory.patience.after_failure(now, least, _LONGEST_PATIENCE)
        if found is not None:  # Come back when there is a lead-in, unless RX is ahead of TX.
            ready = found.detected_from + self._lead_in_samples
            ready = ready if found.delay_samples >= 0 else memory.patience.next_try
            memory.heard_delay = found.delay_samples
            memory.next_check = whole_blocks(max(ready, now + 1))
        elif self.rule and watch and not watch.lost and outcome.level is not None:
            watch.stands(outcome.level, outcome.fitted)
            self.trusted = self.rule.model if watch.trusts(outcome.level) else self.trusted

    def _adopt(
        self,
        outcome: Outcome,
        rule: AdaptiveFilter,
        model: Model,
        tx: History,
        rx: History,
        now: int,
    ) -> None:
        memory, before = self.memory, self.memory.watch
        if rule.position < now:  # It was made in the background, and must catch up with the phase.
            rule.allow(learn=True, guard=True)
            rule.start(rule.model, max(rule.position, now - LEAST_WINDOW))
            warm_up(rule, tx, rx, now)
        if before is not None and self.trusted is not None:
            self._report(outcome, self.trusted.at(model.at_sample), model, before.began(), now)
            brief = outcome.kind == "changed" and now < before.new_until + memory.new_samples
            memory.new_samples = (
                min(2 * memory.new_samples, _LONGEST_PATIENCE) if brief else _NEW_SAMPLES
            )
        self.rule, self.trusted, self.saved = rule, model, self.saved and outcome.kind == "moved"
        memory.patience, memory.watch = BackOff(), None
        self._resume(rule, model)
        if memory.watch is not None:
            memory.watch.carry_on(outcome.since, before if outcome.kind == "moved" else None)
            if outcome.kind in ("first", "extended"):
                memory.watch.finish_after(model.fitted_samples)
            rule.watch(memory.watch.alarm_level)
            memory.next_check = memory.watch.next_check

    def _report(self, outcome: Outcome, before: Model, after: Model, began: int, now: int) -> None:
        shift = after.delay_samples - before.delay_samples
        known = [event.sample for event in self.events[-1:]] == [began]
        if outcome.kind == "moved":
            self.events += [Event("realigned", began, shift)] * bool(shift)
        elif self.saved:
            self.events += [Event("refitted", now, shift, after.weight_count, before.weight_count)]
        elif outcome.kind == "changed" and not known:
            self.events += [Event("refitted", began, shift, after.weight_count)]
        del self.events[:-_MOST_EVENTS]
