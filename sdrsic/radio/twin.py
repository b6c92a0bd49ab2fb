"""The twin behind the `Radio` protocol."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sdrsic.errors import InputError
from sdrsic.model import Transmitter, Twin, TwinSettings, link_budget
from sdrsic.radio.base import Block, RadioSettings
from sdrsic.radio.checks import level_warnings
from sdrsic.radio.send import check_rate, looped, own_waveform
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.recording.capture import Capture
from sdrsic.system.seeds import spawn
from sdrsic.units import to_db

_BLOCK_SAMPLES = 1 << 16
_NOISE_SAMPLES = 1 << 13
_CHECKED_SAMPLES = 1 << 20


class TwinRadio:
    """A simulated radio. The same settings and seed give the same samples.

    `tx_gain_db` adds to the twin's TX power, and `rx_gain_db` fixes the Rx VGA in place of gain
    control. The twin works at baseband, so `frequency_hz` is only recorded.
    """

    def __init__(self, settings: RadioSettings, twin_settings: TwinSettings | None = None) -> None:
        twin = twin_settings or TwinSettings()
        if settings.asked_rate_hz is not None:
            twin = twin.replace(sample_rate_hz=settings.asked_rate_hz)
        if settings.tx_gain_db is not None:
            twin = twin.replace(tx_power_dbm=twin.tx_power_dbm + settings.tx_gain_db)
        if settings.rx_gain_db is not None:
            twin = twin.replace(rx_gain_db=settings.rx_gain_db)
        self._own, self._sent = own_waveform(settings), 0
        if self._own and twin.model != "fitted":  # So that its TX power and gain control hold.
            level_db = to_db(self._own.on_air_power)
            twin = twin.replace(input_power_db=min(max(level_db, -100.0), 0.0))
        check_rate(settings, twin.rate_hz)
        self._settings = settings
        twin_rng, waveform_rng = spawn(np.random.default_rng(settings.seed or 0), 2)
        self.twin = Twin(twin, twin_rng)
        self._transmitter = Transmitter(twin, waveform_rng)
        self._waiting: list[np.ndarray] = []
        self._closed = False

    @property
    def sample_rate_hz(self) -> float:
        return self.twin.settings.rate_hz

    def capture(self, samples: int) -> Capture:
        if samples < 1:
            raise InputError(f"cannot capture {samples} samples; ask for 1 or more.")
        far = self.twin.settings.wanted_power_dbm is not None
        try:
            tx, rx, *wanted = np.empty((2 + far, samples), np.complex64)
        except (MemoryError, ValueError):
            raise InputError(f"{samples} samples do not fit in memory; ask for fewer.") from None
        meta = self.meta
        if far:
            waiting = len(self._waiting[1]) if self._waiting else 0
            meta["far_end"] = self.twin.far_end_truth(waiting)
        for start in range(0, samples, _BLOCK_SAMPLES):
            span = slice(start, min(start + _BLOCK_SAMPLES, samples))
            tx[span], rx[span], *share = self._take(span.stop - start)
            if wanted:
                wanted[0][span] = share[0]
        noise = self.noise()
        meta["warnings"] += level_warnings(tx[-_CHECKED_SAMPLES:], rx[-_CHECKED_SAMPLES:], noise)
        return Capture(tx, rx, self.sample_rate_hz, noise, wanted[0] if far else None, meta)

    def noise(self) -> np.ndarray:
        return self.twin.noise(_NOISE_SAMPLES)

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        while not self._closed:
            tx, rx, *wanted = self._take(_BLOCK_SAMPLES)
            yield Block(tx, rx, wanted=wanted[0] if wanted else None)

    def _take(self, samples: int) -> list[np.ndarray]:
        """The next TX, RX and wanted samples. Where the clocks differ, the faster side's wait."""
        while (missing := samples - min(map(len, self._waiting), default=0)) > 0:
            tx = self._next_tx(missing)
            fresh = [tx, *(each for each in self.twin.receive(tx) if each is not None)]
            if any(map(len, self._waiting)):
                fresh = [np.concatenate(pair) for pair in zip(self._waiting, fresh, strict=True)]
            self._waiting = fresh
        taken = [each[:samples] for each in self._waiting]
        self._waiting = [each[samples:] for each in self._waiting]
        return taken

    def close(self) -> None:
        self._closed = True

    def _next_tx(self, samples: int) -> np.ndarray:
        if self._own is None:
            return self._transmitter.take(samples)
        self._sent += samples
        return looped(self._own.samples, self._sent - samples, samples)

    @property
    def meta(self) -> dict[str, Any]:
        twin = self.twin.settings
        levels = {}
        if twin.model != "fitted":
            levels = {
                "tx_gain_db": self._settings.tx_gain_db or 0.0,
                "rx_gain_db": round(link_budget(twin).rx_gain_db, 2),
                "tx_power_dbm": twin.tx_power_dbm,
            }
        return {
            "radio": "twin",
            "simulated": True,
            "full_scale": 1.0,
            "settings": {
                "sample_rate_hz": self.sample_rate_hz,
                "frequency_hz": self._settings.frequency_hz,
                **levels,
                "model": twin.model,
                "seed": self._settings.seed or 0,
            },
            "twin": twin.table(),
            "gaps": [],
            "warnings": self._own.warnings if self._own else [],
            **({"sent": self._own.meta} if self._own else {}),
        }
