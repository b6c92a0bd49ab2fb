"""The streaming canceller: one object for every algorithm, live or replayed."""

import os
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.core import storage
from sdrsic.core.acquire.delay import find_delay
from sdrsic.core.fitting.start import align, fit_model
from sdrsic.core.fitting.textbook import textbook_model
from sdrsic.core.model import DC, Model, imd_gains
from sdrsic.core.samples import as_samples
from sdrsic.core.settings import Settings
from sdrsic.core.stream import Stream
from sdrsic.errors import InputError

_STREAM_LEAD_IN_SAMPLES = 1 << 13


class Canceller:
    """Removes what TX explains from RX, block by block.

    `algorithm` is "auto", the paper's "alms" or "anlms", "linear" (LMS with no image), "ls" (one
    batch fit, then fixed) or "rls". Every other setting is chosen from a lead-in unless given:

    - `taps`, `imd_taps`: the paper's M and N.
    - `delay_samples`: where the strongest path lies. RX lags TX by this much.
    - `step`: a fixed step, as a fraction of the stability bound.
    - `lead_in_samples`: how much of RX the choices are made on.
    - For the auto basis: `order` (odd), `cross_terms`, `iq_terms`, `oversample`, `max_weights`.
    - For "ls" and "rls": `basis` ("auto", "alms", "anlms", "linear"); for "rls", `forgetting`.
    - `textbook=True` runs the paper's recursion exactly. `delay_samples` is then the first tap's,
      `mu` an absolute step, `imd_gain` the factor k^(3/2) in x_IMD, and `whitening` its matrix
      Phi, or True to estimate that. Given `mu`, it needs no lead-in.

    Call `fit` first, or just `process`: RX then passes unchanged until a lead-in is gathered.
    However the samples are cut into blocks, the residual is the same.
    """

    def __init__(self, algorithm: str = "auto", **settings: Any) -> None:
        self._settings = Settings.named(algorithm=algorithm, **settings)
        self.reset()

    def reset(self) -> None:
        """Forget the model and the stream, as if newly made."""
        settings = self._settings
        self._stream = Stream(settings)
        if settings.mu is not None and settings.whitening is not True:
            self._stream.adopt(textbook_model(settings, settings.delay_samples or 0))

    def fit(self, tx: ArrayLike, rx: ArrayLike) -> Self:
        """Choose delay, model and starting weights from a lead-in. The stream starts again at 0."""
        sent, received = as_samples("TX", tx), as_samples("RX", rx)
        alignment = align(self._settings, sent, received, len(received))
        model, used = fit_model(self._settings, sent, received, len(received), alignment)
        self._stream = Stream(self._settings)
        self._stream.begin(model, fitted_until=used.stop)
        return self

    def process(self, tx: ArrayLike, rx: ArrayLike) -> np.ndarray:
        """Append a block to each stream, and return the residual: RX less the a-priori estimate.

        The residual is as long as `rx`, unless the model needs TX that has not come yet
        (`lookahead_samples`). Those samples follow with the next block, or from `flush`; to get
        them at once, keep TX that far ahead of RX.
        """
        stream = self._stream
        stream.push(as_samples("TX", tx), as_samples("RX", rx))
        if stream.rule is not None:
            return stream.drain()
        needed = self._settings.lead_in_samples or _STREAM_LEAD_IN_SAMPLES
        needed += max(self._settings.delay_samples or 0, 0)
        try:
            passed = stream.pass_through(needed)
            if stream.emitted < needed:
                return passed
            tx_so_far, rx_so_far = stream.tx[0:needed], stream.rx[0:needed]
            alignment = align(self._settings, tx_so_far, rx_so_far, needed)
            model, _ = fit_model(
                self._settings, tx_so_far, rx_so_far, needed, alignment, causal=True
            )
        except InputError:
            self.reset()
            raise
        stream.begin(model, fitted_until=needed)
        return np.concatenate([passed, stream.drain()])

    def flush(self) -> np.ndarray:
        """The residual still held back at the end of a stream, taking TX as silent from there."""
        if self._stream.rule is None:
            return self._stream.pass_through(None)
        return self._stream.drain(final=True)

    def freeze(self) -> None:
        """Stop learning. The model goes on cancelling as it stands."""
        self._stream.freeze()

    def unfreeze(self) -> None:
        """Learn again."""
        self._stream.frozen = False

    def restart(self, tx: ArrayLike | None = None, rx: ArrayLike | None = None) -> None:
        """Begin a new stream, keeping the weights.

        Given the new stream's first block, also find its delay, gain and phase.
        """
        if tx is None or rx is None or self._stream.rule is None:
            self._stream.restart()
            return
        sent, received = as_samples("TX", tx), as_samples("RX", rx)
        self._stream.restart_at(sent, received, len(received), find_delay(sent, received))

    @property
    def algorithm(self) -> str:
        return self._settings.algorithm

    @property
    def model(self) -> Model | None:
        """What has been learnt, as it stands; None until there is a model."""
        return None if self._stream.rule is None else self._stream.rule.model

    @property
    def frozen(self) -> bool:
        return self._stream.frozen

    @property
    def weights(self) -> np.ndarray:
        """A copy of the complex weights, DC apart; empty until there is a model.

        For ALMS and ANLMS the order is the paper's: h, h_IMD, g, g_IMD. Outside textbook mode they
        apply to TX and RX scaled to unit power.
        """
        if self._stream.rule is None:
            return np.zeros(0, complex)
        model = self._stream.rule.model
        weights = model.weights / imd_gains(model, self._settings.imd_gain)
        return weights[[tap != DC for tap in model.taps]]

    @property
    def delay_samples(self) -> int | None:
        """How far RX lags TX; None until there is a model."""
        return None if self._stream.rule is None else self._stream.shape.delay_samples

    @property
    def lookahead_samples(self) -> int:
        """How far past an RX sample the model reads TX."""
        return self._stream.lookahead_samples

    @property
    def warmup_samples(self) -> int:
        """How many samples at the start of a stream depend on TX from before it."""
        return self._stream.warmup_samples

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole state to an .npz file, so that `load` goes on where this left off."""
        storage.write(path, storage.pack(self._stream), overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """A canceller from `save`, or the model in a file from `sdrsic cancel -o`."""
        return cls._around(storage.read(path))

    @classmethod
    def _around(cls, stream: Stream) -> Self:
        canceller = cls()
        canceller._stream, canceller._settings = stream, stream.settings
        return canceller
