"""The digital twin: TX samples in, RX samples out."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from sdrsic.errors import InputError
from sdrsic.model.fitted import FittedPath
from sdrsic.model.impairments import FarEndSource
from sdrsic.model.paper import PaperPath, PaperWeights
from sdrsic.model.physical import PhysicalPath
from sdrsic.model.settings import TwinSettings
from sdrsic.system.seeds import spawn

_CHUNK_SAMPLES = 16384  # Keeps every intermediate array in the cache.


class Heard(NamedTuple):
    rx: np.ndarray
    wanted: np.ndarray | None  # The far end's share of `rx`.


class _Path(Protocol):
    noise_power: float
    wanted_power: float

    def receive(
        self, tx: np.ndarray, take_far_end: FarEndSource
    ) -> tuple[np.ndarray, np.ndarray | None]: ...

    def silence(self, samples: int) -> np.ndarray: ...


_PATHS: dict[str, Callable[[TwinSettings, np.random.Generator], _Path]] = {
    "physical": PhysicalPath,
    "paper": PaperPath,
    "fitted": FittedPath,
}


class Twin:
    """A simulated full-duplex transceiver. Full scale is 1.0 on I and on Q, for TX and for RX.

    It streams: any chunking of TX gives the same RX. Its gains are fixed when it is made, for TX
    of mean power `settings.input_power_db`. Generators in the same state give the same filters and
    noise, whatever the gains and the far end.

    With several channels, TX and RX are (channels, samples). A coupler is one more row of RX.
    """

    def __init__(self, settings: TwinSettings, rng: np.random.Generator) -> None:
        self.settings = settings
        path_rng, far_rng = spawn(rng, 2)
        self._path = _PATHS[settings.model](settings, path_rng)
        self._far_end = None
        self._far_samples = 0
        if settings.wanted_power_dbm is not None:
            from sdrsic.model.far_end import FarEnd

            self._far_end = FarEnd(settings, far_rng)

    @property
    def noise_power(self) -> float:
        """Mean |rx|^2 of thermal and quantisation noise together."""
        return self._path.noise_power

    @property
    def weights(self) -> PaperWeights:
        """The `paper` model's true responses."""
        return self._paper().weights

    def process(self, tx: np.ndarray) -> np.ndarray:
        """RX (complex64) for the next samples of TX.

        It is as long as `tx`, unless the clocks differ: then it is what the ADC took meanwhile.
        """
        return self.receive(tx).rx

    def receive(self, tx: np.ndarray) -> Heard:
        """As `process`, and with the far end's share of RX where there is a far end."""
        tx, s = checked_tx(tx, self.settings.channels), self.settings
        samples, rows = tx.shape[-1], s.channels + s.coupler
        most = samples + samples // 500 + 2  # Room for the fastest ADC clock.
        rx = np.empty((rows, most) if rows > 1 else most, np.complex64)
        wanted = np.empty_like(rx) if self._far_end else None
        made = 0
        for start in range(0, samples, _CHUNK_SAMPLES):
            chunk = tx[..., start : start + _CHUNK_SAMPLES].astype(complex, order="C")
            heard, share = self._path.receive(chunk, self._take_far_end)
            span = slice(made, made := made + heard.shape[-1])
            rx[..., span] = heard
            if wanted is not None:
                wanted[..., span] = share
        return Heard(rx[..., :made], None if wanted is None else wanted[..., :made])

    def components(self, tx: np.ndarray) -> dict[str, np.ndarray]:
        """In place of `process`, on the `paper` model: the named terms whose sum is RX."""
        parts = self._paper().components(checked_tx(tx).astype(complex))
        wanted = self._take_far_end(len(tx))
        return parts if wanted is None else {**parts, "wanted": wanted}

    def noise(self, samples: int) -> np.ndarray:
        """RX with TX and the far end silent, at the same gain. The stream does not advance."""
        return self._path.silence(samples).astype(np.complex64)

    def far_end_truth(self, samples_ago: int = 0) -> dict[str, Any] | None:
        """Where the far end's frames lie in a recording that starts now, or `samples_ago`."""
        return self._far_end.truth(self._far_samples - samples_ago) if self._far_end else None

    def _take_far_end(self, samples: int) -> np.ndarray | None:
        if self._far_end is None:
            return None
        self._far_samples += samples
        far_end = self._far_end.take(samples).astype(complex)
        far_end *= math.sqrt(self._path.wanted_power)
        return far_end

    def _paper(self) -> PaperPath:
        if not isinstance(self._path, PaperPath):
            raise InputError('only the paper model is a sum of known terms; set model="paper".')
        return self._path


def checked_tx(tx: np.ndarray, channels: int = 1) -> np.ndarray:
    tx = np.asarray(tx)
    if not tx.ndim or tx.shape[:-1] != (channels,) * (channels > 1) or tx.dtype.kind not in "iufc":
        kind = "a 1-D array" if channels == 1 else f"{channels} rows"
        raise InputError(f"TX must be {kind} of numbers, not {tx.dtype} of shape {tx.shape}.")
    if not np.isfinite(tx.sum()):
        raise InputError("TX holds NaN or infinity; the twin needs finite samples.")
    return tx
