"""One run of both streams, from setting them up to a silent transmitter.

A position is a count of samples since the run's first. It follows the device's time stamps where
there are any, so it includes what was lost.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction

import numpy as np

from sdrsic.errors import RadioError
from sdrsic.radio.soapy import binding, sender
from sdrsic.radio.soapy.faults import broken_by, link_lost
from sdrsic.radio.soapy.frontend import Frontend
from sdrsic.radio.soapy.stream_sender import StreamSender
from sdrsic.radio.streaming import Broken
from sdrsic.radio.tx_history import HistoryFollower, TxHistory
from sdrsic.system.interrupts import uninterrupted

_READ_TIMEOUT_S = 0.1  # Ctrl-C waits for a read to end.
_LEAD_S = 0.05
_MOST_AHEAD_S = 0.25
_TIMED_DELAY_SAMPLES = 1 << 16
_MANY_GAPS = 50


@contextmanager
def running(frontend: Frontend, attempt: int = 0) -> Iterator["Duplex"]:
    """Start RX and let it settle. Each further `attempt` allows TX twice as long to start."""
    duplex = Duplex(frontend, _LEAD_S * 2**attempt)
    frontend.stop_run = duplex.stop
    try:
        duplex.start()
        yield duplex
    except binding.DriverError as error:
        raise link_lost(str(error)) from error
    finally:
        with uninterrupted():
            duplex.stop()


class Duplex:
    """Fresh streams for each run, so that no sample or status of an earlier one is left over."""

    def __init__(self, frontend: Frontend, lead_s: float) -> None:
        self.position = 0
        self.timed = False
        self._frontend, self._lead_s, self._rate_hz = frontend, lead_s, frontend.rate_hz
        # Exact, since a float cannot hold a time in nanoseconds for long.
        self._samples_per_ns = Fraction(frontend.rate_hz) / 10**9
        self._streams: dict[int, binding.Stream] = {}
        # The last stamp, with its position. Times count from it and not from the first, because a
        # LimeSDR stamps at the rate asked for, which is a hair off the rate that it reads back.
        self._stamp: tuple[int, int] | None = None
        self._first_stamp: tuple[int, int] | None = None
        self._started_s = time.monotonic()
        self._sender: sender.Sender | None = None
        self._receiving = self._ended_abruptly = False
        self._scratch = self.buffer(1 << 16)

    def buffer(self, samples: int) -> np.ndarray:
        """Room for that many samples of each RX."""
        return np.empty((self._frontend.settings.open_channels, samples), np.complex64)

    def start(self) -> None:
        frontend = self._frontend
        try:
            for way in (binding.TX, binding.RX):
                with uninterrupted():
                    self._streams[way] = frontend.open_stream(way)
            # No sooner, or a bladeRF drops RX's. No later, as a LimeSDR calibrates on activation.
            frontend.apply_gains()
            with uninterrupted(), frontend.calibrating():
                codes = [self._streams[binding.TX].activate(), self._start_rx()]
        except binding.DriverError as error:
            raise RadioError(
                f"cannot start the radio's streams: {error}. Check that it is still connected and "
                "that no other program is using it."
            ) from error
        for code, side in zip(codes, ("TX", "RX"), strict=True):
            if code < 0 and code != binding.NOT_SUPPORTED:  # Some streams need no activation.
                raise broken_by(code, side)
        self._started_s, self._receiving = time.monotonic(), True
        settle_samples = max(16384, round(frontend.settle_s * self._rate_hz))
        self.skip_to(settle_samples // 2)
        frontend.stop_dc_tracking()
        self.skip_to(settle_samples)

    def _start_rx(self) -> int:
        """At once where that is allowed, since every driver treats a timed start its own way."""
        device, stream = self._frontend.device, self._streams[binding.RX]
        try:
            return stream.activate()
        except binding.DriverError:
            if len(self._frontend.channels.streamed) == 1 or not device.ask("hasHardwareTime", ""):
                raise
        # UHD starts several channels only at a time. Setting the streams up rewrote its clock.
        return stream.activate(device.call("getHardwareTime", "") + round(self._lead_s * 1e9))

    def transmit(self, waveform: np.ndarray, *, loop: bool = False) -> int:
        """Start sending. Returns the position at which it begins, or the earliest that it can."""
        schedule = self._schedule()
        self._sender = sender.Sender(self._streams[binding.TX], waveform, schedule, loop=loop)
        self._sender.begin()
        return schedule.start

    def transmit_stream(self, history: TxHistory, follower: HistoryFollower) -> int:
        """The same for samples that are sent once."""
        schedule = self._schedule()
        follower.expect(schedule.start)
        self._sender = StreamSender(
            self._streams[binding.TX], schedule, history, follower, self.now
        )
        self._sender.begin()
        return schedule.start

    @property
    def can_time_tx(self) -> bool:
        """A clock is of no use if RX is not stamped by it."""
        return self._frontend.timed_tx and self._stamp is not None

    def _schedule(self) -> sender.Schedule:
        self._frontend.stamped_rx = self._stamp is not None
        self._frontend.timed_tx = self.timed = self.can_time_tx
        return sender.Schedule(
            self.now() + round(self._lead_s * self._rate_hz) if self.timed else self.position,
            self._time_at if self.timed else None,
            timeout_s=self._lead_s + _READ_TIMEOUT_S,
            margin_samples=self.mtu_samples,
            most_ahead_samples=round(_MOST_AHEAD_S * self._rate_hz),
        )

    @property
    def mtu_samples(self) -> int:
        return min(self._streams[binding.RX].mtu_samples, 1 << 20)

    @property
    def longest_delay_samples(self) -> int:
        """How long after the position that `transmit` gave the waveform may take to show in RX."""
        queued = 4 * self.mtu_samples + round(2 * self._lead_s * self._rate_hz)
        return self._frontend.extra_delay_samples + (_TIMED_DELAY_SAMPLES if self.timed else queued)

    def now(self) -> int:
        """The position that the ADC has reached by the radio's clock, or else the last one read."""
        position = self.position
        if not self.can_time_tx:
            return position
        now = self._position_at(self._frontend.device.ask("getHardwareTime", "", default=0))
        # A clock so far ahead is not the stamps' clock.
        return max(now, position) if now - position <= 2 * self._rate_hz else position

    def backlog_samples(self) -> int:
        """About how many samples the device has taken that we have not read yet."""
        by_host = round((time.monotonic() - self._started_s) * self._rate_hz)
        return max(0, (self.now() if self.can_time_tx else by_host) - self.position)

    def skip_to(self, position: int) -> None:
        """Throw RX away up to `position`. Gaps do not matter here, so one may lead past it."""
        while self.position < position:
            self._read(self._scratch[:, : position - self.position])
        self._streams[binding.RX].errors()

    def receive(self, into: np.ndarray, *, filled: int = 0) -> int:
        """Fill `into` with contiguous samples, and return the position of the first.

        The first `filled` are there already. A gap starts it afresh.
        """
        gaps = 0
        while filled < into.shape[1]:
            count, gap = self._read(into[:, filled:])
            if gap:
                if (gaps := gaps + 1) > _MANY_GAPS:
                    raise broken_by(gap, "RX")
                into[:, :count], filled = into[:, filled : filled + count], 0
            filled += count
        self._streams[binding.RX].errors()
        return self.position - filled

    def receive_until_gap(self, into: np.ndarray) -> tuple[int, Broken | None]:
        """Fill `into` up to the first gap. Returns how far that was, and the gap's cause."""
        filled = 0
        while filled < into.shape[1]:
            count, gap = self._read(into[:, filled:])
            if gap:
                return filled, broken_by(gap, "RX")
            filled += count
        if codes := self._streams[binding.RX].errors():  # A LimeSDR's other way to report loss.
            raise broken_by(codes[0], "RX")
        return filled, None

    def finish(self) -> Broken | None:
        """Raise if the burst, which should be over by now, did not go out whole and on time.

        Returns a fault that was reported but may be none, for the samples to settle.
        """
        assert self._sender
        self._sender.wait(sender.STALL_S)
        if self._sender.running:
            raise link_lost("TX takes no more samples")
        return self._sender.check()

    def stop_sending(self) -> None:
        if self._sender:
            self._sender.stop()

    def stop(self) -> None:
        """End the burst, then mute TX and close both streams, whatever state they are in."""
        if self._frontend.stop_run != self.stop:
            return
        self._frontend.stop_run = None
        try:
            if self._sender:
                self._end_burst(self._sender)
        finally:
            self._frontend.mute()
            if self._sender and self._sender.running:
                self._frontend.device.abandon()
            else:
                for stream in reversed(self._streams.values()):  # Closing TX stops a bladeRF's RX.
                    stream.close()

    def _end_burst(self, sending: sender.Sender) -> None:
        sending.stop()
        self._frontend.timed_tx &= not sending.refused_time
        deadline_s = time.monotonic() + sender.STALL_S / 2
        # Read on while TX drains: the gain must not change on the air.
        with suppress(RadioError):
            while self._receiving and time.monotonic() < deadline_s:
                if self.position >= sending.end:
                    sending.wait(0.02)
                    if not sending.running and self.position >= sending.end:
                        break
                self._read_once(self._scratch)
        sending.wait(sender.STALL_S + self._lead_s)

    def _read(self, into: np.ndarray) -> tuple[int, int]:
        """Read some samples. Returns their count, and the code of a loss before them, or 0."""
        if self._sender:
            room = self._sender.room(self.position)
            into = into[:, :room]
        gap, loss, deadline_s = 0, 0, time.monotonic() + sender.STALL_S
        expected = self.position
        while True:
            if self._sender and self._sender.failure:
                raise self._sender.failure
            lost_before = loss
            count, loss = self._read_once(into)
            gap = gap or loss
            if count:
                if gap != binding.OVERFLOW or not self._stamp or self._stamp[1] != expected:
                    return count, gap
                # An overflow with no jump in time is how a bladeRF says that TX was late.
                if self._sender and self.timed:
                    self._sender.was_late(binding.TIME_ERROR)
                return count, 0
            if lost_before and not loss:  # Under UHD 4.0 and 4.1, an overflow stops a B2xx.
                self._start_rx()
            if time.monotonic() > deadline_s:
                self._receiving = False
                raise broken_by(gap, "RX") if gap else link_lost("RX gives no samples (timeout)")

    def _read_once(self, into: np.ndarray) -> tuple[int, int]:
        count, flags, time_ns = self._streams[binding.RX].read(into, _READ_TIMEOUT_S)
        if count in (binding.OVERFLOW, binding.CORRUPTION):
            return 0, count
        if count in (0, binding.TIMEOUT):
            time.sleep(0.0005)  # Some drivers return at once, whatever the timeout.
            return 0, 0
        if count < 0:
            raise broken_by(count, "RX")
        first = self.position
        if flags & binding.HAS_TIME:
            first = self._position_at(time_ns)
            if first < self.position:
                raise Broken("the radio's time stamps ran backwards", "Reconnect the radio.")
            self._note_stamp(time_ns, first)
        lost = first != self.position or self._ended_abruptly
        self._ended_abruptly = bool(flags & binding.END_ABRUPT)  # The loss follows these samples.
        self.position = first + count
        return count, binding.OVERFLOW if lost else 0

    def _position_at(self, time_ns: int) -> int:
        stamp_ns, stamp_position = self._stamp or (time_ns, self.position)
        return stamp_position + round((time_ns - stamp_ns) * self._samples_per_ns)

    def _time_at(self, position: int) -> int:
        assert self._stamp
        stamp_ns, stamp_position = self._stamp
        return stamp_ns + round((position - stamp_position) / self._samples_per_ns)

    def _note_stamp(self, time_ns: int, position: int) -> None:
        """Take the rate that the stamps show, or each write would overlap the last by a sample."""
        self._stamp = time_ns, position
        first_ns, first_position = self._first_stamp = self._first_stamp or self._stamp
        samples, took_ns = position - first_position, time_ns - first_ns
        if samples and abs(samples / self._samples_per_ns - took_ns) > 1:  # Past their rounding.
            self._samples_per_ns = Fraction(samples, took_ns)
