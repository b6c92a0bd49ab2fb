"""The driver, through unmodified pyadi-iio and libiio, against the emulator on loopback."""

import ctypes.util
import functools
import importlib.metadata
import json
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from itertools import islice, pairwise
from subprocess import PIPE

import numpy as np
import pytest

import sdrsic
from sdrsic import wlan
from sdrsic.errors import InputError, RadioError
from sdrsic.radio import RadioSettings, open_radio
from sdrsic.radio.pluto import library as pluto_library
from sdrsic.radio.pluto import link as pluto_link
from sdrsic.radio.pluto import radio as pluto
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.recording import load
from sdrsic.units import to_db
from sdrsic.wlan import phy
from tests.stderr import without_compile_note
from tools.pluto_emulator import context as c
from tools.pluto_emulator import server
from tools.pluto_emulator.bench import Bench as RealBench

SAMPLES = 40_000
MAIN = "from sdrsic.cli.main import main; main()"
# Without phase noise a plain fit reaches the floor, so one misplaced sample shows.
Bench = functools.partial(RealBench, phase_noise_deg=0)


def Emulator(bench=None):
    return server.Emulator(bench or Bench())


@pytest.fixture
def capture(cli, tmp_path):
    """Run `sdrsic capture` on an emulator; the result's `saved` is the capture, if there is one."""

    def run(emulator, *options):
        path = tmp_path / "run.npz"
        arguments = ("--uri", emulator.uri, "--samples", SAMPLES, "-o", path, *options)
        result = cli("capture", "--radio", "pluto", *arguments)
        result.saved = load(path) if path.exists() else None
        return result

    return run


def wait_for(condition):
    deadline_s = time.monotonic() + 240  # Another process may have to compile, on a busy host.
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


def assert_released(emulator):
    wait_for(lambda: not emulator.sessions)
    assert not emulator.radiating
    assert emulator.chip.number(c.TX_GAIN) == -89.75
    assert emulator.chip.number(c.TX_LO_OFF) == (
        emulator.bench.fault not in ("bare", "switched-off")
    )
    assert emulator.rx_queue == 4
    assert all(emulator.chip.number(loop) for loop in c.TRACKING)


def assert_one_error(result, status, words):
    assert (result.status, result.saved) == (status, None)
    assert result.err.startswith("error: ")
    assert result.err.count("\n") == 1
    assert words in result.err


def above_floor_db(residual, emulator):
    """The scored end of a residual, against the noise that the emulator added."""
    scored = residual[-len(residual) // 10 : -32]
    return to_db(np.mean(np.abs(scored) ** 2) / emulator.blocks[-1][1].noise_power)


def plain_fit(tx, rx, lags=range(LAG_SAMPLES - 20, LAG_SAMPLES + 21)):
    """What widely linear least squares leaves, at fixed lags: a gap anywhere would spoil it."""
    columns = np.array([np.roll(tx, lag) for lag in lags], complex)[:, lags[-1] :: 7]
    basis = np.vstack([columns, columns.conj(), np.ones(columns.shape[1])]).T
    target = rx[lags[-1] :: 7]
    return target - basis @ np.linalg.lstsq(basis, target)[0]


def assert_good(saved, emulator):
    misfit = np.mean(np.abs(plain_fit(saved.tx, saved.rx)) ** 2)
    assert abs(to_db(misfit / emulator.blocks[-1][1].noise_power)) < 1


@pytest.mark.parametrize(
    "options", [(), ("--tx-gain", 0), ("--sample-rate", "20M"), ("--sample-rate", "2M")]
)
def test_a_capture_cancels_to_within_2_db_of_the_emulated_floor(capture, options):
    with Emulator() as emulator:
        result = capture(emulator, *options)
        assert_released(emulator)
    assert (result.status, result.err) == (0, "")
    cancelled = sdrsic.cancel(result.saved)
    assert abs(above_floor_db(cancelled.residual, emulator)) < 2
    assert cancelled.cancellation_db > 35


def test_a_capture_holds_what_the_dac_got_and_the_settings_as_read_back(capture):
    with Emulator() as emulator:
        saved = capture(emulator, "--frequency", "915000001", "--tx-gain", -12.1).saved
    (_, sending), (_, silent) = emulator.blocks[-2:]
    assert len(saved.tx) == len(saved.rx) == SAMPLES <= len(sending.loop)
    assert np.array_equal(saved.tx, sending.loop[:SAMPLES])
    assert silent.loop is None
    assert to_db(np.var(saved.noise) / sending.noise_power) == pytest.approx(0, abs=0.2)
    assert to_db(np.var(saved.rx)) == pytest.approx(-18, abs=2)
    assert saved.meta["simulated"]
    expected = {
        "sample_rate_hz": 40e6,
        "frequency_hz": 915e6,
        "tx_frequency_hz": 915e6,
        "tx_gain_db": -12.25,
        "rx_gain_db": emulator.chip.number(c.RX_GAIN),
        "gain_control": "manual",
        "quadrature_tracking": False,
        "oversampling": 2,
    }
    assert {name: saved.meta["settings"][name] for name in expected} == expected


def test_tx_is_muted_before_anything_else_and_raised_only_once_tuned(capture):
    with Emulator() as emulator:
        capture(emulator)
    writes = emulator.writes
    assert writes[0] == (c.TX_GAIN, "-89.75")
    assert {text for key, text in writes if key == c.TX_GAIN} == {"-89.75", "-20.0"}
    assert writes.index((c.TX_HZ, "2412000000")) < writes.index((c.TX_GAIN, "-20.0"))


@pytest.mark.parametrize(
    "bench",
    [
        *(Bench(fault=name, after=2, times=2) for name in ("gap", "underflow", "short-read")),
        Bench(fault="timeout", times=2),
        *(Bench(fault=name) for name in ("leftovers", "two-channel", "bare", "switched-off")),
    ],
    ids=lambda bench: bench.fault,
)
def test_a_passing_fault_ends_in_a_good_capture(capture, bench):
    with Emulator(bench) as emulator:
        result = capture(emulator)
        assert_released(emulator)
    assert result.status == 0
    assert_good(result.saved, emulator)
    assert emulator.block_count == 4 + (bench.times or 0)  # Two for the gain, the capture, noise.


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("gap", "samples were lost"),
        ("underflow", "samples were lost"),
        ("short-read", "no whole block in 3 attempts"),
        ("timeout", "timed out"),
        ("stall", "lost the link"),
        ("disconnect", "lost the link"),
        ("no-cable", "TX port to its RX port"),
        ("busy", "Close the other program"),
        ("no-memory", "Lower --samples"),
        ("stuck-lo", "tx_lo = 2412000000 but reports 2450000000"),
    ],
)
def test_a_lasting_fault_ends_in_one_error_with_tx_silent(capture, monkeypatch, fault, words):
    if fault == "stall":
        monkeypatch.setattr(pluto_link, "TIMEOUT_S", 1.0)
    with Emulator(Bench(fault=fault, after=2)) as emulator:
        assert_one_error(capture(emulator), 1, words)
        assert_released(emulator)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--frequency", "5180M"), "325 to 3800 MHz"),
        (("--rx-gain", 72), "-3 to 71 dB"),
        (("--tx-gain", 10), "-89.75 to 0 dB"),
        (("--sample-rate", "80M"), "0.521 to 61.44 MS/s"),
        (("--samples", 5_000_000), "1 to 4194304"),
        (("--tx-power", 0), "--tx-gain sets"),
    ],
)
def test_a_setting_out_of_range_names_the_range_and_nothing_is_sent(capture, options, words):
    with Emulator() as emulator:
        assert_one_error(capture(emulator, *options), 2, words)
    assert {text for key, text in emulator.writes if key == c.TX_GAIN} <= {"-89.75"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--rx-gain", 71), "Lower --rx-gain"),
        (("--rx-gain", 0), "Raise --rx-gain"),
        (("--tx-gain", -55), "Raise --tx-gain"),
        (("--bandwidth", "40M"), "RX bandwidth to 20 MHz"),
    ],
)
def test_a_poor_setting_is_saved_with_a_warning(capture, options, words):
    with Emulator() as emulator:
        result = capture(emulator, *options)
    assert words in result.err
    assert words in " ".join(result.saved.meta["warnings"])


def test_a_floor_that_the_adc_cannot_show_gets_a_warning(capture):
    with Emulator(Bench(adc_noise_dbfs=-100)) as emulator:
        result = capture(emulator, "--tx-gain", 0, "--sample-rate", "20M")
    assert to_db(np.var(result.saved.noise) / emulator.blocks[-1][1].noise_power) < -3
    assert "recorded floor is too low" in result.err


def test_gains_that_change_no_level_do_no_harm(capture):
    with Emulator(Bench(fault="stuck-gains")) as emulator:
        result = capture(emulator)
        assert_released(emulator)
    assert (result.status, result.err) == (0, "")
    assert_good(result.saved, emulator)


def test_phase_noise_is_not_taken_for_lost_samples(capture):
    with Emulator(RealBench(linewidth_hz=100)) as emulator:
        assert capture(emulator).status == 0
    assert emulator.block_count == 4


def test_a_far_end_that_phase_noise_buries_is_decoded_with_tracking_on(capture):
    # We arrive at -35 dBm, so the phase noise is at -76.
    with Emulator(RealBench(far_end_dbm=-78)) as emulator:
        saved = capture(emulator, "--tx-gain", 0, "--samples", 200_000).saved

    def decoded(**options):
        residual = sdrsic.cancel(saved, **options).residual
        return sum(frame.fcs_ok for frame in wlan.iter_frames(residual, saved.sample_rate_hz))

    sent = len(saved.rx) / (2 * phy.rate_of(12).frame_samples(200))
    assert decoded(phase_tracking=False) == 0
    assert decoded() > sent / 2


def test_tx_calibrates_only_on_the_frequency_asked_for(capture):
    with Emulator() as emulator:
        capture(emulator)
    assert set(emulator.chip.calibrations_hz) == {2412e6}


def test_a_second_tx_channel_is_turned_down_too(capture):
    with Emulator(Bench(fault="two-channel")) as emulator:
        capture(emulator)
    assert emulator.chip.number(c.TX2_GAIN) == -89.75


def test_a_louder_neighbour_is_named_and_stops_neither_capture_nor_live(capture, cli):
    with Emulator(Bench(neighbour_dbm=-49)) as emulator:  # We arrive at -55 dBm.
        saved = capture(emulator).saved
        floor = emulator.blocks[-1][1].noise_power
        options = ("--uri", emulator.uri, "--samples", 4 * pluto.BLOCK_SAMPLES, "--json")
        live = cli("live", "--radio", "pluto", *options)
    (warning,) = saved.meta["warnings"]
    assert "another transmitter" in warning
    assert to_db(np.var(saved.noise) / floor) == pytest.approx(0, abs=0.2)
    assert (live.status, json.loads(live.out)["blocks"]) == (0, 4)


def test_an_existing_output_fails_before_the_radio_is_touched(capture, tmp_path):
    np.savez(tmp_path / "run.npz", tx=np.ones(500, complex), rx=np.ones(500, complex))
    with Emulator() as emulator:
        result = capture(emulator)
    assert (result.status, len(result.saved.rx), emulator.writes) == (2, 500, [])


def test_an_unreachable_radio_gets_one_message():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        uri = f"ip:127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(RadioError, match=r"cannot reach a Pluto.*--uri.*macOS.*usb:"):
            pluto.PlutoRadio(RadioSettings(), uri)


def test_the_uri_comes_from_the_flag_then_the_environment_then_the_usual_address(monkeypatch):
    assert pluto_library.choose_uri(None) == "ip:192.168.2.1"
    monkeypatch.setenv("SDRSIC_PLUTO_URI", "ip:127.0.0.1:1234")
    assert pluto_library.choose_uri(None) == "ip:127.0.0.1:1234"
    assert pluto_library.choose_uri("usb:1.4.5") == "usb:1.4.5"


@pytest.mark.parametrize("uri", ["", " ", "ip:", "ip::30431", "127.0.0.1", "ip:127.0.0.1:99999"])
def test_a_uri_that_would_start_a_search_is_refused(uri):
    with pytest.raises(InputError, match="names no radio"):
        pluto_library.choose_uri(uri)


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "adi", None)
    with pytest.raises(RadioError, match=r"pip install '\.\[pluto\]'"):
        pluto_library.load()


@pytest.mark.parametrize(
    ("library", "binding", "words"),
    [(None, "0.25", "apt.*conda-forge"), ("m", "0.25", "needs libiio 0.x"), ("m", "1.0", "<1")],
)
def test_a_missing_or_mismatched_libiio_names_the_fix(monkeypatch, library, binding, words):
    found = library and ctypes.util.find_library(library)  # One that lacks libiio's symbols.
    monkeypatch.delitem(sys.modules, "iio", raising=False)
    monkeypatch.setattr(ctypes.util, "find_library", lambda name: found)
    monkeypatch.setattr(importlib.metadata, "version", lambda name: binding)
    with pytest.raises(RadioError, match=words):
        pluto_library.load()


def test_blocks_share_one_delay_and_count_what_passed_between_them():
    bench = Bench(fault="gap", after=5, times=1)
    with Emulator(bench) as emulator:
        with open_radio("pluto", uri=emulator.uri) as radio:
            stream = radio.blocks()
            blocks = list(islice(stream, 4))
            assert emulator.radiating
        assert_released(emulator)
        assert list(stream) == []
    starts = [emulator.blocks[index][0] for index in (3, 4, 6, 7)]  # The fifth had the gap.
    passed = [later - earlier - pluto.BLOCK_SAMPLES for earlier, later in pairwise(starts)]
    counted = [block.lost_samples for block in blocks[1:]]
    # The emulator's time is virtual, so the host's clock cannot give the whole periods here.
    assert not np.any(np.subtract(passed, counted) % pluto.LIVE_PERIOD_SAMPLES)
    assert [block.aligned for block in blocks] == [True, False, False, False]
    for block in blocks:
        tx, rx = block.tx[:4096], block.rx[:4096]
        lags = np.arange(LAG_SAMPLES - 9, LAG_SAMPLES + 10)
        strengths = [abs(np.vdot(np.roll(tx, lag), rx)) for lag in lags]
        assert abs(lags[np.argmax(strengths)] - LAG_SAMPLES) <= 1


@pytest.mark.parametrize("tx_gain_db", [-20, 0])
def test_live_holds_the_floor_in_every_block_and_past_a_broken_one(cli, tx_gain_db):
    options = ("--tx-gain", tx_gain_db, "--samples", 5 * pluto.BLOCK_SAMPLES, "--json")
    with Emulator(Bench(fault="gap", after=8, times=1)) as emulator:
        result = cli("live", "--radio", "pluto", "--uri", emulator.uri, *options)
        assert_released(emulator)
    assert result.status == 0
    assert emulator.block_count > 9
    summary = json.loads(result.out)
    assert (summary["blocks"], summary["gaps"]) == (5, 4)
    assert summary["coverage"] < 0.5
    assert summary["worst_block_above_noise_db"] < 2
    rx_dbfs = -18  # What the driver's choice of gain aims at, to within 2 dB.
    floor_dbfs = to_db(emulator.blocks[-1][1].noise_power)
    assert summary["cancellation_db"] == pytest.approx(rx_dbfs - floor_dbfs, abs=3)


def test_live_ends_in_one_error_when_the_link_drops(cli):
    with Emulator(Bench(fault="disconnect", after=6)) as emulator:
        result = cli(
            "live", "--radio", "pluto", "--uri", emulator.uri, "--algorithm=alms", "--json"
        )
        assert_released(emulator)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "lost the link" in result.err


def test_another_thread_can_close_a_streaming_radio():
    with Emulator() as emulator:
        with open_radio("pluto", uri=emulator.uri) as radio:
            counts = []
            reader = threading.Thread(target=lambda: counts.append(sum(1 for _ in radio.blocks())))
            reader.start()
            wait_for(lambda: emulator.block_count > 4)
        reader.join()
        assert_released(emulator)
    assert counts[0] >= 1


@contextmanager
def start(script, *arguments):
    """Python in its own process, where Ctrl-C works even if the suite is a background job."""
    allow = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", allow + script, *map(str, arguments)]
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def start_capture(emulator, path):
    options = ("--radio", "pluto", "--uri", emulator.uri, "--samples", 1_000_000, "-o", path)
    return start(MAIN, "capture", *options)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_capture_silences_tx_without_a_crash(tmp_path, number):
    with Emulator() as emulator, start_capture(emulator, tmp_path / "run.npz") as process:
        wait_for(lambda: emulator.block_count >= 3)
        process.send_signal(number)
        _, err = process.communicate()
        assert_released(emulator)
    assert (process.returncode, without_compile_note(err).strip()) == (128 + number, "")
    assert not list(tmp_path.iterdir())


def test_sigterm_ends_live_with_its_summary_and_tx_silent():
    with (
        Emulator() as emulator,
        start(MAIN, "live", "--radio", "pluto", "--uri", emulator.uri, "--json") as process,
    ):
        wait_for(lambda: emulator.block_count >= 9)
        process.terminate()
        out, err = process.communicate()
        assert_released(emulator)
    assert process.returncode == 128 + signal.SIGTERM, err
    assert json.loads(out)["above_noise_db"] < 2


def test_an_unplugged_radio_gets_one_line_and_none_from_libiio(tmp_path):
    with (
        Emulator(Bench(fault="unplug", after=2)) as emulator,
        start_capture(emulator, tmp_path / "run.npz") as process,
    ):
        _, err = process.communicate()
        assert not emulator.radiating
    (line,) = without_compile_note(err).splitlines()
    assert (process.returncode, line[:20]) == (1, "error: lost the link")


def test_a_script_that_never_closes_its_radio_still_ends_silent():
    script = (
        "import sys\n"
        "from sdrsic.radio import RadioSettings\nfrom sdrsic.radio.pluto import radio as pluto\n"
        "radio = pluto.PlutoRadio(RadioSettings(), sys.argv[1])\n"
        "stream = radio.blocks()\n"
        "def first(): return next(stream)\n"
        "first()\n"
    )
    with Emulator() as emulator, start(script, emulator.uri) as process:
        assert (process.communicate()[1], process.returncode) == ("", 0)
        assert_released(emulator)
