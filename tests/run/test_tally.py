import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.radio import Block
from sdrsic.run.steps import Step
from sdrsic.run.tally import Tally, Timings

TONE = np.exp(2j * np.pi * np.arange(1024) / 8).astype(np.complex64)


def step(residual_level, *, lost=0, warmup=0, rx_level=0.5):
    residual = residual_level * TONE
    residual[:warmup] = 100
    return Step(Block(TONE, rx_level * TONE + 0.2j, lost), residual, warmup, 1e-4)


def test_a_long_run_is_scored_on_its_last_tenth_without_dc():
    tally = Tally(1.024e6, 0.001 * TONE, 1.0)
    for index in range(3000):  # Enough for the history to be thinned twice.
        tally.add(step(0.005 if index >= 2690 else 0.05, lost=1024 * (index % 3 == 0)))
    summary = tally.summary()
    assert summary["cancellation_db"] == pytest.approx(40, abs=0.01)
    assert summary["above_noise_db"] == pytest.approx(20 * np.log10(5), abs=0.01)
    assert summary["worst_block_above_noise_db"] == pytest.approx(20 * np.log10(50), abs=0.01)
    assert (summary["gaps"], summary["coverage"], summary["duration_s"]) == (1000, 0.75, 4)
    assert summary["load"] == pytest.approx(0.1)
    assert not tally.clipped_blocks


def test_status_covers_the_time_since_the_last_and_leaves_out_the_warm_up():
    tally = Tally(None, None, 1.0)
    for level, expected_db in ((0.1, 20), (0.01, 40)):
        tally.add(step(level, warmup=300, rx_level=1))
        status = tally.status()
        assert status["cancellation_db"] == pytest.approx(expected_db, abs=0.01)
    assert status["above_noise_db"] is status["duration_s"] is None
    assert tally.clipped_blocks == 2


@pytest.mark.parametrize("unit", [1e-24, 1e20])
def test_levels_hold_in_units_whose_squares_outgrow_single_precision(unit):
    tally, rx = Tally(None, None, None), (unit * TONE).astype(np.complex64)
    tally.add(Step(Block(TONE, rx), rx / np.float32(100), 0))
    assert tally.summary()["cancellation_db"] == pytest.approx(40, abs=0.01)


@given(st.lists(st.floats(1e-5, 100), min_size=1))
def test_timings_match_exact_percentiles(durations_s):
    timings = Timings()
    for duration_s in durations_s:
        timings.add(duration_s)
    exact_ms = 1e3 * np.quantile(durations_s, [0.5, 0.99, 1], method="inverted_cdf")
    assert list(timings.summary_ms().values()) == pytest.approx(exact_ms, rel=0.05, abs=1e-3)
