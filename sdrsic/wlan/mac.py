"""As much of the MAC as a test link needs: a data frame's header, its sender, and the FCS."""

import zlib
from functools import cache

# Locally administered (02), then "SDR" in ASCII.
OWN_ADDRESS = "02:53:44:52:00:01"
FAR_END_ADDRESS = "02:53:44:52:00:02"
_NETWORK = "02:53:44:52:00:00"
# LLC/SNAP with the EtherType that IEEE 802 keeps for local experiments.
_LLC = bytes.fromhex("aaaa0300000088b5")
_RESIDUE = 0x2144DF1C  # The CRC-32 of any octets followed by their own.
OVERHEAD_OCTETS = 24 + len(_LLC) + 4


def with_fcs(octets: bytes) -> bytes:
    """`octets` followed by their frame check sequence, a CRC-32."""
    return octets + zlib.crc32(octets).to_bytes(4, "little")


def fcs_ok(psdu: bytes) -> bool:
    return len(psdu) > 4 and zlib.crc32(psdu) == _RESIDUE


def data_frame(payload: bytes, *, source: str, sequence: int) -> bytes:
    """A data frame from `source` to the link's other station. It reserves no air time."""
    number = (sequence % 4096 << 4).to_bytes(2, "little")
    return with_fcs(_header(source) + number + _LLC + payload)


@cache
def _header(source: str) -> bytes:
    destination = OWN_ADDRESS if source == FAR_END_ADDRESS else FAR_END_ADDRESS
    return b"\x08\0\0\0" + bytes.fromhex((destination + source + _NETWORK).replace(":", ""))


def sender(psdu: bytes) -> str | None:
    """The transmitter's address; `None` for frames that carry none, such as ACK and CTS."""
    return psdu[10:16].hex(":") if len(psdu) >= 20 else None


def sequence(psdu: bytes) -> int:
    """A data frame's sequence number."""
    return int.from_bytes(psdu[22:24], "little") >> 4
