"""Tells our own frames, leaked into the receiver, from other stations'."""

import zlib
from functools import cached_property

import numpy as np

from sdrsic.wlan import mac
from sdrsic.wlan.baseband import Source
from sdrsic.wlan.receiver import Frame, iter_frames


class OwnFrames:
    """`frame in own_frames` says whether we sent it.

    With `tx`, that is judged by decoding it. An intact frame is ours if TX holds the same octets
    under the same scrambler seed; a damaged one already if TX holds one of its rate and length.
    Our address alone decides only without `tx`, or for a frame sent while TX was not recorded.
    """

    def __init__(self, tx: Source | None, oversampling: float) -> None:
        self._tx = tx
        self._oversampling = oversampling

    def __contains__(self, frame: Frame) -> bool:
        bears_our_address = mac.sender(frame.psdu) == mac.OWN_ADDRESS
        if self._tx is None:
            return bears_our_address
        sent, numbers = self._sent
        if (_content(frame) if frame.fcs_ok else _header(frame)) in sent:
            return True
        # If TX used this sequence number for other octets, the far end shares our address.
        return bears_our_address and bool(numbers) and mac.sequence(frame.psdu) not in numbers

    @cached_property
    def _sent(self) -> tuple[set[tuple[int, ...]], set[int]]:
        """What marks the frames in TX, and the sequence numbers that our address used there."""
        assert self._tx is not None
        sent, numbers = set(), set()
        for frame in iter_frames(_Twice(self._tx), self._oversampling, channel_width_hz=1):
            if frame.start_sample >= len(self._tx):
                break
            sent |= {_header(frame), _content(frame)}
            if frame.sender == mac.OWN_ADDRESS:
                numbers.add(mac.sequence(frame.psdu))
        return sent, numbers


def _header(frame: Frame) -> tuple[int, ...]:
    return frame.rate_mbps, len(frame.psdu)


def _content(frame: Frame) -> tuple[int, ...]:
    # The CRC of a whole intact frame is a constant, so its FCS is left out.
    return *_header(frame), frame.scrambler_seed, zlib.crc32(frame.psdu[:-4])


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
