"""The emulator keeps the traps of a real Pluto, or passing against it would mean little."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tools.pluto_emulator.server import Emulator


@pytest.fixture
def sdr():
    import adi

    with Emulator() as emulator:
        radio = adi.Pluto(emulator.uri)
        yield radio
        radio.rx_destroy_buffer()
        radio.tx_destroy_buffer()
        radio.close()


def test_it_boots_mistuned_and_rounds_as_the_driver_does(sdr):
    assert (sdr.rx_lo, sdr.tx_lo, sdr.gain_control_mode_chan0) == (2.4e9, 2.45e9, "slow_attack")
    sdr.tx_hardwaregain_chan0, sdr.rx_rf_bandwidth = -30.2, 56_000_000
    assert (sdr.tx_hardwaregain_chan0, sdr.rx_rf_bandwidth) == (-30, 20e6)
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0, sdr.rx_lo = "manual", 10, 915_000_000
    assert sdr.rx_hardwaregain_chan0 == 73
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.tx_lo = 5_180_000_000


def test_queued_blocks_are_stale_and_the_dac_keeps_12_bits(sdr):
    sdr.loopback, sdr.tx_cyclic_buffer = 1, True
    sdr.rx()
    sdr.tx(np.full(1024, 16 * (100 - 7j) + 15))
    assert [sdr.rx()[0] for _ in range(4)] == [0, 0, 0, 100 - 7j]


def test_the_documented_command_serves_a_capture(cli, tmp_path):
    command = [sys.executable, "-m", "tools.pluto_emulator", "--port", "0"]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as server:
        try:
            server.stdout.readline()
            suggested = re.search(r"sdrsic (.*ip:127\.0\.0\.1:\d+)", server.stdout.readline())[1]
            result = cli(*suggested.split(), "--samples", 1001, "-o", tmp_path / "run.npz")
        finally:
            server.send_signal(signal.SIGTERM)
    assert result.status == 0
    assert "pluto (simulated)" in result.out
