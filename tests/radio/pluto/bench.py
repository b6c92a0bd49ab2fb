"""The Pluto emulator as the driver's tests use it, and the state that it must be left in."""

import functools
import time

from tools.pluto_emulator import context as c
from tools.pluto_emulator import server
from tools.pluto_emulator.bench import Bench as RealBench

# Without phase noise a plain fit reaches the floor, so one misplaced sample shows.
Bench = functools.partial(RealBench, phase_noise_deg=0)


def Emulator(bench=None):
    return server.Emulator(bench or Bench())


def wait_for(condition):
    deadline_s = time.monotonic() + 240  # Another process may have to compile, on a busy host.
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


def assert_released(emulator):
    wait_for(lambda: not emulator.sessions)
    assert not emulator.radiating
    for gain in (c.TX_GAIN, c.TX2_GAIN)[: emulator.chip.channels]:
        assert emulator.chip.number(gain) == -89.75
    assert emulator.chip.number(c.TX_LO_OFF) == (
        emulator.bench.fault not in ("bare", "switched-off")
    )
    assert emulator.rx_queue == emulator.tx_queue == 4
    assert all(emulator.chip.number(loop) for loop in c.TRACKING)
