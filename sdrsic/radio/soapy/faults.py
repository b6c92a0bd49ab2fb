"""How a stream fails: for good (`RadioError`), or in a way that a new attempt may escape."""

from sdrsic.errors import RadioError
from sdrsic.radio.soapy import binding
from sdrsic.radio.streaming import Broken

_CHECK_LINK = "Check its cable and power, then try again."


class Mistimed(Broken):
    """TX samples came too late, which a driver with faulty timed bursts would also report."""


def broken_by(code: int, side: str) -> Broken:
    """Explain an error code from the "TX" or "RX" stream."""
    if code == binding.OVERFLOW or (side == "RX" and code == binding.TIME_ERROR):
        return Broken("RX lost samples (overflow)")
    if code == binding.UNDERFLOW:
        return Mistimed("TX ran out of samples (underflow)")
    if code == binding.TIME_ERROR:
        return Mistimed("the TX burst reached the radio late")
    if code == binding.CORRUPTION:
        return Broken(f"{side} samples were corrupted on the link")
    return Broken(f"the radio's {side} stream failed (SoapySDR code {code})", _CHECK_LINK)


def link_lost(sign: str) -> RadioError:
    return RadioError(f"lost the link to the radio: {sign}. {_CHECK_LINK}")
