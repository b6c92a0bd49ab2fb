"""Where a vendor's driver does what one would not expect. The emulator follows its source."""

import ctypes
import itertools
import json
from contextlib import closing

import numpy as np
import pytest

from sdrsic.errors import RadioError
from sdrsic.radio import RadioSettings
from sdrsic.radio.soapy import binding, device, frontend
from tests.radio.soapy.bench import above_noise_db
from tests.radio.waveforms import joint_above_noise_db

SAMPLES = 40_000


def captured(bench, like, settings=None, **keys):
    with bench.open(like, settings, **keys) as radio:
        capture = radio.capture(SAMPLES)
    bench.assert_silent(like)
    return capture


def assert_good(capture):
    assert abs(above_noise_db(capture.tx, capture.rx, capture.noise)) < 0.3
    assert np.var(capture.rx) > 1000 * np.var(capture.noise)


def test_the_c_call_that_should_stop_iq_tracking_sets_the_balance_instead(bench):
    slip = binding.library()["SoapySDRDevice_setIQBalanceMode"]
    slip.argtypes = ctypes.c_void_p, ctypes.c_int, ctypes.c_size_t, ctypes.c_bool
    with closing(binding.make_device({"driver": "sdrsic_emulator", "log": str(bench.log)})) as made:
        slip(made._handle, binding.RX, 0, False)
    assert bench.values("iq_balance") == [0]


@pytest.mark.parametrize("like", ["lime", "uhd", "bladerf"])
def test_a_capture_leaves_the_iq_balance_alone(bench, like):
    capture = captured(bench, like)
    assert (bench.values("iq_balance"), bench.values("dc_tracking")) == ([], [0])
    assert np.var(capture.rx.real) == pytest.approx(np.var(capture.rx.imag), rel=0.1)


@pytest.mark.parametrize("rail", "IQ")
def test_a_dead_rail_fails_doctor_and_is_warned_of_in_a_capture(bench, cli, rail):
    keys = {"fault": f"dead_{rail.lower()}"}
    assert f"RX's {rail} is dead" in captured(bench, "lime", **keys).meta["warnings"][0]
    result = cli("doctor", *bench.flags("lime", **keys))
    assert (result.status, "passed" in result.out) == (1, False)
    assert f"RX's {rail} is dead" in result.err
    bench.assert_silent("lime")


@pytest.mark.parametrize(
    ("asked_hz", "rate_hz", "clock_hz"), [(None, 20e6, 40e6), (20e6, 20e6, 40e6), (7e6, 7e6, 56e6)]
)
def test_a_b2xx_takes_rates_that_its_first_clock_does_not_list(bench, asked_hz, rate_hz, clock_hz):
    capture = captured(
        bench, "uhd", RadioSettings(sample_rate_hz=asked_hz, tx_gain_db=44, rx_gain_db=38)
    )
    assert (capture.sample_rate_hz, capture.meta["warnings"]) == (rate_hz, [])
    assert capture.meta["settings"]["master_clock_hz"] == clock_hz


def test_a_default_rate_that_a_fixed_clock_cannot_make_is_not_replaced_in_silence(bench):
    capture = captured(bench, "uhd", master_clock_rate=16e6)
    assert capture.meta["warnings"] == ["the radio runs at 16 MS/s, not 20."]


def test_a_lime_on_one_synthesizer_needs_only_txs_lock(bench):
    with bench.open("lime") as radio:
        assert radio._frontend.device.call("readChannelSensor", 1, 0, "lo_locked") == "false"


def test_only_a_lime_is_excused_an_unlocked_rx(bench, monkeypatch):
    monkeypatch.setattr(frontend, "_LOCK_TIMEOUT_S", 0.01)
    with pytest.raises(RadioError, match="RX synthesizer does not lock"):
        captured(bench, "uhd", fault="rx_unlocked")


def test_a_lime_calibrates_once_at_the_gain_that_it_ends_with(bench):
    with bench.open("lime", RadioSettings(sample_rate_hz=2e6), calibrates_from_db=0) as radio:
        capture = radio.capture(SAMPLES)
        next(radio.blocks())
    assert min(bench.values("timed_burst")) < 0
    assert bench.values("calibration") == [capture.meta["settings"]["tx_gain_db"]]
    assert capture.meta["warnings"] == []


def test_a_limes_failed_calibration_is_announced(bench, capfd):
    (warning,) = captured(bench, "lime", calibrates_from_db=30).meta["warnings"]
    assert "could not calibrate" in warning
    assert capfd.readouterr().err == ""


def test_a_bladerfs_overflow_with_no_jump_in_time_is_late_tx(bench):
    capture = captured(bench, "bladerf", fault="late", times=99)
    assert_good(capture)
    assert capture.meta["warnings"] == [
        "it took 4 attempts, because the TX burst reached the radio late."
    ]
    assert (len(bench.values("timed_burst")), len(bench.values("burst"))) == (3, 1)


@pytest.mark.parametrize("like", ["bladerf", "lime", "uhd"])
def test_the_second_channel_works_alone(bench, like):
    capture = captured(bench, like, sdrsic_channel=1)
    assert abs(joint_above_noise_db(capture.tx, capture.rx, capture.noise)) < 0.3
    assert np.var(capture.rx) > 1000 * np.var(capture.noise)
    assert len(set(bench.values("tx_gain"))) == 1  # The first stays turned down.
    assert not bench.values("tx_uninitialised")


@pytest.mark.parametrize("like", ["uhd", "bladerf"])
def test_buffers_outlast_a_host_that_looks_away_for_80_ms(bench, like):
    captured(bench, like)
    assert min(bench.values("tx_buffer", "rx_buffer")) > 0.08 * 20e6


@pytest.mark.parametrize(("limit_mb", "frames"), [("16", 896), ("1000", 1024), ("0", 1024)])
def test_usb_frames_stay_within_what_linux_allows(monkeypatch, tmp_path, limit_mb, frames):
    monkeypatch.setattr(device, "_USB_LIMIT", tmp_path / "limit")
    (tmp_path / "limit").write_text(limit_mb + "\n")
    assert set(device._usb_frames().values()) == {str(frames)}


@pytest.mark.parametrize(
    ("like", "keys", "samples"),
    [
        ("uhd", {"num_send_frames": 16, "num_recv_frames": 16}, 16 * 2040),
        ("bladerf", {"sdrsic_stream_buffers": 32, "sdrsic_stream_buflen": 4096}, 32 * 4096),
    ],
)
def test_the_users_own_buffer_sizes_win(bench, like, keys, samples):
    with bench.open(like, **keys) as radio:
        radio._frontend.apply_gains()
        for way in (binding.TX, binding.RX):
            radio._frontend.open_stream(way).close()
    assert bench.values("tx_buffer", "rx_buffer") == [samples, samples]


@pytest.mark.parametrize("like", ["uhd", "lime"])
def test_a_louder_neighbour_is_named_and_spoils_neither_gains_nor_floor(bench, like):
    alone = captured(bench, like, RadioSettings())
    gains = {name: alone.meta["settings"][name] for name in ("tx_gain_db", "rx_gain_db")}
    rx_db = gains["rx_gain_db"] - (-12 if like == "lime" else 0)
    level_dbm = 10 * np.log10(np.var(alone.rx)) - rx_db + 3
    beside = captured(bench, like, RadioSettings(), neighbour_dbm=level_dbm)
    (warning,) = beside.meta["warnings"]
    assert "another transmitter" in warning
    for name, gain_db in gains.items():
        assert beside.meta["settings"][name] == pytest.approx(gain_db, abs=2)
    assert np.var(beside.noise) == pytest.approx(np.var(alone.noise), rel=0.6)


def test_a_stream_goes_on_beside_a_louder_neighbour(bench):
    with bench.open("uhd", neighbour_dbm=-52) as radio:
        blocks = list(itertools.islice(radio.blocks(), 12))
    assert not any(block.lost_samples for block in blocks)


def test_a_bladerfs_rx_gain_is_set_once_its_stream_exists(bench):
    capture = captured(bench, "bladerf")
    assert (capture.meta["settings"]["rx_gain_db"], capture.meta["warnings"]) == (22, [])


@pytest.mark.parametrize(
    ("frequency_hz", "ports"),
    [(None, ("BAND2", "LNAH")), (868e6, ("BAND1", "LNAL")), (1.3e9, ("BAND1", "LNAW"))],
)
def test_a_limes_ports_suit_the_frequency(bench, frequency_hz, ports):
    settings = RadioSettings(frequency_hz=frequency_hz, tx_gain_db=18, rx_gain_db=24)
    capture = captured(bench, "lime", settings)
    assert (capture.meta["settings"]["tx_antenna"], capture.meta["settings"]["rx_antenna"]) == ports
    assert_good(capture)


def test_a_lime_mini_chooses_its_own_ports(bench):
    with bench.open("lime", name="LimeSDR-Mini") as radio:
        assert radio.meta["settings"]["tx_antenna"] == "BAND1"


def test_the_other_tx_channel_is_turned_down_too(bench):
    captured(bench, "lime")
    assert set(bench.values("tx2_gain")) == {-12}


def test_a_b2xx_that_stops_at_an_overflow_is_started_again_within_the_run(bench):
    with bench.open("uhd", fault="overflow", at=600_000) as radio:
        blocks = list(itertools.islice(radio.blocks(), 14))
    assert sum(block.lost_samples for block in blocks) > 0
    assert len(bench.values("timed_burst")) == 2  # One to check the cable, and the stream.


@pytest.mark.parametrize("fault", ["refuses_time", "drops_timed"])
def test_a_radio_that_cannot_time_tx_gets_the_same_gains_untimed(bench, cli, fault):
    timed = captured(bench, "uhd", RadioSettings(sample_rate_hz=2e6))
    loudest_db = max(bench.values("timed_burst"))
    untimed = captured(bench, "uhd", RadioSettings(sample_rate_hz=2e6), fault=fault)
    assert_good(untimed)
    assert untimed.meta["loop_delay_samples"] is None
    assert untimed.meta["settings"] == timed.meta["settings"] | {"timed_tx": False}
    assert max(bench.values("burst", "timed_burst")) == loudest_db

    flags = bench.flags("uhd", fault=fault)
    run = cli("live", *flags, "--sample-rate=2M", "--samples=200000", "--json")
    assert json.loads(run.out)["above_noise_db"] < 2
    bench.assert_silent("uhd")
