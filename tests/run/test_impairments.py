"""Several impairments at once, slow memory, wide clock offsets, and models that were saved."""

import numpy as np
import pytest
from scipy.signal import firwin, lfilter

import sdrsic
from sdrsic.core.control import stream
from tests.run.test_any_radio import (
    COUNT,
    Case,
    N,
    adc_clips,
    capture_of,
    clipped,
    offset_tuning,
    plain,
    receiver_limits,
    run,
    two_radios,
)
from tests.scenes import band_limited, channel, db, lag, leak, power, white
from tools.benchmark import impairments


@pytest.mark.parametrize(("seed", "as_stream"), [(1, False), (7, True), (8, True), (10, False)])
def test_a_random_radio_ends_near_the_noise(seed, as_stream):
    assert impairments.above_noise_db(impairments.drawn(seed, 150_000), as_stream) < 3


def one_pole(values, samples):
    return lfilter([1 / samples], [1, 1 / samples - 1], values)


def with_far_end(rng, tx, leaked):
    """It is 15 dB over the floor, so that trackers cannot stand in for a model."""
    return Case(tx, leaked, -50, 3, 0.018 * band_limited(rng, COUNT))


def dc_loop(rng):
    tx, leaked = plain(rng)
    return with_far_end(rng, tx, leaked - one_pole(leaked, 700))


def droop(rng):
    tx = band_limited(rng, COUNT) * (N % 9000 < 5000)
    sagging = tx * (1 - 0.05 * one_pole(np.abs(tx) ** 2, 1000))
    return with_far_end(rng, tx, lag(leak(sagging, channel(rng)), 20))


def gated_leak(rng):
    on = N % 4000 < 2500
    tx = band_limited(rng, COUNT) * on
    return with_far_end(rng, tx, lag(leak(tx + 0.05j * on, channel(rng)), 20))


def narrow_modulation_that_clips(rng):
    tx = band_limited(rng, COUNT, 0.05)
    return Case(tx, lag(leak(clipped(tx, 1.4), channel(rng)), 20))


def rare_impulses(rng):
    pulses = white(rng, COUNT) * (rng.random(COUNT) < 0.003) * rng.lognormal(size=COUNT)
    tx = lfilter(firwin(21, 0.6), 1, pulses)
    tx /= tx.std()
    far_end = 0.1 * band_limited(rng, COUNT, 0.03)
    return Case(tx, lag(leak(tx, channel(rng), lambda u: u), 20), -40, 3, far_end)


@pytest.mark.parametrize(
    "make", [dc_loop, droop, gated_leak, narrow_modulation_that_clips, rare_impulses]
)
def test_it_ends_near_the_floor(make):
    over_db, louder_db = run(make, lambda c, rx: sdrsic.cancel(sdrsic.Capture(c.tx, rx)).residual)
    assert over_db < 0
    assert louder_db < 1


@pytest.mark.parametrize("make", [adc_clips, receiver_limits, offset_tuning])
def test_a_saved_model_cancels_its_own_capture_frozen(make, tmp_path):
    capture = capture_of(make(np.random.default_rng(1)))
    first = sdrsic.cancel(capture)
    first.canceller.save(tmp_path / "model.npz")
    again = sdrsic.cancel(capture, model=tmp_path / "model.npz", freeze_after=0)
    assert again.cancellation_db > first.cancellation_db - 2


@pytest.mark.parametrize("ppm", [124, -480])
def test_a_wide_clock_offset_is_followed_with_no_false_event(ppm):
    result = sdrsic.cancel(capture_of(two_radios(ppm)(np.random.default_rng(2))))
    assert result.to_json()["clock_offset_ppm"] == pytest.approx(ppm, abs=0.5)
    assert result.cancellation_db > 47
    assert not result.events


def test_a_stream_uses_the_tx_that_it_is_given_ahead():
    """RX loses more samples than the loop's delay, so it runs ahead of equal blocks of TX."""
    tx, leaked = plain(np.random.default_rng(3))
    rx = np.delete(capture_of(Case(tx, leaked)).rx, slice(30_000, 31_500))[:60_000]
    ahead, equal = sdrsic.Canceller(), sdrsic.Canceller()
    ahead.process(tx[:4000], [])
    for at in range(0, len(rx), 4000):
        residual = ahead.process(tx[at + 4000 : at + 8000], rx[at : at + 4000])
        assert len(residual) == len(equal.process(tx[at : at + 4000], rx[at : at + 4000])) == 4000
    assert db(power(residual)) < -54
    assert equal.state == "waiting"


def test_it_resumes_at_once_after_an_under_run():
    tx, leaked = plain(np.random.default_rng(4))
    leaked = np.insert(leaked, 40_000, np.zeros(3000))[:COUNT]
    residual = sdrsic.Canceller().process(tx, capture_of(Case(tx, leaked)).rx)
    assert db(power(residual[45_000:47_000])) < -53


def test_a_file_is_not_pruned_but_a_stream_is():
    capture = sdrsic.load("captures/run1.npz")
    whole, pruned = (sdrsic.cancel(capture, **more) for more in ({}, {"prune_db": 1.0}))
    assert len(pruned.canceller.weights) < len(whole.canceller.weights)
    assert 0 <= whole.cancellation_db - pruned.cancellation_db < 1
    assert sdrsic.Canceller().settings.allowed_prune_db > 0


@pytest.mark.parametrize("side", ["TX", "RX"])
def test_one_side_alone_is_refused_past_the_limit(side, monkeypatch):
    monkeypatch.setattr(stream, "MOST_BACKLOG_SAMPLES", 10_000)
    block, canceller = white(np.random.default_rng(5), 6000), sdrsic.Canceller()
    blocks = (block, []) if side == "TX" else ([], block)
    for _ in range(2):
        canceller.process(*blocks)
    with pytest.raises(sdrsic.InputError, match=f"{side} is 12,000 samples ahead"):
        canceller.process(*blocks)


@pytest.mark.parametrize(
    "arguments", [{"delay_samples": 1.5}, {"delay_samples": 10**30}, {"tx": np.ones(9)}]
)
def test_restart_checks_its_arguments(arguments):
    with pytest.raises(sdrsic.InputError):
        sdrsic.Canceller().restart(**arguments)


def test_constant_signals_and_a_deep_fade_raise_nothing():
    tx, leaked = (each[:60_000] for each in plain(np.random.default_rng(6)))
    canceller, rx = sdrsic.Canceller(), capture_of(Case(tx, leaked)).rx
    assert np.isfinite(canceller.process(np.ones(20_000), np.full(20_000, 0.5j))).all()
    canceller.reset()
    for scale in (1, 1e-10, 1):
        residual = canceller.process(tx * scale, rx * scale)
    assert db(power(residual[-5000:])) < -53
