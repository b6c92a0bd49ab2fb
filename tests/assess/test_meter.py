"""The meter gives the sums and spans of a plain calculation, however the samples are cut up."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic import Capture
from sdrsic.assess.meter import TAIL_SAMPLES, Meter
from tests.scenes import power, white

SAMPLES = 300_000
RX = white(np.random.default_rng(0), SAMPLES)
RESIDUAL = (0.1 * RX).astype(np.complex64)
RESIDUAL[6400:70_400] = RX[6400:70_400]


def metered(tx_samples, cuts=(), residual=RESIDUAL, delay_samples=None):
    capture = Capture(RX[:tx_samples], RX)
    meter = Meter(capture, capture.tx, 0)
    for start, stop in pairwise(sorted([0, *cuts, SAMPLES])):
        block = residual[start:stop].copy()
        meter.add(start, RX[start:stop], block, delay_samples)
        block[:] = 0  # The caller may use its buffer again.
    return meter


@given(st.lists(st.integers(0, SAMPLES), max_size=6), st.sampled_from([150_000, SAMPLES]))
def test_blocks_of_any_length(cuts, tx_samples):
    meter = metered(tx_samples, cuts)
    scored = meter.planned
    assert meter.rx.energy == pytest.approx(power(RX) * SAMPLES)
    assert meter.residual.mean(scored) == pytest.approx(
        power(RESIDUAL[scored.start : scored.stop]), rel=1e-5
    )
    assert (meter.passed, meter.passed_samples) == ([range(6400, 70_400)], 64_000)
    for stop in (scored.stop - 50_000, scored.stop, min(scored.stop + 50_000, SAMPLES)):
        span = slice(stop - TAIL_SAMPLES, stop)
        assert np.array_equal(meter.tail[span], RESIDUAL[span])


def test_the_tail_follows_a_delay_that_moves_far():
    meter = metered(SAMPLES, [100_000], delay_samples=-200_000)
    assert np.array_equal(meter.tail[80_000:100_000], RESIDUAL[80_000:100_000])


def test_many_spans_are_counted_but_not_all_kept():
    passed = np.arange(SAMPLES) % 128 < 64
    meter = metered(SAMPLES, residual=np.where(passed, RX, 0))
    assert meter.passed_samples == passed.sum()
    assert len(meter.passed) < passed.sum() // 64
