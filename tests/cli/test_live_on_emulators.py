"""A user's signal in and the cleaned signal out, through libiio and through SoapySDR."""

import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import sdrsic
from sdrsic import wlan
from sdrsic.radio import open_radio
from sdrsic.radio.soapy import binding
from sdrsic.wlan import mac
from tests.cli.test_live import live, start
from tests.cli.test_live_outputs import reading
from tests.radio.pluto.bench import assert_released
from tests.radio.soapy.bench import bench  # noqa: F401
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.server import Emulator

# ruff: noqa: F811

RATE_HZ, SAMPLES = 4e6, 1 << 18
FRAME_SAMPLES = wlan.phy.RATES[12].frame_samples(200)


@pytest.fixture(params=["pluto", "soapy"])
def radio(request, bench, tmp_path):
    """Opens an emulator; gives its `flags`, its `gains` for a sweep, and `assert_silent`."""
    rate = ["--sample-rate", RATE_HZ]

    def pluto(*, far_end=False):
        wiring = Bench(phase_noise_deg=0, far_end_dbm=-80 if far_end else None)
        emulator = Emulator(wiring).__enter__()
        request.addfinalizer(lambda: emulator.__exit__(None, None, None))
        return SimpleNamespace(
            flags=["--radio", "pluto", "--uri", emulator.uri, "--rx-gain", 38, *rate],
            gain=-20,
            assert_silent=lambda: assert_released(emulator),
        )

    def soapy(*, far_end=False):
        keys = {}
        if far_end:
            rng, keys["far_end"] = np.random.default_rng(1), tmp_path / "far.cf32"
            frames = {"rate_mbps": 12, "octets": 200, "address": mac.FAR_END_ADDRESS}
            air = wlan.Traffic(rng, oversampling=1, **frames).take(100 * FRAME_SAMPLES)
            (0.006 * air).astype("<c8").tofile(keys["far_end"])
        return SimpleNamespace(
            flags=["--radio", "soapy", "--args", bench.args("uhd", **keys), "--rx-gain", 38, *rate],
            gain=44,
            assert_silent=lambda: bench.assert_silent("uhd"),
        )

    return {"pluto": pluto, "soapy": soapy}[request.param]


@pytest.fixture
def mine(tmp_path):
    """A waveform that is none of ours: QPSK at half the rate."""
    rng, path = np.random.default_rng(0), tmp_path / "mine.cf32"
    symbols = np.zeros(100_000, complex)
    symbols[::2] = 1j ** rng.integers(4, size=50_000)
    pulse = np.sinc(np.arange(-4, 5) / 2) * np.hanning(11)[1:-1]
    (0.3 * np.convolve(symbols, pulse, "same")).astype("<c8").tofile(path)
    return path


def piped(cli, device, mine, fifo, *more):
    """The summary, and the stretches of the pipe between its gaps, which must hold zeros."""
    flags = [*device.flags, "--tx-gain", device.gain, "--send", mine, "--samples", SAMPLES]
    with reading(fifo) as read:
        summary = live(cli, *flags, "--residual", fifo, *more)
    device.assert_silent()
    rest, stretches, taken = np.frombuffer(read.result(), "<c8"), [], 0
    assert len(rest) == SAMPLES + summary["lost_samples"]
    for gap in summary["first_gaps"]:
        stretch, zeros, rest = np.split(
            rest, np.cumsum([gap["sample"] - taken, gap["lost_samples"]])
        )
        assert not zeros.any()
        stretches, taken = [*stretches, stretch], gap["sample"]
    return summary, [*stretches, rest]


def test_a_users_file_is_cancelled_to_the_floor(cli, radio, mine, tmp_path):
    record = tmp_path / "run.npz"
    _, stretches = piped(cli, radio(), mine, tmp_path / "fifo", "-o", record)
    with np.load(record) as capture:
        tx, rx, floor = capture["tx"], capture["rx"], np.var(capture["noise"])
    spectrum = np.abs(np.fft.fft(tx[:65536])) ** 2
    assert spectrum[np.abs(np.fft.fftfreq(65536)) < 0.33].sum() > 0.99 * spectrum.sum()
    assert np.var(rx) > 1000 * floor
    for stretch in stretches:
        assert 10 * np.log10(np.mean(np.abs(stretch) ** 2) / floor) == pytest.approx(0, abs=2)


def test_a_far_end_under_a_users_file_comes_out_of_the_pipe_intact(cli, radio, mine, tmp_path):
    record = tmp_path / "run.npz"
    more = ["--decode", "-o", record]
    summary, stretches = piped(cli, radio(far_end=True), mine, tmp_path / "fifo", *more)
    with np.load(record) as capture:
        assert not any(frame.fcs_ok for frame in wlan.decode(capture["rx"]))
    frames = [frame for stretch in stretches for frame in wlan.decode(stretch)]
    intact = [frame for frame in frames if frame.sender == mac.FAR_END_ADDRESS]
    assert len(intact) >= sum(len(stretch) // FRAME_SAMPLES - 1 for stretch in stretches)
    assert summary["link"]["received"] == len(intact)


def test_closing_stdout_ends_live_with_tx_silent(radio):
    device = radio()
    flags = [*device.flags, "--tx-gain", device.gain, "--algorithm", "alms", "--json"]
    command = [sys.executable, "-m", "sdrsic", "live", *map(str, flags), "--residual", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        residual = np.frombuffer(process.stdout.read(80_000), "<c8")
        process.stdout.close()
        summary = json.loads(process.stderr.readlines()[-1])
    assert (process.returncode, summary["stopped"]) == (0, "pipe closed")
    assert 0 < np.abs(residual).max() < 0.03  # Text, or RX as it was, would be far larger.
    device.assert_silent()


def test_ctrl_c_in_a_sweep_keeps_the_rows_with_tx_silent(radio, tmp_path):
    device, table = radio(), tmp_path / "sweep.csv"
    gains = f"{device.gain - 10}:{device.gain}:0.25"
    with start("sweep", *device.flags, "--tx-gain", gains, "--samples=20000", "-o", table) as run:
        assert all(run.stdout.readline() for _ in range(3))
        run.send_signal(signal.SIGINT)
        assert "Stopped early: interrupted" in run.stdout.read()
        assert (run.wait(), "Traceback" in run.stderr.read()) == (130, False)
    assert 2 <= len(table.read_text().splitlines()) < 42
    device.assert_silent()


def test_a_signal_while_a_sweep_opens_the_radio_leaves_tx_turned_down(
    cli, bench, monkeypatch, tmp_path
):
    def interrupted(arguments):
        signal.raise_signal(signal.SIGTERM)  # Which, unlike SIGINT, no shell has set to be ignored.
        return make_device(arguments)

    make_device = binding.make_device
    monkeypatch.setattr(binding, "make_device", interrupted)
    flags = ["--radio", "soapy", "--args", bench.args("uhd"), "--tx-gain", "0:9:3"]
    assert cli("sweep", *flags, "-o", tmp_path / "a.csv").status == 143
    bench.assert_silent("uhd")


def test_a_sweep_stops_before_rx_clips(cli, radio, mine, tmp_path):
    device = radio()
    gains = ["--tx-gain", f"{device.gain}:{device.gain + 20}:20", "--samples", 20_000]
    run = cli("sweep", *device.flags, *gains, "--send", mine, "-o", tmp_path / "a.csv", "--json")
    result = json.loads(run.out)
    (row,) = result["rows"]
    assert (run.status, "would clip" in result["stopped"]) == (0, True)
    assert (row["tx_gain_db"], row["peak_dbfs"] + 20 > 0) == (device.gain, True)
    assert row["auto_dbfs"] == pytest.approx(row["noise_dbfs"], abs=2)
    device.assert_silent()


def test_leaving_the_iterator_silences_tx_while_the_radio_stays_open(bench):
    with Emulator() as emulator, open_radio("pluto", uri=emulator.uri) as pluto:
        for _ in sdrsic.cancel_live(pluto, sdrsic.Canceller("alms")):
            assert emulator.radiating
            break
        assert not emulator.radiating
    with bench.open("uhd") as soapy:
        for _ in sdrsic.cancel_live(soapy):
            assert len(bench.values("burst", "timed_burst")) > len(bench.values("burst_end"))
            break
        assert len(bench.values("burst", "timed_burst")) == len(bench.values("burst_end"))
