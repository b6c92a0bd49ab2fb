"""The canceller: one object for every algorithm, and for a file, a radio or a flowgraph."""

import os
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.core.acquire import LEAST_SAMPLES, Alignment, Survey, find_delay, survey
from sdrsic.core.control.events import Event
from sdrsic.core.control.realignment import found_again
from sdrsic.core.control.stream import Stream
from sdrsic.core.fitting.calibrate import refit
from sdrsic.core.fitting.start import fit_model
from sdrsic.core.fitting.textbook import textbook_model
from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.model import DC, Model, imd_gains
from sdrsic.core.settings import Settings
from sdrsic.core.storage import file as storage
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.samples import Source, as_samples, excerpt, mean_power
from sdrsic.system.atomic import atomic_write

_EARLY_SAMPLES = 48


@dataclass(frozen=True)
class Preparation(Survey):
    """A survey of a recording, and the `lead_in` that the model was fitted to, if it was."""

    lead_in: range


class Canceller:
    """Removes what TX explains from RX, block by block.

    `algorithm` is "auto", the paper's "alms" or "anlms", "linear" (LMS with no image), "ls" (one
    batch fit, then fixed) or "rls". Every other setting is chosen from a lead-in unless given:

    - `taps`, `imd_taps`: the paper's M and N.
    - `delay_samples`: where the strongest path lies. RX lags TX by this much.
    - `step`: a fixed step, as a fraction of the stability bound.
    - `lead_in_samples`: how much of RX the choices are made on.
    - `keep_doppler_hz`, with `sample_rate_hz`: leave echoes alone that move this fast or faster.
    - `phase_tracking=False`: do not follow the oscillators' phase noise.
    - For the auto basis: `order` (odd), `cross_terms`, `iq_terms`, `oversample`, `max_weights`.
    - For "ls" and "rls": `basis` ("auto", "alms", "anlms", "linear"); for "rls", `forgetting`.
    - For any algorithm's filter, a `basis` of your own, such as
      `{"x": (lambda x: x, range(-4, 9))}`: names, each with a function and its lags. A function
      maps an array of TX, at unit power, to one as long; it may look 64 samples back.
    - `textbook=True` runs the paper's recursion exactly. `delay_samples` is then the first tap's,
      `mu` an absolute step, `imd_gain` the factor k^(3/2) in x_IMD, and `whitening` its matrix
      Phi, or True to estimate that. Given `mu`, it needs no lead-in.

    Call `fit` first, or just `process`: RX then passes unchanged until TX is heard in it and a
    lead-in is gathered. However the samples are cut into blocks, the residual is the same.

    With `background=True`, fits run on another thread while the old model, or none, serves. No call
    then stalls, and each returns as many samples as it took; but runs are not repeatable.

    A canceller can be pickled and copied. Use each from one thread at a time.
    """

    def __init__(
        self, algorithm: str = "auto", *, background: bool = False, **settings: Any
    ) -> None:
        self._stream = Stream(Settings.named(algorithm=algorithm, **settings), background)
        _ = self.settings.kept_doppler_cycles  # It fails now, rather than after the fit.
        self.reset()

    def reset(self) -> None:
        """Forget the model and the stream, as if newly made."""
        settings = self.settings
        self._stream = Stream(settings, self._stream.supervisor.background)
        if settings.mu is not None and settings.whitening is not True:
            self._stream.restart(textbook_model(settings, settings.delay_samples or 0))

    def fit(self, tx: ArrayLike, rx: ArrayLike) -> Self:
        """Choose delay, model and starting weights from a lead-in. The stream starts again at 0."""
        sent, received = as_samples("TX", tx), as_samples("RX", rx)
        found = find_delay(sent, received, delay_samples=self.settings.delay_samples)
        causal = self._stream.supervisor.background and found.delay_samples >= 0
        model, used = fit_model(
            self.settings,
            sent,
            received,
            found,
            len(received),
            at=0,
            lookahead_samples=0 if causal else None,
        )
        self._stream.restart(model, fitted_until=used.stop)
        return self

    def prepare(
        self, tx: Source, rx: Source, latest_sample: int | None = None, reserved_share: float = 0.0
    ) -> Preparation:
        """Get ready to cancel a whole recording, whose samples may be on disk.

        It learns only from the first half of the span in which TX is heard, and from nothing past
        `latest_sample`. It fits a model there, or finds the one that it has again. Then `process`
        the TX that it returns, which is repeated if it was sent in a loop. A recording's TX is all
        at hand, so `lookahead_samples` asks for plenty: that finds RX again if it lost samples.
        """
        settings, model, stream = self.settings, self.model, self._stream
        fits = model is None or not stream.supervisor.saved
        plan = survey(
            tx,
            rx,
            delay_samples=settings.delay_samples if fits else None,
            latest=latest_sample,
            reserved_share=reserved_share,
        )
        found, lead_in = plan.alignment, range(0)
        detected_from = 0 if settings.textbook else _first_echo(plan.tx, found)
        at = detected_from // BLOCK * BLOCK
        if model is None or fits:
            model, lead_in = fit_model(settings, plan.tx, rx, found, plan.lead_in_stop, at=at)
        else:
            model = found_again(self.settings, model, plan.tx, rx, found, plan.lead_in_stop).at(at)
        stream.restart(model, detected_from, lead_in.stop)
        stream.supervisor.memory.lead_samples = TUNING.control.search.far_delay_samples
        return Preparation(**vars(plan), lead_in=lead_in)

    def process(self, tx: ArrayLike, rx: ArrayLike) -> np.ndarray:
        """Append a block to each stream, and return the residual: RX less the a-priori estimate.

        The residual is as long as `rx`, unless the model needs TX that has not come yet
        (`lookahead_samples`). Those samples follow with the next block, or from `flush`; to get
        them at once, keep TX that far ahead of RX.
        """
        return self._stream.process(as_samples("TX", tx), as_samples("RX", rx))

    def flush(self) -> np.ndarray:
        """The residual still held back at the end of a stream, taking TX as silent from there."""
        return self._stream.flush()

    def freeze(self, tx: Source | None = None, rx: Source | None = None) -> None:
        """Stop learning. The model goes on cancelling as it stands.

        Given the stream so far, "ls" first fits its weights to all of it.
        """
        supervisor = self._stream.supervisor
        batch = supervisor.filter if not (self.settings.policy.learns or supervisor.saved) else None
        if batch and tx is not None and rx is not None:
            model, start = batch.model, supervisor.memory.detected_from
            stop = min(len(rx), len(tx) + model.delay_samples)
            if stop - start >= LEAST_SAMPLES:
                batch.start(refit(model, tx, rx, start, stop), batch.position)
        supervisor.set_frozen(True)

    def unfreeze(self) -> None:
        """Learn again."""
        self._stream.supervisor.set_frozen(False)

    def restart(
        self,
        tx: ArrayLike | None = None,
        rx: ArrayLike | None = None,
        *,
        delay_samples: int | None = None,
    ) -> None:
        """Begin a new stream, keeping the weights.

        Given the new stream's first block, also find its delay, gain and phase. Or, to go
        through the same samples again, give their delay.
        """
        model = self.model
        if model is not None and delay_samples is not None:
            self._stream.restart(replace(model.at(0), delay_samples=delay_samples))
            return
        if tx is None or rx is None or model is None:
            self._stream.restart()
            return
        sent, received = as_samples("TX", tx), as_samples("RX", rx)
        found = find_delay(sent, received)
        self._stream.restart(
            found_again(self.settings, model, sent, received, found, len(received)).at(0)
        )

    @property
    def state(self) -> str:
        """One of "waiting" for TX, "fitting" and "cancelling". RX passes in the first two."""
        return self._stream.status[0]

    @property
    def reason(self) -> str:
        """Why it is in that state, in words."""
        return self._stream.status[1]

    @property
    def events(self) -> tuple[Event, ...]:
        """Where it has had to realign or refit in this stream: the latest thousand."""
        return tuple(self._stream.supervisor.events)

    def diagnostics(self) -> dict[str, Any]:
        """Its state, step sizes, offsets, levels and the guard's statistic, as JSON can hold them.

        The keys are for study, and a release may change them.
        """
        supervisor = self._stream.supervisor
        return {
            "state": self.state,
            "supervisor": supervisor.state.name.lower(),
            "sample": self._stream.emitted,
            "next_check": supervisor.next_check,
            "delay_samples": self.delay_samples,
            "weights": len(self.weights),
        } | (supervisor.filter.diagnostics() if supervisor.filter else {})

    @property
    def algorithm(self) -> str:
        return self.settings.algorithm

    @property
    def settings(self) -> Settings:
        return self._stream.supervisor.settings

    @property
    def model(self) -> Model | None:
        """What has been learnt so far; None until there is a model. Its fields are internal."""
        adaptive = self._stream.supervisor.filter
        return None if adaptive is None else adaptive.model

    @property
    def frozen(self) -> bool:
        return self._stream.supervisor.frozen

    @property
    def weights(self) -> np.ndarray:
        """A copy of the complex weights, DC apart; empty until there is a model.

        For ALMS and ANLMS the order is the paper's: h, h_IMD, g, g_IMD. Outside textbook mode they
        apply to TX and RX scaled to unit power.
        """
        if (model := self.model) is None:
            return np.zeros(0, complex)
        weights = model.weights / imd_gains(model, self.settings.imd_gain)
        return weights[[tap != DC for tap in model.taps]]

    @property
    def delay_samples(self) -> int | None:
        """How far RX lags TX; None until there is a model."""
        return None if (model := self.model) is None else model.delay_samples

    @property
    def lookahead_samples(self) -> int:
        """How far past an RX sample it reads TX."""
        return self._stream.lookahead_samples

    @property
    def warmup_samples(self) -> int:
        """How many samples at the start of a stream depend on TX from before it."""
        return 0 if (model := self.model) is None else model.warmup_samples

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole state to an .npz file, so that `load` goes on where this left off."""
        arrays: dict[str, Any] = storage.pack(self._stream)
        with atomic_write(path, overwrite=overwrite) as file:
            np.savez(file, **arrays)

    def model_arrays(self) -> dict[str, np.ndarray]:
        """What has been learnt, without the stream, as arrays that `load` reads from any .npz."""
        return storage.pack(self._stream, model_only=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, background: bool = False) -> Self:
        """A canceller from `save`, or the model in a file from `sdrsic cancel -o`."""
        canceller = cls()
        canceller._stream = storage.read(path, background)
        canceller._stream.supervisor.saved = True
        return canceller

    def as_saved(self) -> Self:
        """A new canceller with this one's model, as `load` would give it from `model_arrays`."""
        canceller = type(self)()
        canceller._stream = storage.copy_of(self._stream)
        canceller._stream.supervisor.saved = True
        return canceller

    def __getstate__(self) -> dict[str, Any]:
        return storage.state_of(self._stream)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._stream = storage.from_state(state)


def _first_echo(tx: Source, found: Alignment) -> int:
    """Where TX starts from silence, weaker paths may bring it sooner than the strongest."""
    start = found.detected_from - found.delay_samples
    before, after = (excerpt(tx, at, at + _EARLY_SAMPLES) for at in (start - _EARLY_SAMPLES, start))
    from_silence = mean_power(before) <= 0.01 * mean_power(after)
    return max(found.detected_from - _EARLY_SAMPLES * from_silence, 0)
