"""The twin behind the `Radio` protocol."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sdrsic.dsp.samples import squeezed
from sdrsic.errors import InputError
from sdrsic.model import Transmitter, Twin, TwinSettings, link_budget
from sdrsic.radio.base import Block, RadioSettings
from sdrsic.radio.checks import level_warnings
from sdrsic.radio.send import check_rate, looped, own_waveform
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.recording.capture import Capture
from sdrsic.system.seeds import spawn
from sdrsic.units import to_db
from sdrsic.wlan.mac import OWN_ADDRESS

_BLOCK_SAMPLES = 1 << 16
_NOISE_SAMPLES = 1 << 13
_CHECKED_SAMPLES = 1 << 20
_TX_NOISE_DBC = -50.0  # What a reference receiver is there to remove: 15 dB over the default floor.
_SOURCE_WAIT_S = 0.5  # For a block. A source that keeps coming gives the same samples in each run.
_PAUSE_SAMPLES = 256  # Before a stream, for the filters to ring out.


class TwinRadio:
    """A simulated radio. The same settings and seed give the same samples.

    `tx_gain_db` adds to the twin's TX power, and `rx_gain_db` fixes the Rx VGA in place of gain
    control. The twin works at baseband, so `frequency_hz` is only recorded.
    """

    def __init__(self, settings: RadioSettings, twin_settings: TwinSettings | None = None) -> None:
        settings, twin = _wired_alike(settings, twin_settings or TwinSettings())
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
        self._transmitter = Transmitter(twin, waveform_rng, settings.address)
        self._waiting: list[np.ndarray] = []
        self._closed = False

    @property
    def sample_rate_hz(self) -> float:
        return self.twin.settings.rate_hz

    def capture(self, samples: int) -> Capture:
        if samples < 1:
            raise InputError(f"cannot capture {samples} samples; ask for 1 or more.")
        meta, twin = self.meta, self.twin.settings
        far = twin.wanted_power_dbm is not None
        counts = [twin.channels + twin.coupler] + [twin.channels] * (1 + far)
        try:
            signals = [np.empty((n, samples) if n > 1 else samples, np.complex64) for n in counts]
        except (MemoryError, ValueError):
            raise InputError(f"{samples} samples do not fit in memory; ask for fewer.") from None
        if far:
            waiting = self._waiting[1].shape[-1] if self._waiting else 0
            meta["far_end"] = self.twin.far_end_truth(waiting)
        for start in range(0, samples, _BLOCK_SAMPLES):
            block = self._take(min(_BLOCK_SAMPLES, samples - start), self._next_tx)
            for whole, part in zip(signals, (block.tx, block.rx, block.wanted), strict=False):
                whole[..., start : start + _BLOCK_SAMPLES] = part
        tx, rx, *wanted = signals
        noise = self.noise()
        rows = (np.atleast_2d(each)[0, -_CHECKED_SAMPLES:] for each in (tx, rx, noise))
        meta["warnings"] += level_warnings(*rows)  # Every channel has the same levels.
        return Capture(tx, rx, self.sample_rate_hz, noise, wanted[0] if far else None, meta)

    def noise(self) -> np.ndarray:
        return self._antennas(self.twin.noise(_NOISE_SAMPLES))

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        source = self._next_tx if send is None else self._streamed(send)
        while not self._closed and (block := self._take(_BLOCK_SAMPLES, source)).rx.size:
            yield block
        if send and send.failure:
            raise send.failure

    def _streamed(self, send: TxQueue) -> Callable[[int], np.ndarray]:
        """What `send` holds, and then silence until its last sample has been heard."""
        twin = self.twin.settings
        tail = np.zeros((twin.channels, math.ceil(twin.delay_samples)), np.complex64)
        pause = np.pad(tail, ((0, 0), (0, _PAUSE_SAMPLES)))
        self._take(pause.shape[1], lambda samples: squeezed(pause[:, :samples]))
        send.start(twin.channels, _BLOCK_SAMPLES / twin.rate_hz)

        def take(samples: int) -> np.ndarray:
            nonlocal tail
            tx = send.take(samples, _SOURCE_WAIT_S)
            if not tx.size:
                tx, tail = tail[:, :samples], tail[:, samples:]
            return squeezed(tx)

        return take

    def _take(self, samples: int, source: Callable[[int], np.ndarray]) -> Block:
        """Fewer only once `source` ends. Where the clocks differ, the faster side's wait."""
        while (ready := min((each.shape[-1] for each in self._waiting), default=0)) < samples:
            if not (tx := source(samples - ready)).size:
                break
            fresh = [tx, *(each for each in self.twin.receive(tx) if each is not None)]
            if any(each.size for each in self._waiting):
                fresh = [np.hstack(pair) for pair in zip(self._waiting, fresh, strict=True)]
            self._waiting = fresh
        tx, rx, *wanted = (each[..., : min(ready, samples)] for each in self._waiting)
        self._waiting = [each[..., min(ready, samples) :] for each in self._waiting]
        if self.twin.settings.coupler:
            tx = np.vstack([tx, rx[-1]])
        return Block(tx, self._antennas(rx), wanted=self._antennas(wanted[0]) if wanted else None)

    def _antennas(self, received: np.ndarray) -> np.ndarray:
        return squeezed(received[:-1]) if self.twin.settings.coupler else received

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
                **self._settings.meta,
                "seed": self._settings.seed or 0,
                "address": self._settings.address or OWN_ADDRESS,
            },
            "twin": twin.table(),
            "gaps": [],
            "warnings": self._own.warnings if self._own else [],
            **({"sent": self._own.meta} if self._own else {}),
        }


def _wired_alike(settings: RadioSettings, twin: TwinSettings) -> tuple[RadioSettings, TwinSettings]:
    """The radio's settings name the channels, or else the twin's own do."""
    if settings.open_channels == 1:
        reference = twin.channels if twin.coupler else None
        return replace(settings, channels=twin.channels, reference_channel=reference), twin
    coupler = settings.reference_channel is not None
    if coupler and twin.tx_noise_dbc is None and twin.model == "physical":
        twin = twin.replace(tx_noise_dbc=_TX_NOISE_DBC)
    return settings, twin.replace(channels=len(settings.antenna_channels), coupler=coupler)
