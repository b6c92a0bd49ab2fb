"""Two channels, and a reference receiver, on each emulated driver."""

import itertools

import numpy as np
import pytest

from sdrsic.radio import RadioSettings
from sdrsic.wlan import iter_frames
from tests.radio.soapy.bench import GAINS_DB, LOWEST_TX_GAIN_DB
from tests.radio.waveforms import joint_above_noise_db

SAMPLES = 20_000
TWO_CHANNELS = ("uhd", "lime", "bladerf")


def settings_for(like, **more):
    tx_db, rx_db = GAINS_DB[like]
    return RadioSettings(**{"tx_gain_db": tx_db, "rx_gain_db": rx_db, "sample_rate_hz": 2e6} | more)


@pytest.mark.parametrize("like", TWO_CHANNELS)
def test_each_tx_sends_its_own_frames_and_both_explain_each_rx(bench, like):
    with bench.open(like, settings_for(like, channels=2)) as radio:
        capture = radio.capture(SAMPLES)
        block = next(itertools.islice(radio.blocks(), 1, None))
    bench.assert_silent(like)
    assert capture.tx.shape == capture.rx.shape == (2, SAMPLES)
    assert abs(np.corrcoef(capture.tx)[0, 1]) < 0.2
    assert (capture.meta["settings"]["channels"], capture.meta["warnings"]) == (2, [])
    for got in (capture, block):
        assert np.all(abs(joint_above_noise_db(got.tx, got.rx, capture.noise)) < 0.4)
    assert np.all(joint_above_noise_db(capture.tx[:1], capture.rx, capture.noise) > 20)
    assert not bench.values("rx_disabled", "tx_uninitialised")


@pytest.mark.parametrize(("like", "coupler"), [("uhd", 1), ("bladerf", 0)])
def test_a_reference_receiver_is_a_row_of_tx_that_removes_its_noise(bench, like, coupler):
    keys = {"coupler": coupler, "tx_noise_dbfs": -40}
    with bench.open(like, settings_for(like, reference_channel=coupler), **keys) as radio:
        capture = radio.capture(SAMPLES)
    bench.assert_silent(like)
    assert (capture.tx.shape, capture.rx.shape) == ((2, SAMPLES), (SAMPLES,))
    assert capture.meta["warnings"] == []
    assert 10 * np.log10(np.var(capture.tx[1])) == pytest.approx(-18, abs=3)
    assert set(bench.values(("tx_gain", "tx2_gain")[coupler])) == {LOWEST_TX_GAIN_DB[like]}
    assert joint_above_noise_db(capture.tx[:1], capture.rx, capture.noise) > 10
    assert joint_above_noise_db(capture.tx, capture.rx, capture.noise) < 2


def test_a_b210s_clock_is_fixed_at_what_two_channels_take(bench):
    with bench.open("uhd", settings_for("uhd", channels=2, sample_rate_hz=7e6)) as radio:
        assert radio.capture(SAMPLES).meta["settings"]["master_clock_hz"] == 28e6


def test_crossed_cables_serve_as_well(bench):
    keys = {"loss_db": 80, "cross_db": -60}
    with bench.open("uhd", settings_for("uhd", channels=2), **keys) as radio:
        capture, block = radio.capture(SAMPLES), next(radio.blocks())
    assert capture.meta["warnings"] == []
    assert np.all(abs(joint_above_noise_db(block.tx, block.rx, capture.noise)) < 0.4)


def test_doctor_gives_each_rx_and_fails_for_one_without_a_cable(bench, cli):
    options = ("--channels=2", "--sample-rate=2M")
    good = cli("doctor", *bench.flags("uhd"), *options)
    assert (good.status, "RX 0 level" in good.out, "RX 1 level" in good.out) == (0, True, True)
    bad = cli("doctor", *bench.flags("uhd", loss2_db=200), *options)
    assert (bad.status, "missing or faint at RX 1" in bad.err) == (1, True)


@pytest.mark.parametrize(
    ("like", "keys", "flags", "words"),
    [
        ("uhd", {"channels": 1}, ["--channels=2"], "has 1 TX channel, and these options need 2"),
        ("pluto", {}, ["--reference-channel=1"], "2r2t mode needs --radio pluto"),
        ("lime", {"sdrsic_channel": 1}, ["--channels=2"], "need 3"),
        ("uhd", {}, ["--channels=2", "--sample-rate=40M"], "30.72 MS/s at most"),
    ],
)
def test_a_radio_that_lacks_the_channels_says_so(bench, cli, tmp_path, like, keys, flags, words):
    run = cli("capture", *bench.flags(like, **keys), *flags, "-o", tmp_path / "run.npz")
    assert (run.status, words in run.err) == (2, True)
    bench.assert_silent(like)


def test_a_radio_draws_its_seed_and_address_and_records_both(bench, monkeypatch):
    monkeypatch.setattr("sdrsic.radio.base._fresh_seed", itertools.count(5).__next__)

    def captured(**given):
        with bench.open("uhd", settings_for("uhd", sample_rate_hz=20e6, **given)) as radio:
            capture = radio.capture(SAMPLES)
        return capture.tx, {name: capture.meta["settings"][name] for name in ("seed", "address")}

    (first, ours), (second, theirs) = captured(), captured(address="02-AB-00-00-00-07")
    assert (ours["seed"], theirs) == (5, {"seed": 6, "address": "02:ab:00:00:00:07"})
    assert np.array_equal(captured(seed=5)[0], first)
    for tx, identity in ((first, ours), (second, theirs)):
        assert {f.sender for f in iter_frames(tx, 20e6) if f.fcs_ok} == {identity["address"]}
