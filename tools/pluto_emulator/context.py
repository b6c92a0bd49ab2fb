"""The devices, channels and attributes that a client sees, as they are after a boot."""

from xml.etree.ElementTree import Element, SubElement, tostring

# An attribute is (device, place, name), where the place is written as in the protocol.
Key = tuple[str, str, str]

PHY, DAC, ADC = "iio:device0", "iio:device2", "iio:device3"
RX, TX = "INPUT voltage0", "OUTPUT voltage0"
RX_LO, TX_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"
TONES = [f"OUTPUT altvoltage{n}" for n in range(4)]
TRACKING = [(PHY, RX, f"{n}_tracking_en") for n in ("quadrature", "rf_dc_offset", "bb_dc_offset")]

RATE = (PHY, RX, "sampling_frequency")
FIR_ON = (PHY, "INPUT out", "voltage_filter_fir_en")
FIR = (PHY, "", "filter_fir_config")
GAIN_MODE = (PHY, RX, "gain_control_mode")
RX_GAIN, TX_GAIN = (PHY, RX, "hardwaregain"), (PHY, TX, "hardwaregain")
RX2_GAIN, TX2_GAIN = ((PHY, f"{way} voltage1", "hardwaregain") for way in ("INPUT", "OUTPUT"))
GAIN2_MODE = (PHY, "INPUT voltage1", "gain_control_mode")
RX_HZ, TX_HZ = (PHY, RX_LO, "frequency"), (PHY, TX_LO, "frequency")
TX_LO_OFF = (PHY, TX_LO, "powerdown")
LOOPBACK = (PHY, "DEBUG", "loopback")
REGISTER, DAC_REGISTER = ((device, "DEBUG", "direct_reg_access") for device in (ADC, DAC))
FPGA_RATES = [(ADC, RX, "sampling_frequency"), (DAC, TX, "sampling_frequency")]

NEEDED: dict[Key, str] = {
    RATE: "30720000",
    FIR_ON: "0",
    FIR: "",
    (PHY, "", "tx_path_rates"): "",
    (PHY, RX, "rf_bandwidth"): "18000000",
    (PHY, TX, "rf_bandwidth"): "18000000",
    GAIN_MODE: "slow_attack",
    RX_GAIN: "71.000000 dB",
    TX_GAIN: "-10.000000 dB",
    RX_HZ: "2400000000",
    TX_HZ: "2450000000",
    **{(DAC, tone, "raw"): "1" for tone in TONES},
}
OPTIONAL: dict[Key, str] = {
    (PHY, RX, "hardwaregain_available"): "",
    (PHY, RX_LO, "frequency_available"): "[325000000 1 3800000000]",
    (PHY, RX_LO, "powerdown"): "0",
    TX_LO_OFF: "0",
    LOOPBACK: "0",
    REGISTER: "0x0",
    DAC_REGISTER: "0x0",
    **dict.fromkeys(TRACKING, "1"),
    **dict.fromkeys(FPGA_RATES, ""),
    **{(DAC, tone, "scale"): "0.000000" for tone in TONES},
}
SECOND_CHANNEL: dict[Key, str] = {  # In 2r2t mode.
    GAIN2_MODE: NEEDED[GAIN_MODE],
    RX2_GAIN: NEEDED[RX_GAIN],
    TX2_GAIN: NEEDED[TX_GAIN],
    **{(DAC, f"OUTPUT altvoltage{n}", "raw"): "1" for n in range(4, 8)},
    **{(DAC, f"OUTPUT altvoltage{n}", "scale"): "0.000000" for n in range(4, 8)},
}

_NAMES = {PHY: "ad9361-phy", DAC: "cf-ad9361-dds-core-lpc", ADC: "cf-ad9361-lpc"}
_STREAMS = {DAC: ("OUTPUT", "le:S16/16>>0"), ADC: ("INPUT", "le:S12/16>>0")}
_IDENTITY = {"hw_model": "sdrsic's Pluto emulator", "hw_serial": "0", "fw_version": "none"}


def describe(keys: list[Key]) -> bytes:
    """The context as XML."""
    root = Element("context", name="network", description="An emulated ADALM-Pluto")
    for name, value in _IDENTITY.items():
        SubElement(root, "context-attribute", name=name, value=value)
    for device, name in _NAMES.items():
        parent = SubElement(root, "device", id=device, name=name)
        channels: dict[str, Element] = {}
        if device in _STREAMS:
            way, layout = _STREAMS[device]
            for index in "0123" if TX2_GAIN in keys else "01":
                channel = channels[f"{way} voltage{index}"] = _channel(
                    parent, way, f"voltage{index}"
                )
                SubElement(channel, "scan-element", index=index, format=layout)
        for _, place, attribute in (key for key in keys if key[0] == device):
            if " " in place and place not in channels:
                channels[place] = _channel(parent, *place.split())
            tag = "debug-attribute" if place == "DEBUG" else "attribute"
            SubElement(channels.get(place, parent), tag, name=attribute)
    return b'<?xml version="1.0" encoding="utf-8"?>' + _doctype(root).encode() + tostring(root)


def _channel(device: Element, way: str, name: str) -> Element:
    return SubElement(device, "channel", id=name, type=way.lower())


def _doctype(root: Element) -> str:
    """libiio validates, and complains without a DTD, so declare whatever the document uses."""
    names = {element.tag: element.keys() for element in root.iter()}
    rules = (
        f"<!ELEMENT {tag} ANY><!ATTLIST {tag} {' '.join(f'{n} CDATA #IMPLIED' for n in keys)}>"
        for tag, keys in names.items()
    )
    return f"<!DOCTYPE context [{''.join(rules)}]>"
