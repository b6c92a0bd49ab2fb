import json

import numpy as np
import pytest

from sdrsic.model import Transmitter, Twin, TwinSettings
from sdrsic.model.far_end import FarEnd
from sdrsic.wlan import decode


@pytest.mark.parametrize(
    ("rate_hz", "width_hz"), [(20e6, 20e6), (30.72e6, 20e6), (80e6, 20e6), (5e6, 5e6)]
)
def test_frames_lie_where_the_truth_says(rate_hz, width_hz):
    settings = TwinSettings(sample_rate_hz=rate_hz, wanted_offset_hz=-15e-6 * 2.412e9)
    far_end = FarEnd(settings, np.random.default_rng(3))
    far_end.take(12_345)
    truth = json.loads(json.dumps(far_end.truth(12_345)))
    samples = far_end.take(int(truth["first_sample"] + 8.5 * truth["period_samples"]))
    frames = decode(samples, rate_hz, channel_width_hz=width_hz)

    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, abs=0.03)
    assert [frame.sender for frame in frames] == [truth["address"]] * 8
    assert truth["period_samples"] == pytest.approx(3120 * rate_hz / width_hz * (1 + 15e-6))
    for number, frame in enumerate(frames):
        start = truth["first_sample"] + number * truth["period_samples"]
        assert abs(frame.start_sample - start) < 1.5 * truth["oversampling"]
        assert frame.carrier_offset_hz == pytest.approx(-15e-6 * 2.412e9, abs=50)
        assert frame.evm_db < -35


def test_any_chunking_gives_the_same_stream():
    settings = TwinSettings(sample_rate_hz=25e6)
    whole, parts = (FarEnd(settings, np.random.default_rng(1)) for _ in range(2))
    chunks = [parts.take(count) for count in (0, 1, 16_383, 40_000, 7, 3609)]
    np.testing.assert_array_equal(np.concatenate(chunks), whole.take(60_000))


@pytest.mark.parametrize(
    ("lag", "bench"),
    [
        (0, {"sample_rate_hz": 20e6}),
        (100, {"sample_rate_hz": 30.72e6, "delay_samples": 5000}),
        (18, {"clock_offset_ppm": 200, "delay_samples": 40}),
    ],
)
def test_in_step_each_frame_follows_the_leak_of_one_of_ours(lag, bench):
    far = {"wanted_power_dbm": -80, "wanted_rate_mbps": 36, "wanted_offset_hz": 5e3}
    settings = TwinSettings(wanted_lag_samples=lag, channel_profile_db=[0], **far, **bench)
    twin = Twin(settings, np.random.default_rng(0))
    truth = twin.far_end_truth()
    heard = twin.receive(Transmitter(settings, np.random.default_rng(1)).take(40_000))
    width_hz = settings.rate_hz / settings.oversampling
    ours, theirs = (decode(x, settings.rate_hz, channel_width_hz=width_hz) for x in heard)

    assert len(ours) == len(theirs) > 10
    assert theirs[0].start_sample == pytest.approx(truth["first_sample"], abs=2)
    for own, other in zip(ours, theirs, strict=True):
        assert other.start_sample - own.start_sample == pytest.approx(lag, abs=2)
        assert other.carrier_offset_hz == pytest.approx(5e3, abs=500)
        assert (other.fcs_ok, other.rate_mbps, other.psdu != own.psdu) == (True, 36, True)
