"""Compiles one group of kernels into their cache: `python -m tests.warm_up GROUP`.

tools/test runs the groups side by side, or else each of pytest's workers would compile them all.
"""

import sys

import sdrsic
from sdrsic import wlan
from sdrsic.model import TwinSettings
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from tests.platforms import keep_kernels
from tests.scenes import Scene


def canceller():
    capture = Scene.seeded(0, 4000).capture()
    for settings in ({}, {"algorithm": "rls"}, {"algorithm": "anlms", "textbook": True}):
        sdrsic.cancel(capture, **settings)


def twin_and_wlan():
    for changes in ({}, {"synthesizer_noise_deg": 0.3, "shared_lo": False, "sample_rate_hz": 20e6}):
        settings = TwinSettings(wanted_power_dbm=-75, **changes)
        capture = TwinRadio(RadioSettings(), settings).capture(20_000)
        wlan.decode(capture.wanted, capture.sample_rate_hz)


if __name__ == "__main__":
    keep_kernels()
    {"canceller": canceller, "twin_and_wlan": twin_and_wlan}[sys.argv[1]]()
