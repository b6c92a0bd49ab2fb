"""Frames as a pcap file with radiotap headers, which Wireshark and tshark open."""

import struct
from typing import BinaryIO

from sdrsic.wlan import phy
from sdrsic.wlan.receiver import Frame

_MAGIC_NANOSECONDS = 0xA1B23C4D
_LINK_RADIOTAP = 127
_HAS_FLAGS_AND_RATE = 0b110
_FCS_AT_END, _BAD_FCS = 0x10, 0x40


class PcapWriter:
    """Stamps each frame with the time since the recording's first sample."""

    def __init__(self, file: BinaryIO, sample_rate_hz: float, channel_width_hz: float) -> None:
        self._file = file
        self._sample_rate_hz = sample_rate_hz
        self._clock = channel_width_hz / phy.CHANNEL_WIDTH_HZ
        file.write(struct.pack("<IHHiIII", _MAGIC_NANOSECONDS, 2, 4, 0, 0, 65535, _LINK_RADIOTAP))

    def write(self, frame: Frame) -> None:
        flags = _FCS_AT_END | (0 if frame.fcs_ok else _BAD_FCS)
        half_mbps = min(round(2 * frame.rate_mbps * self._clock), 127)
        packet = struct.pack("<BxHIBB", 0, 10, _HAS_FLAGS_AND_RATE, flags, half_mbps) + frame.psdu
        seconds, rest_ns = divmod(round(1e9 * frame.start_sample / self._sample_rate_hz), 10**9)
        self._file.write(struct.pack("<IIII", seconds, rest_ns, len(packet), len(packet)) + packet)
