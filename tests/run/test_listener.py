import numpy as np
import pytest

from sdrsic import wlan
from sdrsic.run import listener


@pytest.mark.parametrize(("rate_hz", "oversampling"), [(20e6, 1), (2e6, 2), (None, 2)])
def test_every_frame_is_found_once_however_the_stream_is_cut(rate_hz, oversampling):
    rng = np.random.default_rng(0)
    air = wlan.traffic(90_000, rng, oversampling=oversampling)
    air = (air + 0.01 * rng.standard_normal(2 * len(air)).view(complex)).astype(np.complex64)
    expected = [
        (first + frame.start_sample, frame.psdu)
        for first, last in ((0, 50_000), (55_000, 90_000))
        for frame in wlan.decode(air[first:last], 20e6 * oversampling)
    ]
    assert len(expected) > 3

    hearing = listener.Listener(rate_hz, None)
    hearing._pass_samples = 17_000
    starts = [*range(0, 50_000, 2500), *range(55_000, 90_000, 2500)]
    passes = list(hearing.listen((start, air[start : start + 2500]) for start in starts))
    assert sum(samples for samples, _ in passes) == 85_000
    assert [(f.start_sample, f.psdu) for _, frames in passes for f in frames] == expected
