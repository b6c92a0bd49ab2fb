"""Any full-duplex radio that SoapySDR drives: USRP, LimeSDR, bladeRF, Pluto and others."""

from sdrsic.radio.soapy.device import describe_install, scan
from sdrsic.radio.soapy.radio import SoapyRadio

__all__ = ["SoapyRadio", "describe_install", "scan"]
