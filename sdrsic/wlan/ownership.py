"""Tells our own frames, leaked into the receiver, from other stations'."""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdrsic.dsp.samples import Source
from sdrsic.wlan import mac
from sdrsic.wlan.receiver import Frame, iter_frames

_COMPARED_POINTS = 128
_ALIKE = 0.45  # Five times the correlation of unrelated points. Ours reach it at -5 dB of SINR.


def stated_address(meta: Mapping[str, Any]) -> str | None:
    """Ours, if a radio's or a recording's metadata has it."""
    settings = meta.get("settings")
    address = settings.get("address") if isinstance(settings, Mapping) else None
    return address if isinstance(address, str) else None


class OwnFrames:
    """`frame in own_frames` says whether we sent it. `txs` has the samples of each transmitter.

    That is judged by decoding them. An intact frame is ours if TX holds the same octets under the
    same scrambler seed. A damaged one is if TX holds one of its rate and length whose subcarriers
    correlate with its own.

    `recorded` are the spans of the received signal whose TX is known to be in `txs`. Elsewhere a
    frame is also ours by its address: one that TX uses, or without TX, `address`.
    """

    def __init__(
        self,
        txs: Sequence[Source],
        oversampling: float,
        address: str | None = None,
        recorded: Sequence[range] = (),
    ) -> None:
        self._txs, self._oversampling = txs, oversampling
        self._address, self._recorded = address or mac.OWN_ADDRESS, recorded

    def __contains__(self, frame: Frame) -> bool:
        sender, psdu = mac.sender(frame.psdu), frame.psdu
        if not self._txs:
            return sender == self._address
        contents, points, numbers = self._sent
        if frame.fcs_ok and _content(frame) in contents:
            return True
        alike = None if frame.fcs_ok else points.get(_shape(frame))
        if alike is not None and np.abs(alike @ _points(frame).conj()).max() > _ALIKE:
            return True
        if any(frame.start_sample in span and frame.end_sample in span for span in self._recorded):
            return False
        # If TX used this sequence number for other octets, the far end shares our address.
        return sender in numbers and mac.sequence(psdu) not in numbers[sender]

    @cached_property
    def _sent(self) -> "_Sent":
        contents, points, numbers = set(), defaultdict(list), defaultdict(set)
        for tx in self._txs:
            for frame in iter_frames(_Twice(tx), self._oversampling, channel_width_hz=1):
                if frame.start_sample >= len(tx):
                    break
                contents.add(_content(frame))
                points[_shape(frame)].append(_points(frame))
                if frame.sender:
                    numbers[frame.sender].add(mac.sequence(frame.psdu))
        return _Sent(contents, {shape: np.array(rows) for shape, rows in points.items()}, numbers)


class _Sent(NamedTuple):
    contents: set[tuple[int, ...]]
    points: dict[tuple[int, ...], np.ndarray]  # A row for each frame of that rate and length.
    numbers: dict[str, set[int]]  # The sequence numbers that each address used.


def _points(frame: Frame) -> np.ndarray:
    """Equalised subcarriers from all over the frame, by phase alone, so that none stands out."""
    chosen = frame.points[np.linspace(0, len(frame.points) - 1, _COMPARED_POINTS).astype(int)]
    return (np.exp(1j * np.angle(chosen)) / _COMPARED_POINTS**0.5).astype(np.complex64)


def _shape(frame: Frame) -> tuple[int, ...]:
    return frame.rate_mbps, len(frame.psdu)


def _content(frame: Frame) -> tuple[int, ...]:
    # The CRC of a whole intact frame is a constant, so its FCS is left out.
    return *_shape(frame), frame.scrambler_seed, zlib.crc32(frame.psdu[:-4])


class _Twice:
    """A radio may loop its waveform, and so send a frame that wraps round the end of TX."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __len__(self) -> int:
        return 2 * len(self._source)

    def __getitem__(self, span: slice, /) -> np.ndarray:
        start, stop, _ = span.indices(len(self))
        once = len(self._source)
        again = self._source[max(start - once, 0) : max(stop - once, 0)]
        return np.concatenate([self._source[start:stop], again])
