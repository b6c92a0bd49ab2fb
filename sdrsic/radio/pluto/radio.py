"""The ADALM-Pluto. USB cannot stream WLAN rates, so TX loops and RX is read a block at a time."""

import atexit
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sdrsic.errors import InputError, RadioError
from sdrsic.radio import checks
from sdrsic.radio.base import Block, RadioSettings
from sdrsic.radio.follower import Follower
from sdrsic.radio.levels import (
    channel_warnings,
    coupled_powers,
    likely_pairs,
    rx_gain_for,
    unheard_ports,
)
from sdrsic.radio.pluto.duplex import TX_QUEUE_S, Duplex, check_stream_rate
from sdrsic.radio.pluto.library import choose_uri
from sdrsic.radio.pluto.link import BrokenBlock, LinkLost, PlutoLink
from sdrsic.radio.pluto.setup import DEFAULT_TX_GAIN_DB, LOOPBACK, PlutoSetup, check_settings
from sdrsic.radio.send import check_rate, looped
from sdrsic.radio.streaming import Broken, Run, Streaming
from sdrsic.radio.tx_history import HistoryFollower, TxHistory
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import LAG_SAMPLES, Waveform, make_waveform, oversampling_for
from sdrsic.recording.capture import Capture
from sdrsic.system.interrupts import uninterrupted
from sdrsic.system.seeds import spawn

T = TypeVar("T")

MAX_SAMPLES = 1 << 22  # The most that one DMA transfer, and so one cyclic buffer, is sure to hold.
BLOCK_SAMPLES = 1 << 17
LIVE_PERIOD_SAMPLES = 1 << 19

_SHORT_SAMPLES = 1 << 14
_PAUSE_SAMPLES = 2 * LAG_SAMPLES
_STALE_SAMPLES = 2048  # A new buffer may start with what was left in the FPGA's FIFO.
_MARGIN_SAMPLES = 2048  # Checked on both sides of what is kept, so no slip hides at an edge.
_ATTEMPTS = 3
_LIVE_ATTEMPTS = 12  # Once the cable has proved good, a neighbour is the likelier cause.
_SETTLE_S = 0.05
_FIRST_RX_GAIN_DB, _MOST_RX_GAIN_DB = 30.0, 60.0
_LEAST_NOISE_DBFS = -71.5  # Any less rarely moves the ADC, whose rounding then goes unseen.
_PORTS = "the Pluto's TX port to its RX port"


class _Reading(NamedTuple):
    """Contiguous rows of RX, whose first sample answers sample `position` of the loop."""

    rx: np.ndarray
    position: int
    asked_s: float
    received_s: float


class PlutoRadio:
    """A Pluto at `uri`, else at $SDRSIC_PLUTO_URI, else at its usual address.

    With no `rx_gain_db`, the first transmission picks a manual gain, which then stays.
    """

    def __init__(self, settings: RadioSettings, uri: str | None = None) -> None:
        check_settings(settings)
        self._settings = settings = settings.with_identity()
        self._most_samples = MAX_SAMPLES // settings.open_channels
        self._waveform = Waveform(settings, self._most_samples)
        length = 0 if self._waveform.own is None else self._waveform.own.shape[1]
        if length % 2 and 2 * length > self._most_samples:
            raise InputError(
                f"the waveform to send has {length:,} samples, and a Pluto loops one so long "
                "only if the number is even. Add or remove a sample."
            )
        self._rng = np.random.default_rng(settings.seed)
        (self._test_rng,) = spawn(self._rng, 1)
        self._settled = self._closed = False
        self._floors: list[checks.Floor] = []
        self._pair = likely_pairs(settings)[0]
        self._follower: Follower | None = None
        self._reading = ExitStack()  # Holds a stream's thread, which must end before its buffers.
        self._unheard: list[str] = []
        self._level_warnings: list[str] = []
        self._setup = PlutoSetup(PlutoLink(choose_uri(uri), settings.open_channels), settings)
        self._link = self._setup.link
        atexit.register(self.close)  # A buffer still open at exit crashes libiio.
        try:
            self._setup.apply()
            check_rate(settings, self.sample_rate_hz)
        except BaseException:
            self.close()
            raise

    @property
    def sample_rate_hz(self) -> float:
        return float(self._setup.read_back["sample_rate_hz"])

    @property
    def meta(self) -> dict[str, Any]:
        identity = self._link.identity
        return {
            "radio": "pluto",
            "simulated": any("emulat" in text.lower() for text in identity.values()),
            "full_scale": 1.0,
            "device": {
                "uri": self._link.uri,
                "model": identity.get("hw_model"),
                "serial": identity.get("hw_serial"),
                "firmware": identity.get("fw_version"),
            },
            "settings": {
                **self._setup.read_back,
                "oversampling": oversampling_for(self.sample_rate_hz),
                **self._settings.meta,
            },
            "gaps": [],
            "warnings": self._waveform.warnings + self._setup.warnings + self._level_warnings,
            **({"unheard_ports": self._unheard} if self._unheard else {}),
            **self._waveform.meta,
        }

    def capture(self, samples: int) -> Capture:
        if not 0 < samples <= self._most_samples:
            raise InputError(f"--samples is {samples}; a Pluto takes 1 to {self._most_samples}.")
        loop = self._waveform.loop(max(samples, _SHORT_SAMPLES), self._rng, self.sample_rate_hz)
        if self._waveform.own is None:
            # One period holds the capture, so that its end is new to a fit on its start. The loop
            # pauses before it repeats, so RX starts from silence just as `tx` does.
            padded = min(self._most_samples, 8 * -(-(loop.shape[1] + _PAUSE_SAMPLES) // 8))
            loop = np.pad(loop, ((0, 0), (0, padded - loop.shape[1])))
        self._settle()
        period, follower = loop.shape[1], Follower(loop, pair=self._pair)
        length = period + max(samples, _SHORT_SAMPLES)
        with self._transmitting(loop):
            self._link.take_overflow_flag()
            reading = self._retrying(lambda: self._read_following(follower, length))
            overflow = self._link.take_overflow_flag()
        start = (-reading.position - LAG_SAMPLES) % period
        received = reading.rx[:, start : start + samples].copy()
        tx, rx = self._settings.tx_and_rx(looped(loop, 0, samples), received)
        noise = self.noise()
        self._judge_levels(loop, reading)
        meta = {**self.meta, "period_samples": period, "overflow_flag": overflow}
        return Capture(tx, rx, self.sample_rate_hz, noise, meta=meta)

    def noise(self) -> np.ndarray:
        if self._setup.keyed:
            raise RadioError("cannot record the noise floor while blocks() is transmitting.")
        self._settle()
        silent = self._retrying(lambda: self._read(checks.LISTEN_SAMPLES))
        self._floors = [checks.floor_of(row) for row in silent]
        return self._settings.antenna_rows(checks.noise_of(self._floors))

    def blocks(self, send: TxQueue | None = None) -> Iterator[Block]:
        if send:
            check_stream_rate(self._settings, self.sample_rate_hz)
        self.noise()
        loop = self._waveform.loop(LIVE_PERIOD_SAMPLES, self._rng, self.sample_rate_hz)
        if not (send and self._follower):
            self._follower = Follower(loop, pair=self._pair)
        try:
            if send:
                yield from self._streamed(send, loop, self._follower)
            else:
                yield from self._separate_blocks(loop, self._follower)
        except RadioError:
            if not self._closed:  # Otherwise another thread closed the radio under us.
                raise

    def _streamed(
        self, send: TxQueue, test_frames: np.ndarray, looping: Follower
    ) -> Iterator[Block]:
        rate_hz, noise_power = self.sample_rate_hz, self._floors[self._pair[0]].power
        streaming = Streaming(self._settings, rate_hz, noise_power, _PORTS)
        send.start(len(test_frames), TX_QUEUE_S)

        @contextmanager
        def start_run(_fault: Broken | None, _failures: int) -> Iterator[Run]:
            history = TxHistory(send, test_frames, rate_hz)
            with self._transmitting(None), self._reading:
                duplex = Duplex(self._link, history, self._settings)
                reading = streaming.reading(duplex.receive, duplex.backlog_samples)
                follower = HistoryFollower(history, looping, stamped=False)
                yield follower, self._reading.enter_context(reading), duplex.queue_samples

        yield from streaming.blocks(start_run)
        if send.failure:
            raise send.failure

    def _separate_blocks(self, loop: np.ndarray, follower: Follower) -> Iterator[Block]:
        """Each is matched to its own stretch of the loop."""
        size = BLOCK_SAMPLES + self._waveform.longest_pause_samples  # Or it may hold nothing.
        last = None
        with self._transmitting(loop):
            while not self._closed:
                attempts = _ATTEMPTS if last is None else _LIVE_ATTEMPTS
                now = self._retrying(lambda: self._read_following(follower, size), attempts)
                if last is None:
                    self._judge_levels(loop, now)
                sent = looped(loop, now.position + LAG_SAMPLES, size)
                tx, rx = self._settings.tx_and_rx(sent, now.rx)
                lost = self._lost_between(last, now, follower.period) if last else 0
                yield Block(tx, rx, lost, aligned=last is None, received_s=now.received_s)
                last = now

    def check_digital_loopback(self) -> str:
        """Send frames round inside the chip with TX muted; say how it went, or raise RadioError."""
        rows = range(self._link.channels)
        waveform = np.stack(
            [make_waveform(_SHORT_SAMPLES, self._rng, self.sample_rate_hz) for _ in rows]
        )
        if not self._link.set_optional(LOOPBACK, 1):  # Never 2, which retransmits what it receives.
            return "not offered by this firmware"
        try:
            self._link.start_cyclic(waveform)
            rx = self._retrying(lambda: self._read(_SHORT_SAMPLES))
        finally:
            self._stop()
            with suppress(LinkLost):
                self._link.set_optional(LOOPBACK, 0)
        follower = Follower(waveform)
        follower.find(0, rx[0])
        changed = np.count_nonzero(rx != looped(waveform, -follower.offset, _SHORT_SAMPLES))
        if changed > rx.size // 2:  # Not stray errors: the mode is ignored, or is not bit-exact.
            self._setup.warnings.append(
                "the digital loopback did not return our samples, so only the RF loopback counts."
            )
            return "inconclusive: our samples did not come back as sent"
        if changed:
            raise RadioError(
                f"the Pluto's digital loopback changed {changed} of {rx.size} samples. Power it "
                "off and on, or try a lower --sample-rate."
            )
        return f"passed: {rx.size:,} samples came back exactly"

    def close(self) -> None:
        with uninterrupted():
            if self._closed:
                return
            self._closed = True
            atexit.unregister(self.close)
            self._reading.close()
            already_reported = self._link.lost
            self._setup.release()
        if self._setup.keyed and not already_reported:
            raise RadioError(f"could not mute the Pluto at {self._link.uri}. Unplug it.")

    def _settle(self) -> None:
        """Once: choose the RX gain on the loudest of the waveform, and freeze the tracking."""
        if self._settled:
            return
        test = self._waveform.loudest.burst(0, _SHORT_SAMPLES, self._test_rng, self.sample_rate_hz)
        with self._transmitting(test):
            if self._settings.rx_gain_db is None:
                self._choose_rx_gain(test, self._settings.antenna_channels)
            if (reference := self._settings.reference_channel) is not None:
                self._choose_rx_gain(test, [reference])
            if len(test) > 1:
                self._choose_pair(test)
            if not self._settings.keep_tracking:
                self._setup.set_tracking(False)
        self._settled = True

    @contextmanager
    def _transmitting(self, loop: np.ndarray | None) -> Iterator[None]:
        gain_db = self._settings.tx_gain_db
        try:
            if loop is not None:
                repeats = -(-_SHORT_SAMPLES // loop.shape[1])
                repeats += repeats * loop.shape[1] % 2  # Buffers align to 8 bytes.
                self._link.start_cyclic(self._settings.for_every_tx(np.tile(loop, repeats)))
            self._setup.key(DEFAULT_TX_GAIN_DB if gain_db is None else gain_db)
            time.sleep(_SETTLE_S)
            yield
        finally:
            self._stop()

    def _stop(self) -> None:
        with uninterrupted():
            if self._link.lost:
                self._link.close()  # The daemon stops TX; `close` mutes it over a new link.
            elif not self._closed:
                try:
                    self._setup.mute()
                finally:
                    if not self._link.lost:
                        self._link.stop_buffers()
                        self._link.set_queues()

    def _choose_rx_gain(self, tx: np.ndarray, channels: list[int]) -> None:
        def receive_at(gain_db: float) -> tuple[np.ndarray, np.ndarray]:
            self._setup.set_rx_gain(gain_db, channels)
            return tx, self._retrying(lambda: self._read(_SHORT_SAMPLES))[channels]

        least_db, most_db = self._setup.rx_gains_db
        rx_gain_for(receive_at, _FIRST_RX_GAIN_DB, least_db, min(most_db, _MOST_RX_GAIN_DB))
        time.sleep(_SETTLE_S)

    def _choose_pair(self, tx: np.ndarray) -> None:
        """Follow whichever RX and TX are coupled most, however the cables run."""
        rx = self._retrying(lambda: self._read(_SHORT_SAMPLES))

        def power(pair: tuple[int, int]) -> float:
            found = Follower(tx, pair=pair).find(0, rx[pair[0]])
            return found.power if found else 0.0

        self._pair = max(likely_pairs(self._settings), key=power)

    def _retrying(self, read: Callable[[], T], attempts: int = _ATTEMPTS) -> T:
        for _ in range(attempts - 1):
            with suppress(BrokenBlock, checks.WaveformMissing):
                return read()
        try:
            return read()
        except BrokenBlock as fault:
            raise RadioError(
                f"the Pluto gave no whole block in {attempts} attempts: {fault}. Lower "
                "--sample-rate or --samples, and close any other program that uses it."
            ) from None

    def _read(self, samples: int) -> np.ndarray:
        rx = self._link.receive(_STALE_SAMPLES + samples, self.sample_rate_hz)
        return rx[:, _STALE_SAMPLES:]

    def _read_following(self, follower: Follower, samples: int) -> _Reading:
        """Read a block, find it in the loop, and check that it follows the loop throughout."""
        asked_s = time.monotonic()
        rx = self._read(samples + 2 * _MARGIN_SAMPLES)
        received_s = time.monotonic()
        found = follower.find(0, rx[follower.rx_row])
        if found is None:
            raise checks.WaveformMissing(_PORTS, crowded=any(f.busy_share for f in self._floors))
        if not found.whole:
            raise BrokenBlock("samples were lost in the middle of it")
        kept = rx[:, _MARGIN_SAMPLES:-_MARGIN_SAMPLES]
        return _Reading(kept, _MARGIN_SAMPLES - follower.offset, asked_s, received_s)

    def _lost_between(self, last: _Reading, now: _Reading, period: int) -> int:
        """The loop gives the count modulo its period, and the host's clock the whole periods."""
        in_loop = (now.position - last.position - last.rx.shape[1]) % period
        by_clock = (now.asked_s - last.asked_s) * self.sample_rate_hz - last.rx.shape[1]
        return in_loop + max(0, round((by_clock - in_loop) / period)) * period

    def _judge_levels(self, loop: np.ndarray, reading: _Reading) -> None:
        settings, floors, rx = self._settings, self._floors, reading.rx
        tx = looped(loop, reading.position, rx.shape[1])
        if len(rx) > 1:
            self._unheard = unheard_ports(settings, tx, coupled_powers(tx, rx))
        warnings = channel_warnings(settings, tx, rx, floors, self._unheard)
        noise_dbfs = min(checks.level_dbfs(floors[k].noise) for k in settings.antenna_channels)
        if not warnings and noise_dbfs < _LEAST_NOISE_DBFS:
            warnings.append(
                "with TX silent the noise is under one step of the ADC, so the recorded floor is "
                "too low. For a true one, lower --tx-gain and raise --rx-gain."
            )
        self._level_warnings = warnings + self._waveform.blind_spots
