"""The small parts, each by itself: the history, the path-change detector and the resampler."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.core.control.path_change import PathChangeDetector, backed_off
from sdrsic.core.tuning import TUNING
from sdrsic.dsp.history import History
from sdrsic.dsp.resampling import MOST_HALF_TAPS, resampled


@given(
    steps=st.lists(st.tuples(*[st.integers(0, 30_000)] * 3), max_size=12),
    dtype=st.sampled_from([np.complex64, np.complex128]),
)
def test_a_history_is_its_stream_less_what_it_forgot(steps, dtype):
    history, stream, oldest = History(np.complex64), np.zeros(0, np.complex64), 0
    for count, kept, back in steps:
        block = (len(stream) + 1 + np.arange(count)).astype(dtype)
        stream = np.r_[stream, block]
        history.borrow(block)
        oldest = max(oldest, len(stream) - kept)
        history.forget_before(len(stream) - kept)
        expected = np.r_[np.zeros(oldest + 5), stream[oldest:], np.zeros(7)]
        at = max(len(stream) - back, 0)
        early = history[at - 5 : at + 7]
        assert early.dtype == np.complex64
        assert np.array_equal(early, expected[at : at + 12])
        history.settle()
        block[:] = np.nan
        assert np.array_equal(history[-5 : len(stream) + 7], expected)


def watch():
    return PathChangeDetector(
        power=1, fitted=1e-5, usual=1e-5, best=1e-5, epoch=0, onset=0, last_check=0, settled_at=0
    )


def test_checks_come_at_doubling_intervals_and_soon_after_an_alarm():
    watched, checks = watch(), []
    while len(checks) < 14:
        checks.append(watched.next_check)
        assert not watched.has_risen(np.full(4, 1e-5), checks[-1])
    assert checks[:4] == [1024, 2048, 4096, 8192]
    assert checks[-1] - checks[-2] == TUNING.control.schedule.longest_interval_samples
    watched.alarm(checks[-1] + 1000)
    assert watched.next_check == checks[-1] + 2048


def test_a_glitch_is_no_rise_but_a_lasting_level_is():
    watched = watch()
    watched.has_risen(np.full(4, 1e-5), 1024)
    assert not watched.has_risen(np.r_[1.0, np.full(63, 1e-5)], 2048)
    assert watched.has_risen(np.full(64, 2e-5), 4096)


def test_a_back_off_doubles_between_its_bounds():
    waits = [0]
    for _ in range(4):
        waits.append(backed_off(waits[-1], 10, 50))
    assert waits == [0, 10, 20, 40, 50]


@pytest.mark.parametrize("cycles", [0.01, -0.2, 0.41])
def test_the_resampler_reads_a_tone_between_its_samples(cycles):
    times = 100 + 1.0037 * np.arange(300)
    values = resampled(np.exp(2j * np.pi * cycles * np.arange(500)), times, MOST_HALF_TAPS)
    np.testing.assert_allclose(values, np.exp(2j * np.pi * cycles * times), atol=3e-4)
