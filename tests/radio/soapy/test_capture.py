import json
from contextlib import suppress

import numpy as np
import pytest

import sdrsic
from sdrsic.errors import RadioError
from sdrsic.radio import RadioSettings
from sdrsic.radio.checks import WaveformMissing
from sdrsic.radio.soapy import sender
from tests.radio.soapy.bench import DRIVERS, GAINS_DB, LOWEST_TX_GAIN_DB, above_noise_db

SAMPLES = 40_000
TIMED = ("uhd", "lime", "bladerf")
BREAKING = [
    (like, fault) for like in DRIVERS for fault in ("overflow", "underflow", "failed_write")
] + [("uhd", "corrupt"), *((like, "late") for like in TIMED)]


def assert_good(capture):
    assert len(capture.tx) == len(capture.rx) == SAMPLES
    assert abs(above_noise_db(capture.tx, capture.rx, capture.noise)) < 0.3
    assert np.var(capture.rx) > 1000 * np.var(capture.noise)


@pytest.mark.parametrize("like", DRIVERS)
def test_capture_with_defaults_then_cancel_reaches_the_floor(bench, cli, tmp_path, like):
    path = tmp_path / "run.npz"
    run = cli("capture", "--radio=soapy", "--args", bench.args(like), "--samples=40000", "-o", path)
    assert run.status == 0, run.err
    bench.assert_silent(like)
    assert bool(bench.values("timed_burst")) == (like in TIMED)
    capture = sdrsic.load(path)
    assert_good(capture)
    assert capture.meta["simulated"]
    assert capture.meta["loop_delay_samples"] == (38 if like in TIMED else None)
    if like != "bare":
        gains_db = bench.values("burst", "timed_burst")
        assert gains_db[0] == LOWEST_TX_GAIN_DB[like]
        assert max(gains_db) <= bench.values("open")[0] - 35
        assert capture.meta["settings"]["tx_gain_db"] == gains_db[-1]
        assert bench.values("agc") == [0]
        assert not capture.meta["warnings"]

    result = json.loads(cli("cancel", path, "--json").out)
    assert abs(result["above_noise_db"]) < 2
    assert result["cancellation_db"] > 30


@pytest.mark.parametrize(("like", "fault"), BREAKING)
def test_a_broken_burst_is_taken_again(bench, like, fault):
    with bench.open(like, fault=fault) as radio:
        capture = radio.capture(SAMPLES)
    assert_good(capture)
    assert any("2 attempts" in warning for warning in capture.meta["warnings"])
    bench.assert_silent(like)


@pytest.mark.parametrize(("like", "fault"), [case for case in BREAKING if "late" not in case])
def test_a_fault_that_stays_is_one_error_and_no_file(bench, cli, tmp_path, like, fault):
    flags = bench.flags(like, fault=fault, times=99)
    run = cli("capture", *flags, "--samples", SAMPLES, "-o", tmp_path / "run.npz")
    assert (run.status, len(run.err.splitlines())) == (1, 1)
    assert "gave up after 4 attempts" in run.err
    assert len(bench.values("fault")) == 4
    assert not (tmp_path / "run.npz").exists()
    bench.assert_silent(like)


@pytest.mark.parametrize("fault", ["short", "timeouts"])
@pytest.mark.parametrize("like", ["uhd", "pluto", "lime", "bladerf"])
def test_awkward_streams_lose_nothing(bench, like, fault):
    with bench.open(like, fault=fault) as radio:
        capture = radio.capture(SAMPLES)
    assert_good(capture)
    assert not capture.meta["warnings"]
    bench.assert_silent(like)


@pytest.mark.parametrize(("like", "fault"), [("bladerf", "late"), ("uhd", "ignores_time")])
def test_where_timed_bursts_do_not_work_correlation_serves(bench, like, fault):
    with bench.open(like, fault=fault, times=99) as radio:
        capture = radio.capture(SAMPLES)
    assert_good(capture)
    assert not capture.meta["settings"]["timed_tx"]
    bench.assert_silent(like)


@pytest.mark.parametrize(("like", "length"), [("pluto", 1), ("pluto", 4096), ("lime", 1)])
def test_even_a_small_unreported_gap_is_never_saved(bench, like, length):
    with bench.open(like, fault="overflow", length=length, at=43_000) as radio:
        assert_good(radio.capture(SAMPLES))
    assert bench.values("rx_lost") == [length]


@pytest.mark.parametrize(
    ("like", "fault"),
    [*((like, "unplug") for like in DRIVERS), ("uhd", "rx_stall"), ("pluto", "tx_stall")],
)
def test_a_dead_link_is_an_error_and_not_a_hang(bench, monkeypatch, like, fault):
    if fault != "unplug":
        monkeypatch.setattr(sender, "STALL_S", 0.4)
    with pytest.raises(RadioError, match="Check"), bench.open(like, fault=fault) as radio:
        radio.capture(SAMPLES)
    bench.assert_silent(like, link_alive=False)


@pytest.mark.parametrize(
    ("like", "keys", "flags", "status", "words"),
    [
        ("hackrf", {}, [], 1, "half-duplex"),
        ("uhd", {"fault": "busy"}, [], 1, "busy. Check that it is plugged in"),
        ("uhd", {"fault": "unlocked"}, [], 1, "does not lock"),
        ("uhd", {"fault": "unequal_rates"}, [], 1, "TX runs at 16 MS/s but RX at 20"),
        ("uhd", {"loss_db": 200}, ["--sample-rate=2M"], 1, "TX port TX/RX to the RX port RX2"),
        ("uhd", {"driver": "sdrsic_absent"}, [], 1, "no driver called 'sdrsic_absent'"),
        ("uhd", {"sdrsic_channel": 2}, [], 2, "must be below 2"),
        ("uhd", {}, ["--tx-gain=-10"], 2, "0 (quietest) to 89.75 dB"),
        ("uhd", {}, ["--rx-gain=90"], 2, "to 76 dB"),
        ("uhd", {}, ["--sample-rate=100M"], 2, "exceeds maximum tick rate"),
        ("lime", {}, ["--sample-rate=100M"], 2, "to 61.44 MS/s"),
        ("uhd", {}, ["--bandwidth=100M"], 2, "to 56 MHz"),
        ("lime", {}, ["--frequency=5180M"], 2, "to 3800 MHz"),
        ("lime", {}, ["--rx-antenna=RX2"], 2, "LNAH"),
        ("pluto", {}, ["--sample-rate=20M"], 2, "cannot carry 20 MS/s"),
        ("pluto", {}, ["--sample-rate=6M"], 1, "lower --sample-rate"),
    ],
)
def test_each_refusal_names_its_cause(bench, cli, tmp_path, like, keys, flags, status, words):
    run = cli("capture", *bench.flags(like, **keys), *flags, "-o", tmp_path / "run.npz")
    assert (run.status, len(run.err.splitlines())) == (status, 1)
    assert words in run.err
    if bench.events() and like != "hackrf" and "sdrsic_channel" not in keys:
        bench.assert_silent(like)


def test_settings_are_recorded_as_read_back(bench):
    settings = RadioSettings(sample_rate_hz=15e6, tx_gain_db=44.1, rx_gain_db=38, bandwidth_hz=9e6)
    with bench.open("uhd", settings, master_clock_rate=61.44e6 / 2) as radio:
        capture = radio.capture(SAMPLES)
    assert_good(capture)  # Here a sample is no whole number of nanoseconds.
    read = capture.meta["settings"]
    assert capture.sample_rate_hz == read["sample_rate_hz"] == 15.36e6
    assert (read["tx_gain_db"], read["rx_bandwidth_hz"], read["rx_antenna"]) == (44, 9e6, "RX2")
    assert capture.meta["warnings"] == ["the radio runs at 15.36 MS/s, not 15."]


@pytest.mark.parametrize(("tx_db", "rx_db", "words"), [(60, 45, "clipping"), (20, 38, "weak")])
def test_a_poor_level_names_the_gain_to_change(bench, tx_db, rx_db, words):
    with bench.open("uhd", RadioSettings(tx_gain_db=tx_db, rx_gain_db=rx_db)) as radio:
        (warning,) = radio.capture(SAMPLES).meta["warnings"]
    assert words in warning
    assert "-gain" in warning


@pytest.mark.parametrize("loss_db", [-50, -10, 10])
def test_default_gains_suit_any_coupling(bench, loss_db):
    with bench.open("uhd", RadioSettings(sample_rate_hz=2e6), loss_db=loss_db) as radio:
        capture = radio.capture(SAMPLES)
    assert np.var(capture.rx) > 1000 * np.var(capture.noise)
    assert not capture.meta["warnings"]
    assert capture.meta["settings"]["tx_gain_db"] <= max(0, loss_db + 20)


@pytest.mark.parametrize(("loss_db", "most_db"), [(55, 59.75), (90, 44)])
def test_tx_passes_the_middle_only_if_heard_and_never_nears_the_top(bench, loss_db, most_db):
    settings = RadioSettings(sample_rate_hz=10e6)
    with suppress(WaveformMissing), bench.open("uhd", settings, loss_db=loss_db) as radio:
        radio.capture(SAMPLES)
    assert max(bench.values("burst", "timed_burst")) == most_db


@pytest.mark.parametrize(
    ("like", "keys"),
    [
        ("uhd", {"format": "CS16"}),
        ("pluto", {"format": "CS16"}),
        ("uhd", {"mtu": 256, "tx_buffer": 1024}),
        ("uhd", {"delay": -300}),
        ("uhd", {"delay": 80_000}),
        ("uhd", {"delay": 150_000}),
        ("lime", {"rate_error_ppm": 5}),
        ("lime", {"rate_error_ppm": -5}),
    ],
    ids=str,
)
def test_an_unusual_device_gives_a_good_capture(bench, like, keys):
    settings = RadioSettings(sample_rate_hz=2e6, tx_gain_db=GAINS_DB[like][0])
    with bench.open(like, settings, **keys) as radio:
        assert_good(radio.capture(SAMPLES))
    bench.assert_silent(like)


def test_a_device_without_noise_is_captured_and_cancelled(bench, cli, tmp_path):
    path, args = tmp_path / "run.npz", bench.args("uhd", noise=0)
    assert cli("capture", "--radio=soapy", "--args", args, "-o", path, "--json").status == 0
    assert json.loads(cli("cancel", path, "--json").out)["cancellation_db"] > 40


def test_a_clock_does_not_make_a_plutos_link_faster(bench, cli, tmp_path):
    flags = bench.flags("uhd", name="ADALM-PLUTO")
    run = cli("capture", *flags, "--sample-rate=20M", "-o", tmp_path / "run.npz")
    assert (run.status, "cannot carry" in run.err) == (2, True)


def test_tx_does_not_stay_past_the_middle_for_power_that_rx_never_hears(bench):
    with bench.open("uhd", RadioSettings(), stuck_tx_db=25) as radio:
        capture = radio.capture(SAMPLES)
    assert capture.meta["settings"]["tx_gain_db"] <= 44
    assert "weak" in capture.meta["warnings"][0]


def test_an_rx_gain_that_does_nothing_does_not_hold_tx_back(bench):
    with bench.open("uhd", RadioSettings(), stuck_rx_db=20, noise=2.9, loss_db=10) as radio:
        assert_good(radio.capture(SAMPLES))


@pytest.mark.parametrize(("tx_db", "loss_db"), [(10, 20), (44, 200), (70, -20)])
def test_a_given_tx_gain_is_the_only_one_on_the_air(bench, tx_db, loss_db):
    """Whether the waveform is weak, missing or clipping."""
    settings = RadioSettings(sample_rate_hz=2e6, tx_gain_db=tx_db)
    with suppress(WaveformMissing), bench.open("uhd", settings, loss_db=loss_db) as radio:
        radio.capture(SAMPLES)
    assert set(bench.values("burst", "timed_burst")) == {tx_db}
    assert set(bench.values("tx_gain")) == {0, tx_db}
    bench.assert_silent("uhd")


def test_a_gap_after_the_burst_does_no_harm(bench):
    with bench.open("uhd", fault="overflow", at=50_000, times=99) as radio:
        assert_good(radio.capture(SAMPLES))
    assert bench.values("rx_lost") == [5003]


def test_a_radio_opens_once_and_is_dead_when_closed(bench):
    with bench.open("uhd") as radio, pytest.raises(RadioError, match="already open"):
        bench.open("uhd").__enter__()
    radio.close()
    with pytest.raises(RadioError, match="closed"):
        radio.capture(SAMPLES)
