"""The emulated SoapySDR device of tools/soapy_emulator, loaded by the real library."""

import ctypes
import functools
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sdrsic.radio import RadioSettings, open_radio
from sdrsic.radio.soapy import binding

ROOT = Path(__file__).parents[3]
DRIVERS = ("uhd", "pluto", "lime", "bladerf", "bare")
LOWEST_TX_GAIN_DB = {"uhd": 0, "pluto": 0, "lime": -12, "bladerf": -23.75, "hackrf": 0}
# Given gains need no test bursts, so that a fault hits the burst that is meant.
GAINS_DB = {"uhd": (44, 38), "pluto": (40, 36), "lime": (18, 24), "bladerf": (20, 22)}


@functools.cache
def load_module():
    build = subprocess.run([ROOT / "tools/soapy_emulator/run"], capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    folder = os.environ["SOAPY_SDR_PLUGIN_PATH"] = build.stdout.strip()
    # The path is scanned only once, which another test may have used up.
    load = binding.library().SoapySDR_loadModule
    load.restype = ctypes.c_char_p
    load(f"{folder}/sdrsicEmulator.so".encode())


class Bench:
    def __init__(self, folder):
        self.log = folder / "device.log"

    def args(self, like, **keys):
        # Without phase noise a plain fit reaches the floor, so one misplaced sample shows.
        keys = {
            "like": like,
            "log": self.log,
            "sdrsic_settle_s": 0.001,
            "phase_noise_deg": 0,
        } | keys
        return ",".join(["driver=sdrsic_emulator", *(f"{k}={v}" for k, v in keys.items())])

    def open(self, like, settings=None, **keys):
        tx_db, rx_db = GAINS_DB.get(like, (None, None))
        settings = settings or RadioSettings(tx_gain_db=tx_db, rx_gain_db=rx_db)
        return open_radio("soapy", settings, args=self.args(like, **keys))

    def flags(self, like, **keys):
        gains = GAINS_DB.get(like)
        chosen = ["--tx-gain", str(gains[0]), "--rx-gain", str(gains[1])] if gains else []
        return ["--radio", "soapy", "--args", self.args(like, **keys), *chosen]

    def events(self):
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [(name, float(value)) for name, value in map(str.split, lines)]

    def values(self, *names):
        return [value for name, value in self.events() if name in names]

    def assert_silent(self, like, *, link_alive=True):
        """TX is off and turned down, the device is released, and no gain changed on the air."""
        assert self.events()[-1][0] == "close"
        assert self.events()[-1][1] == LOWEST_TX_GAIN_DB.get(like, 50)
        assert self.values("tx_stream")[-1:] in ([], [0])
        on_air = False
        for name, value in self.events() if link_alive else []:
            assert not (on_air and name in ("tx_gain", "tx_stream"))
            if name == "burst_end":
                assert value == 3, "a burst must end in zeros"
            on_air = name in ("burst", "timed_burst") or (on_air and name != "burst_end")


@pytest.fixture
def bench(tmp_path):
    load_module()
    return Bench(tmp_path)


def reference_fit(tx, rx):
    """The residual's power after plain least squares on the emulator's own kinds of term."""
    x = tx.astype(complex)
    delay = int(np.argmax(np.abs(np.correlate(rx[:2400], x[:2000], "valid"))))
    terms = [np.roll(b, delay + k) for b in (x, x.conj(), x * abs(x) ** 2) for k in range(-1, 3)]
    basis, target = np.array([*terms, np.ones_like(x)]).T[400:], rx[400:]
    weights = np.linalg.solve(basis.conj().T @ basis, basis.conj().T @ target)
    return np.mean(np.abs(target - basis @ weights) ** 2)


def above_noise_db(tx, rx, noise):
    """Over every sample, so that a single misplaced one shows."""
    return 10 * np.log10(reference_fit(tx, rx) / np.var(noise))
