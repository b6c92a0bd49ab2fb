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

    hearing = listener.Listener(rate_hz, None, None)
    hearing._pass_samples = 17_000
    starts = [*range(0, 50_000, 2500), *range(55_000, 90_000, 2500)]
    passes = list(hearing.listen((start, air[None, start : start + 2500]) for start in starts))
    assert sum(samples for samples, _ in passes) == 85_000
    assert [(f.start_sample, f.psdu) for _, frames in passes for f, _ in frames] == expected


def test_tx_tells_our_frames_from_a_namesakes_and_without_it_the_address_does():
    rng, address = np.random.default_rng(0), "02:00:00:00:00:07"
    ours, theirs = (wlan.traffic(20 * 1120, rng, octets=100, address=address) for _ in range(2))
    rows = np.array([np.r_[np.zeros(256), ours, theirs], np.r_[ours, np.zeros(len(theirs) + 256)]])
    for known, owners in ((rows, [True] * 20 + [False] * 20), (rows[:1], [True] * 40)):
        hearing = listener.Listener(20e6, None, address)
        hearing._pass_samples = 7000
        blocks = ((start, known[:, start : start + 2500]) for start in range(0, 50_000, 2500))
        assert [own for _, frames in hearing.listen(blocks) for _, own in frames] == owners
