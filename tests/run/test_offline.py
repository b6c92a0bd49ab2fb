"""`sdrsic.cancel`: the score, the wanted signal, what limits a result, and unusable input."""

from dataclasses import replace

import numpy as np
import pytest

import sdrsic
from sdrsic.model import TwinSettings
from sdrsic.radio.base import RadioSettings
from sdrsic.radio.twin import TwinRadio
from tests.scenes import Scene, band_limited, db, lag, leak, power, score_db, white


@pytest.mark.parametrize("samples", [600, 5001, 140_000])
def test_the_score_is_the_published_one(samples):
    capture = Scene.seeded(0, samples).capture()
    result = sdrsic.cancel(capture, "anlms")
    assert result.residual.shape == capture.rx.shape
    assert result.cancellation_db == pytest.approx(score_db(capture.rx, result.residual), abs=1e-3)


def test_where_tx_ends_early_the_score_stops_with_it():
    scene = Scene.seeded(1, 20_000)
    capture = scene.capture(lag(np.pad(leak(scene.tx, scene.h), (0, 30_000)), 999))
    result = sdrsic.cancel(capture)
    on_air = slice(1000, 21_000)
    assert result.cancellation_db == pytest.approx(
        score_db(capture.rx[on_air], result.residual[on_air]), abs=0.01
    )
    assert result.above_noise_db < 1
    assert any("TX ends" in warning for warning in result.warnings)


def test_only_the_metrics_read_the_wanted_signal():
    scene = Scene.seeded(2, 12_000)
    wanted = band_limited(scene.rng, 12_000) * 0.01
    capture = scene.capture(wanted=wanted)
    known, unknown = sdrsic.cancel(capture), sdrsic.cancel(replace(capture, wanted=None))
    assert np.array_equal(known.residual, unknown.residual)
    assert unknown.sinr_db is None
    assert known.sinr_db == pytest.approx(score_db(wanted, known.residual - wanted), abs=0.01)


def test_tracking_takes_next_to_nothing_out_of_noise():
    scene = Scene.seeded(3, 60_000)
    noise = scene.noise(60_000)
    alone = sdrsic.cancel(sdrsic.Capture(scene.tx, noise), delay_samples=0)
    assert abs(alone.cancellation_db) < 0.2
    assert any("almost none" in warning for warning in alone.warnings)
    under = sdrsic.cancel(sdrsic.Capture(scene.tx, leak(scene.tx, scene.h) + noise))
    assert abs(score_db(noise, under.residual)) < 0.2


@pytest.mark.parametrize("burst", [slice(22_000, 30_000), slice(4000, 12_000)])
def test_a_far_end_burst_does_not_wreck_the_weights(burst):
    scene = Scene.seeded(4)
    wanted = np.zeros(40_000, complex)
    wanted[burst] = band_limited(scene.rng, 8000) * 0.1  # 35 dB above the noise.
    result = sdrsic.cancel(scene.capture(wanted=wanted))
    error = result.residual - wanted
    assert db(power(wanted[burst]) / power(error[burst])) > 29
    assert db(power(error[burst.stop :][:2000]) / power(scene.noise(9999))) < 2
    assert not result.events


@pytest.mark.parametrize("sample_rate_hz", [20e6, 80e6])
def test_the_twins_hardest_case_reaches_its_noise(sample_rate_hz):
    radio = TwinRadio(
        RadioSettings(sample_rate_hz=sample_rate_hz), TwinSettings.preset("type2", tx_power_dbm=25)
    )
    assert sdrsic.cancel(radio.capture(60_000)).above_noise_db < 0.5


def fading(scene):
    return leak(scene.tx, scene.h) + lag(scene.tx, 2) * np.linspace(0, 0.1j, 20_000)


def test_a_fading_channel_is_followed():
    scene = Scene.seeded(5, 20_000)
    capture = scene.capture(fading(scene))
    frozen = sdrsic.cancel(capture, freeze_after=0.5)
    assert sdrsic.cancel(capture).cancellation_db > frozen.cancellation_db + 15


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"algorithm": "anlms"},
        {"algorithm": "rls"},
        {"algorithm": "anlms", "textbook": True, "taps": 7, "imd_taps": 6, "step": 0.01},
        {"algorithm": "anlms", "textbook": True, "whitening": True, "imd_gain": 2.0},
    ],
)
def test_a_saved_model_serves_another_capture(tmp_path, settings):
    scene = Scene.seeded(6, 20_000)
    first = sdrsic.cancel(scene.capture(), **settings)
    first.canceller.save(tmp_path / "model.npz")
    scene.tx = band_limited(scene.rng, 9000)
    other = scene.capture(lag(leak(scene.tx, scene.h), 321) * 0.9j)
    result = sdrsic.cancel(other, model=tmp_path / "model.npz", freeze_after=0)
    assert result.above_noise_db < first.above_noise_db + 1
    assert result.delay_samples == first.delay_samples + 321
    with pytest.raises(sdrsic.InputError, match="its own algorithm"):
        sdrsic.cancel(other, "alms", model=tmp_path / "model.npz")


def spoilt(name, index, value):
    def spoil(capture):
        values = getattr(capture, name).copy()
        values[index] = value
        return replace(capture, **{name: values})

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: replace(c, rx=white(np.random.default_rng(9), 9000)), "unrelated"),
        (spoilt("tx", slice(None), 0), "TX is silent"),
        (spoilt("rx", slice(None), 0.5), "RX is silent"),
        (spoilt("rx", slice(8000, None), 0), "RX is silent in its last tenth"),
        (spoilt("rx", 10, np.nan), "RX sample 10 is NaN"),
        (spoilt("rx", 8999, np.inf), "RX sample 8999 is NaN or infinite"),
        (spoilt("tx", 7000, np.nan), "TX sample 7000 is NaN"),
        (spoilt("noise", 5, np.nan), "noise sample 5"),
        (spoilt("rx", 7000, 1e30), "orders of magnitude"),
        (lambda c: replace(c, rx=c.rx[:100]), "too few samples"),
        (lambda c: replace(c, tx=c.tx.reshape(2, 2, -1)), "1-D"),
    ],
)
def test_unusable_input_names_its_cause(spoil, message):
    with pytest.raises(sdrsic.InputError, match=message):
        sdrsic.cancel(spoil(Scene.seeded(7, 9000).capture()), "anlms")
