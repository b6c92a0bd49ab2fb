"""Any full-duplex radio that SoapySDR drives: USRP, LimeSDR, bladeRF, Pluto and others.

The driver turns TX down first, and reads each setting back into `meta`. It records the noise, and
sends one burst, timed 50 ms ahead if the radio has a clock. Every write is then stamped. A capture
with a gap gets up to four attempts. Late TX doubles the lead each time, and the last attempt is
untimed. A stream that moves nothing for 2 s is an error.

In `live`, RX comes in blocks of about 3 ms, and a block in which TX slipped counts as lost. With no
waveform of the user's, TX loops 1,048,576 samples.
"""

from sdrsic.radio.soapy.device import describe_install, scan
from sdrsic.radio.soapy.radio import SoapyRadio

__all__ = ["SoapyRadio", "describe_install", "scan"]
