"""Captures, through unmodified pyadi-iio and libiio, against the emulator on loopback."""

import json

import numpy as np
import pytest

import sdrsic
from sdrsic import wlan
from sdrsic.radio.pluto import link as pluto_link
from sdrsic.radio.pluto import radio as pluto
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.recording import load
from sdrsic.units import to_db
from sdrsic.wlan import phy
from tests.radio.pluto.bench import Bench, Emulator, assert_released
from tools.pluto_emulator import context as c
from tools.pluto_emulator.bench import Bench as RealBench

SAMPLES = 40_000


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
