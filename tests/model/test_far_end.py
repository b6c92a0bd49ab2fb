import json

import numpy as np
import pytest

from sdrsic.model.far_end import FarEnd
from sdrsic.wlan import decode


@pytest.mark.parametrize(
    ("rate_hz", "width_hz"), [(20e6, 20e6), (30.72e6, 20e6), (80e6, 20e6), (5e6, 5e6)]
)
def test_frames_lie_where_the_truth_says(rate_hz, width_hz):
    far_end = FarEnd(np.random.default_rng(3), sample_rate_hz=rate_hz, offset_ppm=-15)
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
    whole, parts = (FarEnd(np.random.default_rng(1), sample_rate_hz=25e6) for _ in range(2))
    chunks = [parts.take(count) for count in (0, 1, 16_383, 40_000, 7, 3609)]
    np.testing.assert_array_equal(np.concatenate(chunks), whole.take(60_000))
