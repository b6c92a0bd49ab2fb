"""The compiled block kernel against NumPy."""

import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdrsic.core import basis as s
from sdrsic.core.filters.base import SPARE_SAMPLES
from sdrsic.core.kernels import native
from sdrsic.core.kernels.guard import update_cusum
from sdrsic.core.model import DC, Model, paper_taps
from sdrsic.core.settings import Settings
from sdrsic.dsp.history import History
from tests.core.filtering import run_filter
from tests.scenes import band_limited, lag, white


def run(model, tx, rx, *, learn, **chosen):
    adaptive = Settings(**chosen).make_filter(model, 0)
    adaptive.allow(learn=learn, guard=False)
    return run_filter(adaptive, tx, rx), adaptive.model


@pytest.mark.parametrize("swapped", [False, True])
def test_every_kind_of_basis_function_matches_numpy(swapped):
    rng = np.random.default_rng(0)
    u = s.Filter("u", (s.Tap(s.TX), s.Tap(s.TX, -2, True), s.Tap(s.TX, 3)), white(rng, 3))
    half = s.between_samples(u, 10)
    curve = s.AmAmPm("g", half, 2.0, white(rng, 9) / 3)  # Many samples lie beyond its peak.
    crossed = s.Product("p", s.Tap(u, 1, True), s.Tap(curve, -4))
    both = s.Product("q", s.Tap(u, 0, True), s.Tap(s.TX, 2, True))
    taps = (DC, s.Tap(s.TX, 130), s.Tap(s.TX, -70, True), s.Tap(crossed, 9), s.Tap(both, -1, True))
    model = Model(
        taps=taps, weights=white(rng, 5), whitening=np.eye(5), delay_samples=17, swapped=swapped,
        tx_rms=3.0, rx_rms=0.2, gain=0.8 + 0.3j, image=0.02j, dc=0.5 - 1j, cfo_rad=2e-5,
    )  # fmt: skip
    tx, rx = 3 * white(rng, 1024), white(rng, 1024)
    v = model.gain * np.exp(2e-5j * np.arange(1024)) * model.interference(tx, 0, 1024)
    expected = rx - 0.2 * (v + model.image * v.conj() + model.dc)
    np.testing.assert_allclose(run(model, tx, rx, learn=False)[0], expected, atol=2e-4)


TAIL = s.LongFir("tail", s.Tap(s.CUBIC, -300), white(np.random.default_rng(1), 700) / 50)
APPLIED_SERIES = white(np.random.default_rng(2), 6)
APPLIED = s.times(s.TX, s.AmAmPm("g", s.TX, 1.5, APPLIED_SERIES))


@pytest.mark.parametrize(
    ("tap", "extras"),
    [
        (s.Tap(TAIL), {}),
        (s.Tap(APPLIED, 2, True), {"tx_limit": 1.2}),
        (s.Tap(s.CUBIC, 1000), {"lo_offset_rad": 0.7, "lo_phase_rad": 2.0, "cfo_rad": -2.5}),
        (
            s.Tap(s.TX, -900),
            {"resampler_half_taps": 16, "timing_samples": 0.5, "clock_offset_ppm": 100},
        ),
        *((s.Tap(s.AmAmPm("g", s.TX, 1.5, APPLIED_SERIES[:count])), {}) for count in (2, 3, 4)),
        (s.Tap(s.POWER, 1, True), {}),
        (s.Tap(s.TX, 1), {"rails": (-0.5, 0.7, -0.2, 1.0)}),
        (s.Tap(s.TX, 1), {"limit": 0.9}),
    ],
)
def test_every_optional_part_matches_numpy(tap, extras):
    rng = np.random.default_rng(0)
    tx, rx = band_limited(rng, 4000), white(rng, 3000)
    taps = (s.Tap(s.TX), tap)
    model = Model(taps=taps, weights=white(rng, 2), whitening=np.eye(2), dc=0.1j, **extras)
    expected = rx - model.saturated(
        model.gains(0, 3000) * model.interference(tx, 0, 3000) + model.dc
    )
    out, kept = run(model, tx, rx, learn=False)
    np.testing.assert_allclose(out, expected, atol=1e-3)
    np.testing.assert_allclose(kept.weights, model.weights, atol=1e-6)


@settings(max_examples=30)
@given(
    blocks=st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 3000)), max_size=8),
    delay=st.integers(-300, 300),
)
def test_the_kernel_copies_borrowed_blocks_in_before_it_reads_them(blocks, delay):
    rng = np.random.default_rng(0)
    taps = (s.Tap(s.TX, -200), s.Tap(s.CUBIC, 3))
    model = Model(taps=taps, weights=white(rng, 2), whitening=np.eye(2), delay_samples=delay)
    streams = [white(rng, 24_000).astype(np.complex64) for _ in "tr"]
    expected = streams[1] - model.interference(streams[0], 0, 24_000)
    adaptive, histories = Settings().make_filter(model, 0), [History(np.complex64) for _ in "tr"]
    adaptive.allow(learn=False, guard=False)
    for counts in blocks:
        lent = [
            each[len(h) :][:n].copy() for each, h, n in zip(streams, histories, counts, strict=True)
        ]
        for history, block in zip(histories, lent, strict=True):
            history.borrow(block)
        start, stop = (
            adaptive.position,
            min(len(histories[0]) - adaptive.lookahead_samples, len(histories[1])),
        )
        if stop > start:
            out = np.empty(stop - start + SPARE_SAMPLES, np.complex64)
            assert adaptive.run(*histories, stop, out)
            np.testing.assert_allclose(out[: stop - start], expected[start:stop], atol=1e-3)
        for history, block, stream in zip(histories, lent, streams, strict=True):
            history.settle()
            block[:] = np.nan
            assert np.array_equal(history[0 : len(history)], stream[: len(history)])


def test_the_block_update_is_a_normalised_newton_step():
    rng = np.random.default_rng(1)
    tx = np.convolve(white(rng, 2048), [1, 0.6j, 0.3])[:2048]
    cubic = tx * np.abs(tx) ** 2
    half = [lag(tx, m) for m in range(-1, 3)] + [lag(cubic, n) for n in range(2)]
    rows = np.array([np.ones(2048), *half, *np.conj(half)]).T
    rx = rows @ white(rng, 13) + 0.01 * white(rng, 2048)
    whitening = np.linalg.inv(np.linalg.cholesky(rows.conj().T @ rows / 2048))
    w, errors = np.zeros(13, complex), []
    for block in np.arange(2048).reshape(-1, 256):
        errors.append(rx[block] - rows[block] @ w)
        z = whitening @ rows[block].conj().T @ errors[-1] / 256
        scale = min(1, np.sqrt(np.mean(np.abs(errors[-1]) ** 2) / np.sum(np.abs(z) ** 2)))
        move = 0.2 * 2 / (1 + 13 / 256) * scale * whitening.conj().T @ z
        effect = rows[block] @ move
        best_for_this_block = np.vdot(effect, errors[-1]).real / np.vdot(effect, effect).real
        w = w + move * min(1, 0.2 * 2 * best_for_this_block)
    taps = (DC, *paper_taps(range(-1, 3), range(2)))
    model = Model(taps=taps, weights=np.zeros(13), whitening=whitening)
    out, learnt = run(model, tx, rx, learn=True, algorithm="anlms", step=0.2)
    np.testing.assert_allclose(out, np.concatenate(errors), atol=2e-3)
    np.testing.assert_allclose(learnt.weights, w, atol=1e-4)
    assert replace(learnt, weights=w).lag_span == (-1, 2)


def test_a_curve_continues_a_cubic_and_a_limiter_exactly():
    beyond = np.array([2.5, 3.0, 5.0])
    cubic = s.AmAmPm("", s.TX, 2.0, 4 * s.power_series(2) + 0j)
    np.testing.assert_allclose(cubic.gain(beyond), beyond**2)
    r = np.linspace(0.6, 1, 50)
    limiter = s.AmAmPm("", s.TX, 2.0, np.polynomial.chebyshev.chebfit(2 * r - 1, 1 / r, 6) + 0j)
    np.testing.assert_allclose(limiter.gain(beyond), 2 / beyond, atol=1e-3)


def test_the_machine_code_stands_alone_and_so_is_kept():
    native.block_kernel()
    code = "import sys, sdrsic.core.kernels.native as n; n.block_kernel(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert b"numba" not in loaded.stdout.split()


@given(ratios_db=st.lists(st.floats(-20, 6), min_size=64, max_size=64))
def test_the_cusum_keeps_64_sub_blocks_under_1_db_of_harm(ratios_db):
    state, energy = SimpleNamespace(cusum=0.0, evidence_share=1.0, bypassed=False), 0.0
    for ratio in 10 ** (np.array(ratios_db) / 10):
        energy += 1 if state.bypassed else ratio
        update_cusum(state, ratio, 1.0, True)
    assert energy < 64 * 1.26
