"""The wanted signal stays: frames in step, the adapt mask, relays and double talk."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import firwin, lfilter, resample_poly

import sdrsic
from sdrsic import wlan
from sdrsic.core.acquire.ofdm import data_part
from tests.scenes import (
    NOISE_DB,
    Scene,
    band_limited,
    db,
    in_chunks,
    lag,
    leak,
    power,
    turning,
    white,
)

SAMPLES = 200_000
FAR_END = 10 ** ((NOISE_DB + 30) / 20)


@cache
def frames(seed, mbps=54, octets=1500):
    rng, parts = np.random.default_rng(seed), []
    while sum(map(len, parts)) < SAMPLES:
        frame = wlan.encode_frame(wlan.with_fcs(rng.bytes(octets - 4)), mbps, oversampling=2)
        parts += [frame / frame.std(), np.zeros(640)]
    return np.concatenate(parts)[:SAMPLES]


def excess_db(residual, wanted):
    return db(power((residual - wanted)[len(residual) * 2 // 3 : -64])) - NOISE_DB


@pytest.mark.parametrize(("up", "down"), [(1, 2), (1, 1), (96, 125), (192, 125)])
def test_our_data_is_all_that_another_station_does_not_share(up, down):
    ours, theirs = (resample_poly(frames(seed)[:40_000], up, down) for seed in (1, 2))
    data = data_part(ours)
    assert 0.7 < power(data) / power(ours) < 0.9
    assert abs(np.vdot(ours, theirs)) > 0.12 * np.vdot(ours, ours).real
    assert abs(np.vdot(data, theirs)) < 0.02 * np.vdot(ours, ours).real
    assert data_part(band_limited(np.random.default_rng(0), 10_000)) is None


@pytest.mark.parametrize(
    ("mbps", "offset_hz", "lag_samples", "start", "stream"),
    [(54, 0, 18, 0, False), (6, 5e3, 100, 0, True), (36, 40e3, 0, 45_000, True)],
)
def test_frames_in_step_are_kept(mbps, offset_hz, lag_samples, start, stream):
    scene, tx, n = Scene.seeded(0, 10), frames(1, mbps), np.arange(SAMPLES)
    wanted = lag(np.convolve(frames(2, mbps), [0.9j, 0.4])[:SAMPLES], lag_samples)
    wanted *= FAR_END * turning(offset_hz / 40e6, n) * (n >= start)
    rx = scene.capture(lag(leak(tx, scene.h), 12), tx, wanted).rx
    if stream:
        residual = in_chunks(sdrsic.Canceller(), tx, rx, [4096])
    else:
        residual = sdrsic.cancel(sdrsic.Capture(tx, rx)).residual
    assert excess_db(residual, wanted) < 3


@pytest.mark.parametrize("open_samples", [3000, 200])
@pytest.mark.parametrize("algorithm", ["auto", "anlms"])
def test_nothing_is_learnt_where_the_mask_is_false(algorithm, open_samples):
    """The far end sends our very waveform, and the path changes meanwhile."""
    scene, n = Scene.seeded(1, 120_000), np.arange(120_000)
    adapt = n % (3 * open_samples) < open_samples
    wanted = 0.3 * lag(scene.tx, 14) * ~adapt
    changed = lag(leak(scene.tx, scene.h), 12) * np.where(n < 50_000, 1, 0.8j)
    rx, canceller = scene.capture(changed, wanted=wanted).rx, sdrsic.Canceller(algorithm)
    spans = [slice(at, at + 5000) for at in range(0, len(n), 5000)]
    residual = np.concatenate([canceller.process(scene.tx[s], rx[s], adapt[s]) for s in spans])
    assert excess_db(residual, wanted) < {"auto": 1, "anlms": 4}[algorithm]


def test_one_short_training_period_is_enough():
    scene, canceller = Scene.seeded(2, 30_000), sdrsic.Canceller()
    wanted = 0.3 * scene.tx * (np.arange(30_000) >= 4000)
    rx = scene.capture(lag(leak(scene.tx, scene.h), 12), wanted=wanted).rx
    blocks = (
        canceller.process(scene.tx[:4000], rx[:4000]),
        canceller.process(scene.tx[4000:], rx[4000:], adapt=False),
    )
    assert excess_db(np.concatenate(blocks), wanted) < 1


@pytest.mark.parametrize("adapt", [np.ones(99, bool), 0.5, "yes"])
def test_a_bad_mask_is_refused(adapt):
    with pytest.raises(sdrsic.InputError, match="adapt must be"):
        sdrsic.Canceller().process(np.ones(100), np.ones(100), adapt)


def test_a_relay_keeps_what_it_repeats():
    scene = Scene.seeded(3, 10)
    source = lfilter(firwin(41, 0.4), 1, white(scene.rng, SAMPLES))
    source /= source.std()
    tx, wanted = lag(source, 100), FAR_END * source
    capture = scene.capture(lag(leak(tx, scene.h), 12), tx, wanted)
    assert excess_db(sdrsic.cancel(capture, relay=True).residual, wanted) < 3


def test_a_relay_in_a_closed_loop_does_not_howl():
    """Its loop gain is 20 dB. It starts with a white probe, and then sends its residual on."""
    scene, block, probed = Scene.seeded(4, 12_000), 500, 12_000
    wanted = FAR_END * lfilter(firwin(41, 0.4), 1.5, white(scene.rng, 100_000))
    tx, residual = np.zeros((2, len(wanted) + block), complex)
    tx[:probed], canceller = 0.3 * white(scene.rng, probed), sdrsic.Canceller(relay=True)
    for at in range(0, len(wanted), block):
        now = slice(at, at + block)
        sent = np.r_[np.zeros(32), tx][at : at + 32 + block]
        rx = lag(leak(sent, scene.h), 12)[32:] + wanted[now] + scene.noise(block)
        residual[now] = canceller.process(tx[now], rx)
        if at + block >= probed:
            tx[at + block : at + 2 * block] = 10 * residual[now]
    assert excess_db(residual[:-block], wanted) < 3


def test_a_path_that_changes_in_double_talk_is_learnt_in_the_next_pause():
    scene, n = Scene.seeded(5, SAMPLES), np.arange(SAMPLES)
    leaked = lag(leak(scene.tx, scene.h), 12)
    wanted = band_limited(scene.rng, SAMPLES) * (n % 30_000 > 8000) * (n > 30_000)
    rx = scene.capture(leaked + 0.1 * (n > 75_000) * lag(leaked, 9), wanted=wanted).rx
    assert excess_db(in_chunks(sdrsic.Canceller(), scene.tx, rx, [4096]), wanted) < 2


def test_a_relay_stays_causal_when_a_reflector_appears():
    scene, n = Scene.seeded(6, 10), np.arange(100_000)
    source = lfilter(firwin(41, 0.4), 1, white(scene.rng, len(n)))
    source /= source.std()
    tx, wanted = lag(source, 100), FAR_END * source
    leaked = lag(leak(tx, scene.h), 12) + 0.3j * lag(tx, 50) * (n > 60_000)
    residual = sdrsic.cancel(scene.capture(leaked, tx, wanted), relay=True).residual
    kept = np.vdot(wanted[-20_000:], residual[-20_000:]) / np.vdot(
        wanted[-20_000:], wanted[-20_000:]
    )
    assert abs(kept - 1) < 0.05
