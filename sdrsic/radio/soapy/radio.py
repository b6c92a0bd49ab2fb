"""A SoapySDR device behind the `Radio` protocol."""

import atexit
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.base import Block, RadioSettings
from sdrsic.radio.checks import WaveformMissing, noise_of
from sdrsic.radio.continuity import SEGMENT_SAMPLES
from sdrsic.radio.follower import Follower
from sdrsic.radio.levels import channel_warnings, unheard_ports
from sdrsic.radio.send import check_rate
from sdrsic.radio.soapy import binding
from sdrsic.radio.soapy.burst import SHORTEST_SAMPLES, Burst, send_burst
from sdrsic.radio.soapy.continuous import PERIOD_SAMPLES, stream_blocks
from sdrsic.radio.soapy.device import opened, parse_arguments
from sdrsic.radio.soapy.faults import link_lost
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.soapy.levels import choose_gains
from sdrsic.radio.streaming import Streaming
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import Waveform
from sdrsic.recording.capture import Capture
from sdrsic.system.interrupts import uninterrupted
from sdrsic.system.seeds import spawn

_MOST_SAMPLES = 1 << 28


class SoapyRadio:
    """The device that `args` names, like "driver=uhd,serial=31C9237".

    Gains left at `None` are chosen at first use, and then stay fixed.
    """

    def __init__(self, settings: RadioSettings, args: str) -> None:
        arguments = parse_arguments(args)
        settings = settings.with_identity()
        self._settings, self._args = settings, args
        self._waveform = Waveform(settings)
        # Apart, so that a seed gives the same frames however many test bursts were needed.
        self._rng, self._test_rng = spawn(np.random.default_rng(settings.seed), 2)
        self._burst: Burst | None = None
        self._loop: np.ndarray | None = None
        self._follower: Follower | None = None
        self._stream: Generator[Block, None, None] | None = None
        self._closed = False
        with ExitStack() as stack:
            try:
                with uninterrupted():  # Or Ctrl-C would leave TX at the gain that it woke up with.
                    device = stack.enter_context(opened(arguments))
                    self._frontend = Frontend(device, settings, arguments)
            except binding.DriverError as error:
                raise link_lost(str(error)) from error
            check_rate(settings, self.sample_rate_hz)
            self._release = stack.pop_all()
        atexit.register(self.close)  # SoapySDR itself leaves streams open at exit.

    @property
    def sample_rate_hz(self) -> float:
        return self._frontend.rate_hz

    @property
    def meta(self) -> dict[str, Any]:
        frontend, burst = self._frontend, self._burst
        warnings = self._waveform.warnings + frontend.warnings
        unheard = []
        if burst and burst.powers is not None:
            unheard = unheard_ports(self._settings, burst.tx, burst.powers)
            warnings += channel_warnings(self._settings, burst.tx, burst.rx, burst.floors, unheard)
            if not frontend.stamped_rx:
                warnings += self._waveform.blind_spots
            if burst.retries:
                causes = "; ".join(dict.fromkeys(burst.retries))
                warnings.append(f"it took {len(burst.retries) + 1} attempts, because {causes}.")
        return {
            "radio": "soapy",
            "simulated": frontend.hardware.get("simulated") == "true",
            "full_scale": 1.0,
            "settings": frontend.read_back(),
            "device": frontend.hardware | {"args": self._args, "soapysdr": binding.version()},
            "loop_delay_samples": burst.delay_samples if burst else None,
            "gaps": [],
            "warnings": warnings,
            **({"unheard_ports": unheard} if unheard else {}),
            **self._waveform.meta,
        }

    def capture(self, samples: int) -> Capture:
        if not 1 <= samples <= _MOST_SAMPLES:
            raise InputError(
                f"cannot capture {samples} samples; ask for 1 to {_MOST_SAMPLES}, or record more "
                "with `sdrsic live --record`."
            )
        return self._capture(self._waveform, samples, self._rng)

    def noise(self) -> np.ndarray:
        if self._burst is None:
            self._capture(self._waveform.loudest, SHORTEST_SAMPLES, self._test_rng)
        assert self._burst
        return self._settings.antenna_rows(noise_of(self._burst.floors))

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        self.noise()  # It settles the gains, and checks the cable.
        self._make_idle()
        if self._loop is None:
            self._loop = self._waveform.loop(PERIOD_SAMPLES, self._rng, self.sample_rate_hz)
        elif self._waveform.own is None:
            # Go on elsewhere, so that a fit on the last run is not scored on the same samples.
            self._loop = np.roll(self._loop, PERIOD_SAMPLES * 3 // 8, axis=1)
        assert self._burst
        pause = self._waveform.longest_pause_samples
        frontend, burst = self._frontend, self._burst
        streaming = Streaming(self._settings, frontend.rate_hz, burst.floor.power, frontend.ports)
        if not (send and self._follower):
            longest = streaming.block_samples + SEGMENT_SAMPLES
            self._follower = Follower(self._loop, longest, burst.pair)
        self._stream = stream_blocks(frontend, streaming, self._loop, self._follower, pause, send)
        return self._stream

    def close(self) -> None:
        if self._closed:
            return
        with uninterrupted(), self._release:
            try:
                self._make_idle()
            finally:
                self._closed = True
                atexit.unregister(self.close)

    def _capture(self, source: Waveform, samples: int, rng: np.random.Generator) -> Capture:
        self._make_idle()
        frontend, asked = self._frontend, self._settings
        if self._burst is None:
            frontend.gains_db = {binding.TX: asked.tx_gain_db, binding.RX: asked.rx_gain_db}
            choose_gains(frontend, self._waveform, self._test_rng)
            frontend.calibration_due = True
        burst = send_burst(frontend, source, samples, rng)
        if not burst.heard:
            raise WaveformMissing(frontend.ports, crowded=bool(burst.floor.busy_share))
        frontend.timed_tx &= burst.delay_samples is not None
        self._burst = burst
        tx, rx = asked.tx_and_rx(burst.tx, burst.rx)
        return Capture(tx, rx, self.sample_rate_hz, self.noise(), meta=self.meta)

    def _make_idle(self) -> None:
        if self._closed:
            raise RadioError("the radio is closed; open it again.")
        if self._stream:
            self._stream.close()
            self._stream = None
        if self._frontend.stop_run:
            self._frontend.stop_run()
