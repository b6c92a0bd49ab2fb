import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.assess.link import assess_link
from sdrsic.model import TwinSettings
from sdrsic.model.far_end import FarEnd
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from sdrsic.recording import Capture
from sdrsic.wlan import traffic
from sdrsic.wlan.phy import RATES
from tests.wlan.air import add_noise, burst, noise


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("truth_from", ["meta", "wanted", None])
def test_counts_lost_frames_against_the_truth(rng, truth_from):
    far_end = FarEnd(TwinSettings(sample_rate_hz=20e6), rng)
    truth = far_end.truth()
    first = int(truth["first_sample"])
    wanted = far_end.take(first + 5 * 3120 + 1000)
    tx = traffic(len(wanted), rng, octets=500)
    residual = add_noise(rng, wanted, 20)
    rx = residual + 1000j * tx
    residual[first + 4000 :][:500] += noise(rng, 500, 30)
    more = {"meta": {"meta": {"far_end": truth}}, "wanted": {"wanted": wanted}, None: {}}

    link = assess_link(Capture(tx, rx, **more[truth_from]), residual)

    assert (link.before.received, link.before.own) == (0, len(tx) // 3760)
    assert (link.after.received, link.after.damaged, link.after.own) == (4, 1, 0)
    rates = (link.sent, link.before.packet_error_rate, link.after.packet_error_rate)
    assert rates == ((5, 1.0, 0.2) if truth_from else (None, None, None))
    assert link.after.evm_db == pytest.approx(-20, abs=1.5)
    assert np.abs(link.after.points.view(np.float32)).mean() == pytest.approx(0.707, abs=0.01)
    assert json.loads(json.dumps(link.to_json(), allow_nan=False))["after"]["received"] == 4
    assert dict(link.fields())["far end after"].startswith("4 frames, ")


def test_tx_says_whose_a_frame_is_and_not_its_address(rng):
    tx = burst(rng, [24, 24], 100)[0]
    theirs = traffic(2 * 1120, rng, octets=100)  # Our address, rate and length.
    rx = add_noise(rng, np.concatenate([tx, theirs]), 25)
    link = assess_link(Capture(tx, rx), rx)
    assert (link.after.own, link.after.received) == (2, 2)
    assert all(frame.start_sample >= len(tx) - 1 for frame in link.after.frames)


def test_frames_sent_before_tx_was_recorded_are_ours_and_a_namesakes_are_not(rng):
    ours, theirs = (traffic(5 * 1120, rng, octets=100) for _ in range(2))
    rx = add_noise(rng, np.concatenate([ours, theirs[2 * 1120 :]]), 25)
    after = assess_link(Capture(ours[1500:], rx), rx).after
    assert (after.own, after.received) == (5, 3)


@pytest.mark.parametrize(("rate_mbps", "snr_db"), [(6, 25), (54, 8)])
def test_a_damaged_frame_of_our_rate_and_length_may_be_the_far_ends(rng, rate_mbps, snr_db):
    period = RATES[rate_mbps].frame_samples(1000)
    ours, theirs = (traffic(2 * period, rng, rate_mbps=rate_mbps, octets=1000) for _ in range(2))
    rx = add_noise(rng, np.concatenate([ours, theirs, np.zeros(100)]), snr_db)
    rx[:-100].reshape(4, -1)[:, 2000:2400] += noise(rng, 400, 10)
    after = assess_link(Capture(np.pad(ours, (0, len(ours) + 100)), rx), rx).after
    assert (after.own, after.damaged, after.received) == (2, 2, 0)


def test_the_image_that_a_linear_canceller_leaves_is_ours(rng):
    tx = burst(rng, [24, 12])[0]
    image = add_noise(rng, tx.conj(), 20)
    after = assess_link(Capture(tx, 30 * tx + image), image).after
    assert (after.own, after.received) == (2, 0)


@pytest.mark.parametrize("snr_db", [4, 25])
def test_a_looped_waveform_is_ours_every_time_round(rng, snr_db):
    tx = np.roll(burst(rng, [24] * 3, oversampling=2)[0], 1000)  # One frame wraps round the end.
    rx = add_noise(rng, np.tile(tx, 3), snr_db, 2)
    after = assess_link(Capture(tx, rx, sample_rate_hz=5e6), add_noise(rng, rx, 60)).after
    assert (after.received, after.damaged) == (0, 0)
    assert after.own == 8


@pytest.mark.parametrize(
    "truth", [7, {}, {"first_sample": "x", "period_samples": 0, "oversampling": -1}]
)
def test_malformed_truth_is_ignored(rng, truth):
    tx, rx = noise(rng, 3000), noise(rng, 3000)
    link = assess_link(Capture(tx, rx, 2e6, meta={"far_end": truth}), rx)
    assert (link.sent, link.after.received, link.after.evm_db) == (None, 0, None)


def link_after(capture, algorithm):
    return assess_link(capture, sdrsic.cancel(capture, algorithm).residual)


@pytest.mark.parametrize(("rate_hz", "samples", "seed"), [(20e6, 130_000, 0), (40e6, 130_000, 1)])
def test_only_a_nonlinear_canceller_uncovers_the_twins_far_end(rate_hz, samples, seed):
    settings = TwinSettings.preset(
        "type1", tx_power_dbm=25, wanted_power_dbm=-89, wanted_rate_mbps=12, sample_rate_hz=rate_hz
    )
    capture = TwinRadio(RadioSettings(seed=seed), settings).capture(samples)
    link = link_after(capture, "auto")
    assert link.sent >= 19
    assert link.before.received == 0 < link.before.own
    assert link.after.packet_error_rate <= 0.05
    assert link_after(capture, "alms").after.received == 0


def test_the_shipped_capture_shows_the_link():
    link = link_after(sdrsic.load(Path(__file__).parents[2] / "captures" / "far-end.npz"), "auto")
    assert (link.before.received, link.after.received) == (0, link.sent)
    assert link.sent >= 10


def test_a_real_access_point_is_recovered_from_under_real_interference(data):
    capture = sdrsic.load(
        data / "epfl-10dbm" / "fdTestbedData20MHz10dBm.mat",
        tx_var="txSamples", rx_var="analogResidual", noise_var="noiseSamples",
    )  # fmt: skip
    counts = np.fromfile(data / "wlan" / "openofdm" / "dot11a_6mbps.ci16", "<i2")
    wanted = counts.astype(float).view(complex)[: len(capture.rx)]
    wanted *= np.sqrt(10**1.5 * np.var(capture.noise) / np.mean(np.abs(wanted) ** 2))
    link = link_after(replace(capture, rx=capture.rx + wanted, wanted=wanted), "auto")
    assert (link.sent, link.before.received, link.after.received) == (7, 0, 7)
