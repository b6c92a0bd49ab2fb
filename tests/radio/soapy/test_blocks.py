import itertools
import sys
import threading
import time

import numpy as np
import pytest

from sdrsic.errors import RadioError
from sdrsic.radio import RadioSettings, streaming
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.system.threads import in_background
from tests.radio.soapy.bench import DRIVERS, above_noise_db

SLOW = RadioSettings(sample_rate_hz=2e6, tx_gain_db=40, rx_gain_db=36)
LATE = 600_000  # Past the end of the first short burst, and past what a stream throws away.


def blocks_round_a_gap(radio):
    blocks = radio.blocks()
    before = next(blocks)
    for block in itertools.islice(blocks, 100):
        if block.lost_samples or not block.aligned:
            return before, block
        before = block
    raise AssertionError("no gap was reported")


@pytest.mark.parametrize(
    ("like", "fault"),
    [("uhd", "overflow"), ("lime", "overflow"), ("pluto", "overflow"), ("pluto", "underflow")],
)
def test_the_blocks_on_both_sides_of_a_gap_are_whole(bench, like, fault):
    with bench.open(like, fault=fault, at=LATE) as radio:
        noise = radio.noise()
        before, after = blocks_round_a_gap(radio)
    bench.assert_silent(like)
    for block in (before, after):
        assert abs(above_noise_db(block.tx, block.rx, noise)) < 0.3
        lags = np.abs(np.correlate(block.rx[:3000], block.tx[:2000], "valid"))
        assert np.argmax(lags) == LAG_SAMPLES
    assert after.aligned == (like != "pluto")
    if fault == "overflow":  # The count must lead from one block's TX to the other's.
        loop = np.tile(radio._loop, 2).tobytes()
        first, second = (loop.index(block.tx.tobytes()) // 8 for block in (before, after))
        assert (second - first - len(before.tx) - after.lost_samples) % radio._loop.size == 0
        assert after.lost_samples >= 5003


@pytest.mark.parametrize("at", range(LATE, LATE + 16384, 2100))  # All through one block.
def test_a_single_sample_lost_unreported_is_a_gap(bench, at):
    with bench.open("pluto", fault="overflow", at=at, length=1) as radio:
        noise = radio.noise()
        before, after = blocks_round_a_gap(radio)
    assert not after.aligned
    for block in (before, after):
        assert abs(above_noise_db(block.tx, block.rx, noise)) < 0.3


@pytest.mark.parametrize("error_ppm", [-5, 5])
def test_stamps_at_a_slightly_different_rate_are_no_gap(bench, error_ppm):
    with bench.open("lime", SLOW, rate_error_ppm=error_ppm) as radio:
        blocks = list(itertools.islice(radio.blocks(), 40))  # Three samples of drift.
    assert not any(block.lost_samples for block in blocks)
    assert all(block.aligned for block in blocks[1:])


def test_a_fit_that_outlasts_the_stream_leaves_the_switch_interval_as_it_was(bench):
    interval_s, started, release = sys.getswitchinterval(), threading.Event(), threading.Event()
    with bench.open("uhd", SLOW) as radio:
        next(radio.blocks())
        fit = in_background(lambda: (started.set(), release.wait(10)))
        started.wait(10)
    release.set()
    fit.result(10)
    assert sys.getswitchinterval() == interval_s


def test_a_slow_consumer_drops_blocks_and_counts_them(bench, monkeypatch):
    monkeypatch.setattr(streaming, "QUEUE_S", 0.02)
    with bench.open("uhd", SLOW, clock="paced") as radio:
        noise, blocks = radio.noise(), radio.blocks()
        next(blocks)
        time.sleep(0.3)
        later = list(itertools.islice(blocks, 6))  # The queue holds three.
    assert sum(block.lost_samples for block in later) > 0.1 * SLOW.sample_rate_hz
    assert all(abs(above_noise_db(block.tx, block.rx, noise)) < 0.3 for block in later)
    bench.assert_silent("uhd")


def test_streaming_gives_up_if_no_run_gets_going(bench):
    with bench.open("uhd", SLOW, fault="failed_write", at=40_000, times=99) as radio:
        blocks = radio.blocks()
        with pytest.raises(RadioError, match="4 attempts: the radio's TX stream failed"):
            next(blocks)
    bench.assert_silent("uhd")


@pytest.mark.parametrize("like", DRIVERS[:2])
def test_a_stream_left_open_ends_with_the_next_use(bench, like):
    with bench.open(like) as radio:
        blocks = radio.blocks()
        next(blocks)
        capture = radio.capture(20_000)
        assert next(blocks, None) is None
    assert abs(above_noise_db(capture.tx, capture.rx, capture.noise)) < 0.3
    bench.assert_silent(like)
