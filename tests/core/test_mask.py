"""The adapt mask: RX teaches nothing where it is 0."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdrsic
from sdrsic.core.settings import Settings
from tests.core.filtering import run_filter
from tests.scenes import NOISE_DB, Scene, band_limited, db, lag, leak, power, turning, white

SAMPLES = 16_384
CHOICES = {
    "auto": {},
    "anlms": {"algorithm": "anlms"},
    "fixed step": {"algorithm": "anlms", "step": 0.3},
    "rls": {"algorithm": "rls", "basis": "linear", "taps": 5},
    "textbook": {"algorithm": "alms", "textbook": True},
}


@cache
def still(name):
    capture = Scene.seeded(0, SAMPLES).capture()
    return sdrsic.Canceller(**CHOICES[name]).fit(capture.tx[:4096], capture.rx[:4096]).model


@cache
def restless():
    """Phase noise, a jump in gain and a moving echo, so that every estimator has work."""
    scene, n = Scene.seeded(0, SAMPLES), np.arange(SAMPLES)
    phase = np.convolve(white(scene.rng, SAMPLES).real, np.exp(-np.arange(200) / 32), "same")
    leaked = leak(scene.tx, scene.h) + 0.03 * lag(scene.tx, 2) * turning(2e-5, n) * (n > 8000)
    return scene.capture(leaked * np.exp(0.02j * phase / phase.std()) * (1 + 0.3j * (n > 6000)))


def filtered(name, model, tx, rx, mask, sizes=(SAMPLES,), guard=False):
    adaptive = Settings(**CHOICES[name]).make_filter(model, 0)
    adaptive.allow(learn=True, guard=guard)
    return run_filter(adaptive, tx, rx, sizes, mask), adaptive


@pytest.mark.parametrize("name", CHOICES)
@settings(max_examples=5, deadline=None)
@given(edges=st.lists(st.integers(3000, SAMPLES), max_size=20), seed=st.integers(0, 99))
def test_rx_under_the_mask_changes_nothing_else(name, edges, seed):
    capture, rng = restless(), np.random.default_rng(seed)
    mask = np.searchsorted(sorted(edges), np.arange(SAMPLES), "right") % 2 == 0
    mask[rng.integers(3000, SAMPLES, 9)] = False
    model = replace(still(name), resampler_half_taps=16 * (name == "auto" and seed % 2))
    other = np.where(mask, capture.rx, 10 ** rng.uniform(-3, 3) * white(rng, SAMPLES))
    a, first = filtered(name, model, capture.tx, capture.rx, mask)
    b, second = filtered(name, model, capture.tx, other, mask)
    assert np.array_equal(a[mask], b[mask])
    assert np.array_equal(first.model.weights, second.model.weights)
    assert first.diagnostics() == second.diagnostics()
    np.testing.assert_array_equal(first.levels(0), second.levels(0))


def test_neither_the_chunks_nor_a_mask_of_ones_change_a_bit():
    capture, n = restless(), np.arange(SAMPLES)
    run = "auto", still("auto"), capture.tx, capture.rx
    for mask, other in ((n % 3001 < 2500,) * 2, (None, n >= 0)):
        whole, adaptive = filtered(*run, mask, guard=True)
        assert np.array_equal(whole, filtered(*run, other, [1, 700, 63, 300], guard=True)[0])
        assert adaptive.diagnostics()["tracked_phase_noise_rad"]


@pytest.mark.parametrize(("name", "excess_db"), [("auto", 1), ("anlms", 1), ("fixed step", 3)])
@pytest.mark.parametrize("period", [7, 300, 5000])
def test_it_converges_in_the_pauses_of_a_loud_far_end(name, excess_db, period):
    scene, n = Scene.seeded(0, 4 * SAMPLES), np.arange(4 * SAMPLES)
    quiet = n % period < 0.3 * period
    far = 3 * band_limited(scene.rng, len(n)) * ~quiet
    capture = scene.capture(leak(scene.tx, scene.h), wanted=far)
    fitted = (
        sdrsic.Canceller(**CHOICES[name]).fit(capture.tx[:8192], (capture.rx - far)[:8192]).model
    )
    best = filtered(name, fitted, capture.tx, capture.rx - far, None)[0]
    wrong = replace(fitted, weights=fitted.weights * (1 + 0.1 * white(scene.rng, len(fitted.taps))))
    residual, _ = filtered(name, wrong, capture.tx, capture.rx, quiet)
    assert db(power((residual - far)[-SAMPLES:]) / power(best[-SAMPLES:])) < excess_db


@pytest.mark.parametrize("name", ["auto", "rls"])
def test_masked_blocks_raise_no_alarm_and_log_the_other_samples(name):
    capture, n = Scene.seeded(0, SAMPLES).capture(), np.arange(SAMPLES)
    rx = capture.rx + (n >= 1024) * 0.1 * white(np.random.default_rng(1), SAMPLES)
    mask = (n < 1024) | (n % 256 < np.where(n < 2048, 100, 5))
    adaptive = Settings(**CHOICES[name]).make_filter(still("auto"), 0)
    adaptive.allow(learn=False, guard=True)
    adaptive.watch(3e-3)
    residual = run_filter(adaptive, capture.tx, rx[:4096], mask=mask)
    assert adaptive.alarm_at is None
    expected = (np.abs(residual[1024:2048].reshape(4, 256)[:, :100]) ** 2).mean(axis=1)
    np.testing.assert_allclose(adaptive.levels(1024), [*expected, *[np.nan] * 8], rtol=1e-4)


def test_a_long_masked_span_does_not_drift_on_the_phase_loops_jitter():
    scene, n = Scene.seeded(2, 60_000), np.arange(60_000)
    phase = np.convolve(white(scene.rng, len(n)).real, np.exp(-np.arange(200) / 32), "same")
    capture = scene.capture(leak(scene.tx, scene.h) * np.exp(0.01j * phase / phase.std()))
    model = sdrsic.Canceller().fit(capture.tx[:8192], capture.rx[:8192]).model
    residual, _ = filtered("auto", model, capture.tx, capture.rx, n < 20_000)
    assert NOISE_DB < db(power(residual[-5000:])) < db(4 * 0.01**2)
