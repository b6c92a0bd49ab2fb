"""An adaptive filter that is only a recursion and a row of the table gets all the rest."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text

import sdrsic
from sdrsic.core.algorithms import ALGORITHMS, Algorithm
from sdrsic.core.filters.base import Policy
from sdrsic.core.filters.sample import SampleFilter
from sdrsic.core.settings import Settings
from tests.core.filtering import run_filter
from tests.scenes import Scene, db, in_chunks, lag, leak, loudest_db, power, white


class SignErrorLms(SampleFilter):
    def recursion(self, regressors, rx):
        error = np.empty_like(rx)
        for n, x in enumerate(regressors):
            error[n] = rx[n] - x @ self.weights
            self.weights += 5e-4 * error[n] / abs(error[n]) * x.conj()
        return error


@pytest.fixture(autouse=True)
def _row(monkeypatch):
    row = Algorithm("sign-error LMS", "alms", SignErrorLms, Policy(per_sample=True))
    monkeypatch.setitem(ALGORITHMS, "sign", row)


def fitted(samples):
    capture = Scene.seeded(3, samples).capture()
    return sdrsic.Canceller("sign").fit(capture.tx[:4096], capture.rx[:4096]), capture


def test_it_is_guarded_and_realigned_however_the_stream_is_cut():
    canceller, capture = fitted(24_000)
    rx = np.r_[capture.rx[:12_000], lag(capture.rx, 300)[12_000:]]
    cut = in_chunks(canceller.as_saved(), capture.tx, rx, [1000, 37, 3])
    residual = in_chunks(canceller.as_saved(), capture.tx, rx, [24_000])
    np.testing.assert_allclose(cut, residual, atol=1e-9)
    in_chunks(canceller, capture.tx, rx, [4096])
    (event,) = canceller.events
    assert (event.kind, event.shift_samples) == ("realigned", 300)
    assert abs(event.sample - 12_000) < 8
    assert np.array_equal(residual[12_400:12_700], rx[12_400:12_700])
    assert loudest_db(rx, residual) < 1
    assert db(power(residual[-4000:]) / power(rx)) < -25


def test_it_names_a_nan():
    canceller, capture = fitted(6000)
    rx = capture.rx.copy()
    rx[700] = np.nan
    with pytest.raises(sdrsic.InputError, match="RX sample 700 is NaN"):
        canceller.process(capture.tx, rx)


def test_it_is_saved_in_mid_block_and_goes_on(tmp_path):
    canceller, capture = fitted(6000)
    canceller.process(capture.tx[:3001], capture.rx[:3001])
    canceller.save(tmp_path / "sign.npz")
    loaded = sdrsic.Canceller.load(tmp_path / "sign.npz")
    rest = capture.tx[3001:], capture.rx[3001:]
    assert np.array_equal(loaded.process(*rest), canceller.process(*rest))


def test_it_is_compared_and_plotted():
    comparison = sdrsic.compare(Scene.seeded(3, 10_000).capture(), algorithms=["sign", "alms"])
    assert comparison["sign"].cancellation_db > 25
    texts = [text.get_text() for text in comparison.plot().findobj(Text)]
    assert any("sign-error LMS" in text for text in texts)


@pytest.mark.parametrize("algorithm", ["sign", "anlms", "auto"])
def test_diagnostics_are_json_and_give_the_residuals_level(algorithm):
    canceller, capture = fitted(6000)
    adaptive = Settings(algorithm=algorithm).make_filter(canceller.model, 0)
    assert json.loads(json.dumps(adaptive.diagnostics(), allow_nan=False))["residual_db"] is None
    residual = run_filter(adaptive, capture.tx, capture.rx[:5120])
    shown = json.loads(json.dumps(adaptive.diagnostics(), allow_nan=False))
    assert shown["residual_db"] == pytest.approx(db(power(residual[-256:])), abs=0.01)
    assert (shown["bypassed"], shown["guard_statistic"]) == (False, 0)


def test_phase_tracking_says_when_it_starts(caplog):
    scene = Scene.seeded(0, 16_384)
    phase = np.convolve(white(scene.rng, 16_384).real, np.exp(-np.arange(200) / 32), "same")
    capture = scene.capture(leak(scene.tx, scene.h) * np.exp(0.02j * phase / phase.std()))
    model = sdrsic.Canceller().fit(capture.tx, capture.rx).model
    adaptive = Settings().make_filter(replace(model, phase_filter=None), 0)
    with caplog.at_level(logging.DEBUG, "sdrsic"):
        run_filter(adaptive, capture.tx, capture.rx)
    assert "phase tracking is on" in caplog.text
    assert 0.01 < adaptive.diagnostics()["tracked_phase_noise_rad"] < 0.03
