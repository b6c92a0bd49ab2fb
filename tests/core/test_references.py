"""The adaptive filters on several rows of TX, against NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from sdrsic.core import basis as s
from sdrsic.core.model import DC, Model
from sdrsic.core.settings import Settings
from sdrsic.errors import InputError
from tests.core.filtering import run_filter
from tests.scenes import band_limited, db, lag, power, white


@pytest.mark.parametrize(
    "extras",
    [
        {"swapped": True, "tx_limit": 1.1, "limit": 2.0, "rails": (-1.5, 1.7, -1.2, 1.9)},
        {"lo_offset_rad": 0.7, "resampler_half_taps": 16, "timing_samples": 0.3},
    ],
)
def test_eight_rows_each_with_its_own_lag_and_gain_match_numpy(extras):
    rng = np.random.default_rng(0)
    lags = 0, 700, -40, 3, 0, 2000, -600, 17
    rows = [s.Reference(f"x{k}", k, lags[k], 0.5 + 0.1 * k) for k in range(8)]
    tail = s.LongFir("tail", s.Tap(rows[2], 5), white(rng, 300) / 20)
    own = s.Custom("own", np.square, rows[7])
    functions = *rows[5:], rows[0], s.times(rows[1], s.power_of(rows[3])), own  # Row 4 is unheard.
    taps = (DC, *(s.Tap(each, 2 - k, k == 1) for k, each in enumerate(functions)), s.Tap(tail))
    model = Model(
        taps=taps, weights=white(rng, 8), whitening=np.eye(8), references=tuple(rows),
        delay_samples=9, tx_rms=2.0, **extras,
    )  # fmt: skip
    tx, rx = 2 * np.array([band_limited(rng, 6000) for _ in rows]), white(rng, 5000)
    adaptive = Settings().make_filter(model, 0)
    adaptive.allow(learn=False, guard=False)
    expected = rx - model.saturated(model.interference(tuple(tx), 0, 5000))
    np.testing.assert_allclose(run_filter(adaptive, tx, rx, [700, 3, 1500]), expected, atol=2e-3)


def test_a_gate_is_one_while_its_source_is_on_the_air():
    rng = np.random.default_rng(0)
    tx = white(rng, 1000) * np.repeat([1, 0, 1e-6, 0.1], 250)
    taps = (s.Tap(s.Gate("on", s.TX), 3),)
    adaptive = Settings().make_filter(Model(taps=taps, weights=np.r_[2j], whitening=np.eye(1)), 0)
    adaptive.allow(learn=False, guard=False)
    expected = -2j * lag(np.repeat([1, 0, 0, 1], 250), 3)
    assert np.array_equal(run_filter(adaptive, tx, np.zeros(1000)), expected)


@pytest.mark.parametrize(
    "chosen", [{"algorithm": "alms"}, {"algorithm": "rls"}, {"algorithm": "alms", "textbook": True}]
)
def test_the_weights_of_two_rows_are_learnt_jointly(chosen):
    rng = np.random.default_rng(0)
    rows = s.Reference("x1", 0), s.Reference("x2", 1, 30)
    taps = tuple(tap for row in rows for tap in s.taps_of(row, range(3)))
    tx, h = white(rng, 16_000).reshape(2, -1), white(rng, 6) / 3
    rx = h @ [lag(tx[k // 3], 30 * (k // 3) + k % 3) for k in range(6)] + 1e-3 * white(rng, 8000)
    model = Model(taps=taps, weights=0 * h, whitening=np.eye(6), references=rows, mu=0.01)
    adaptive = Settings(**chosen).make_filter(model, 0)
    assert db(power(run_filter(adaptive, tx, rx)[-1000:])) < -59
    np.testing.assert_allclose(adaptive.model.weights, h, atol=1e-3)
    tx[1, 500] = np.nan
    with pytest.raises(InputError, match="TX sample 500 is NaN"):
        run_filter(Settings(**chosen).make_filter(replace(model, weights=h), 0), tx, rx)
