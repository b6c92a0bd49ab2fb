import json

import numpy as np
import pytest

from sdrsic.link import assess_link
from sdrsic.model.far_end import FarEnd
from sdrsic.recording import Capture
from sdrsic.wlan import traffic
from tests.wlan.air import add_noise, burst, noise


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("truth_from", ["meta", "wanted", None])
def test_counts_lost_frames_against_the_truth(rng, truth_from):
    far_end = FarEnd(rng, sample_rate_hz=20e6)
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
