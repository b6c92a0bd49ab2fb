"""The receiver: every frame of a recording of any length."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from sdrsic.dsp.samples import Source
from sdrsic.errors import InputError
from sdrsic.system.blas import one_thread
from sdrsic.units import to_db
from sdrsic.wlan import detect, mac, phy
from sdrsic.wlan.baseband import Baseband
from sdrsic.wlan.demodulate import demodulate
from sdrsic.wlan.quick import demodulate_quickly
from sdrsic.wlan.synchronise import Reader, lock_on

_BLOCK_SAMPLES = 1 << 16
_MARGIN_SAMPLES = 1024  # A block is searched with this much of its neighbours.
_ROUGHNESS_SAMPLES = 2 * phy.SYMBOL_SAMPLES  # By which a candidate may precede its frame.
_SHORTEST_FRAME_SAMPLES = phy.PREAMBLE_SAMPLES + 2 * phy.SYMBOL_SAMPLES
_SUCCESSOR_SEARCH_SAMPLES = _SHORTEST_FRAME_SAMPLES + 176  # With the short training, and a period.
LEAST_OVERSAMPLING = 53 / 64  # The used subcarriers just fit.


@dataclass(frozen=True, eq=False)
class Frame:
    """A received frame. Positions count the recording's own samples.

    `rate_mbps` is the rate's name in a 20 MHz channel. `evm_db` is the RMS error of the equalised
    DATA subcarriers against the decoded frame. `points` are those subcarriers, without pilots.
    `mirrored` says that I and Q were swapped.
    """

    start_sample: int
    end_sample: int
    rate_mbps: int
    psdu: bytes
    fcs_ok: bool
    evm_db: float
    carrier_offset_hz: float
    scrambler_seed: int
    mirrored: bool
    points: np.ndarray = field(repr=False)

    @property
    def sender(self) -> str | None:
        """The transmitter's MAC address, if the frame is intact and carries one."""
        return mac.sender(self.psdu) if self.fcs_ok else None

    def to_json(self) -> dict[str, Any]:
        return {
            "start_sample": self.start_sample,
            "end_sample": self.end_sample,
            "rate_mbps": self.rate_mbps,
            "octets": len(self.psdu),
            "fcs_ok": self.fcs_ok,
            "evm_db": round(self.evm_db, 2),
            "carrier_offset_hz": round(self.carrier_offset_hz),
            "scrambler_seed": self.scrambler_seed,
            "mirrored": self.mirrored,
            "sender": self.sender,
            "psdu_hex": self.psdu.hex(),
        }


def decode(
    samples: Source,
    sample_rate_hz: float = phy.CHANNEL_WIDTH_HZ,
    *,
    channel_width_hz: float = phy.CHANNEL_WIDTH_HZ,
) -> list[Frame]:
    """The frames in `samples`, in order, damaged ones too. See `iter_frames`."""
    return list(iter_frames(samples, sample_rate_hz, channel_width_hz=channel_width_hz))


def iter_frames(
    samples: Source,
    sample_rate_hz: float = phy.CHANNEL_WIDTH_HZ,
    *,
    channel_width_hz: float = phy.CHANNEL_WIDTH_HZ,
    on_progress: Callable[[float], None] | None = None,
) -> Iterator[Frame]:
    """Yield each frame that has a valid SIGNAL field and was recorded to its end.

    `samples` may have any scale and any rate that spans the channel. They are read a block at a
    time, so memory stays bounded. `on_progress` is given the fraction done.
    """
    if np.ndim(samples[:0]) != 1:
        raise InputError("the receiver takes one signal: pass a 1-D array of complex samples.")
    oversampling = _oversampling(sample_rate_hz, channel_width_hz)
    baseband = Baseband(samples, oversampling)
    receiver = _Receiver(baseband, oversampling, channel_width_hz)
    # The first block opens early, for a frame whose first samples were missed.
    for begin in range(-phy.PREAMBLE_SAMPLES, baseband.samples, _BLOCK_SAMPLES):
        end = min(begin + _BLOCK_SAMPLES, baseband.samples)
        yield from receiver.frames(begin, end)
        if on_progress:
            on_progress(end / max(baseband.samples, 1))


def _oversampling(sample_rate_hz: float, channel_width_hz: float) -> float:
    if not (sample_rate_hz > 0 and channel_width_hz > 0):
        raise InputError("the sample rate and the channel width must be positive.")
    oversampling = sample_rate_hz / channel_width_hz
    channel = f"a {channel_width_hz / 1e6:g} MHz channel"
    if oversampling < LEAST_OVERSAMPLING:
        raise InputError(
            f"{sample_rate_hz / 1e6:g} MS/s cannot hold {channel}. Check the sample rate, or give "
            "the channel width if the frames were sent at a slower clock."
        )
    if not oversampling <= phy.MAX_OVERSAMPLING:
        raise InputError(
            f"{sample_rate_hz / 1e6:g} MS/s is over {phy.MAX_OVERSAMPLING} times what {channel} "
            "needs. Check the sample rate, or decimate the recording first."
        )
    return oversampling


class _Receiver:
    """Works through a recording. Positions here count samples at the channel's own rate."""

    def __init__(self, baseband: Baseband, oversampling: float, channel_width_hz: float) -> None:
        self._baseband = baseband
        self._oversampling, self._channel_width_hz = oversampling, channel_width_hz
        self._taken_until = -phy.PREAMBLE_SAMPLES
        self._last_attempt: tuple[Reader, int] | None = None

    def frames(self, begin: int, end: int) -> Iterator[Frame]:
        """The frames that start in this block."""
        block = self._baseband.hold(begin - _MARGIN_SAMPLES, end - begin + 2 * _MARGIN_SAMPLES)
        yield from self._successors(begin, end)
        if self._taken_until - _ROUGHNESS_SAMPLES >= end:
            return
        readers, found = _search(self._baseband, block, begin - _MARGIN_SAMPLES)
        for start, offset in found:
            if max(begin, self._taken_until - _ROUGHNESS_SAMPLES) <= start < end:
                frame = None
                for read in readers:
                    frame = self._receive(read, start, offset, thorough=True) or frame
                    if frame and frame.fcs_ok:
                        break
                if frame and self._take(frame):
                    yield frame

    def _successors(self, begin: int, end: int) -> Iterator[Frame]:
        """Frames that follow too closely to hide another. They spare the block its search."""
        read = self._baseband.read
        while begin <= self._taken_until < end + _ROUGHNESS_SAMPLES:
            origin, frame = self._taken_until - phy.SYMBOL_SAMPLES, None
            for start, offset in detect.find_candidates(read(origin, _SUCCESSOR_SEARCH_SAMPLES)):
                if frame is None and start < _SHORTEST_FRAME_SAMPLES:
                    frame = self._receive(read, origin + start, offset, thorough=False)
            if not (frame and self._take(frame)):
                return
            yield frame

    def _take(self, frame: Frame) -> bool:
        """Move past `frame`, unless it starts during the one before."""
        start = round(frame.start_sample / self._oversampling)
        if start <= self._taken_until - phy.SYMBOL_SAMPLES:
            return False
        # A damaged frame's length may be wrong, so the search goes on right after its preamble.
        end = round(frame.end_sample / self._oversampling)
        self._taken_until = end if frame.fcs_ok else start + phy.PREAMBLE_SAMPLES
        return True

    def _receive(self, read: Reader, start: int, offset: float, *, thorough: bool) -> Frame | None:
        if (lock := lock_on(read, start, offset)) is None:
            return None
        samples = self._baseband.samples
        found, attempt = None, (read, lock.start)
        if attempt != self._last_attempt:  # The search comes back to a successor that failed.
            found = demodulate_quickly(read, lock, samples - lock.start)
        self._last_attempt = None if found else attempt
        if found is None and thorough:
            with one_thread():
                found = demodulate(read, lock, samples - lock.start)
        if found is None:
            return None
        end = lock.start + found.rate.frame_samples(len(found.psdu))
        intact = mac.fcs_ok(found.psdu)
        if not intact and end > samples + 2:
            return None
        return Frame(
            start_sample=max(round(lock.start * self._oversampling), 0),
            end_sample=round(min(end, samples) * self._oversampling),
            rate_mbps=found.rate.mbps,
            psdu=found.psdu,
            fcs_ok=intact,
            evm_db=to_db(found.error_power + 1e-15),
            carrier_offset_hz=found.carrier_offset * self._channel_width_hz,
            scrambler_seed=found.scrambler_seed,
            mirrored=lock.mirrored,
            points=found.points,
        )


def _search(
    baseband: Baseband, block: np.ndarray, origin: int
) -> tuple[list[Reader], list[tuple[int, float]]]:
    """The ways to read a block, as recorded and then with spurs removed; its likely preambles."""
    readers: list[Reader] = [baseband.read]
    found = detect.find_candidates(block)
    taps = detect.whitening_filter(block[max(-origin, 0) : baseband.samples - origin])
    if taps is not None:
        readers.append(partial(_read_filtered, baseband, taps))
        found = detect.merged(detect.find_candidates(readers[-1](origin, len(block))), found)
    return readers, [(origin + start, offset) for start, offset in found]


def _read_filtered(baseband: Baseband, taps: np.ndarray, start: int, count: int) -> np.ndarray:
    return detect.filtered(baseband.read(start - len(taps) // 2, count + len(taps) - 1), taps)
