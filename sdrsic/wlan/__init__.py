"""802.11a/g OFDM: a transmitter and a receiver, on arrays of complex baseband samples."""

from sdrsic.wlan.mac import with_fcs
from sdrsic.wlan.receiver import Frame, decode, iter_frames
from sdrsic.wlan.transmitter import encode_frame
from sdrsic.wlan.waveform import PEAK_AMPLITUDE, Traffic, traffic

__all__ = [
    "PEAK_AMPLITUDE", "Frame", "Traffic", "decode", "encode_frame", "iter_frames", "traffic",
    "with_fcs",
]  # fmt: skip
