import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdrsic
from sdrsic.assess.spectrum import Band, density, frequencies
from sdrsic.report.breakdown import Breakdown, stages_of
from tests.scenes import Scene, band_limited, db, leak, power, white


def levels_db(result):
    return {stage.name: stage.level_db for stage in stages_of(result, Breakdown.of(result))}


@pytest.fixture(scope="module")
def parts():
    """A capture that is the sum of known parts, each uncorrelated with the others."""
    scene = Scene.seeded(3, 24_000)
    x = scene.tx
    shapes = [x, 0.06j * x.conj(), (0.006 - 0.004j) * x * (np.abs(x) ** 2 - 2)]
    linear, image, cubic = (np.convolve(shape, scene.h)[: len(x)] for shape in shapes)
    capture = scene.capture(linear + image + cubic + 0.2)
    last = slice(-2400, -32)
    left = capture.rx - 0.2 - linear
    return capture, [db(power(y[last]) / np.var(capture.rx[last])) for y in (left, left - image)]


@pytest.mark.parametrize(
    ("algorithm", "names"),
    [
        ("auto", ["rx", "linear", "image", "residual"]),
        ("anlms", ["rx", "linear", "image", "residual"]),
        ("alms", ["rx", "linear", "residual"]),
        ("linear", ["rx", "residual"]),
    ],
)
def test_each_stage_leaves_the_parts_that_follow_it(parts, algorithm, names):
    capture, (after_linear_db, after_image_db) = parts
    result = sdrsic.cancel(capture, algorithm)
    found = levels_db(result)
    truth = {"rx": 0, "linear": after_linear_db, "image": after_image_db}
    assert list(found) == names
    assert found.pop("residual") == pytest.approx(-result.cancellation_db, abs=0.01)
    assert found == pytest.approx({name: truth[name] for name in found}, abs=0.4)


def test_tracking_is_a_stage_where_the_gain_drifts():
    scene = Scene.seeded(4, 24_000)
    wander = np.exp(0.02j * np.sin(np.arange(24_000) / 900))
    found = levels_db(sdrsic.cancel(scene.capture(leak(scene.tx, scene.h) * wander)))
    assert found["residual"] < found["nonlinear"] - 3
    assert found["nonlinear"] < found["linear"]


def test_stages_start_after_lost_samples():
    scene = Scene.seeded(5, 24_000)
    whole = levels_db(sdrsic.cancel(scene.capture()))
    result = sdrsic.cancel(scene.capture(np.delete(leak(scene.tx, scene.h), slice(18_000, 18_100))))
    assert Breakdown.of(result).start > 18_000
    assert levels_db(result) == pytest.approx(whole, abs=1)


def test_a_tone_lies_at_its_frequency_and_does_not_leak():
    levels = density(3 * np.exp(2j * np.pi * 0.2 * np.arange(4096)), 256)
    assert frequencies(256)[levels.argmax()] == pytest.approx(0.2, abs=1 / 256)
    assert levels.mean() == pytest.approx(9)
    assert db(levels[np.abs(frequencies(256) - 0.2) > 0.02].max() / levels.max()) < -85


@given(st.floats(0.1, 0.6), st.floats(-0.15, 0.15))
def test_the_band_is_found_wherever_it_lies(width, centre):
    rng = np.random.default_rng(0)
    x = band_limited(rng, 8192, width) * np.exp(2j * np.pi * centre * np.arange(8192))
    band = Band.of(x + 0.01 * white(rng, 8192))
    assert band.filled
    assert [band.low, band.high] == pytest.approx(
        [centre - width / 2, centre + width / 2], abs=0.005
    )


def test_a_carrier_offset_or_a_distant_echo_changes_no_stage():
    scene = Scene.seeded(6, 60_000)
    sent = np.convolve(scene.tx + 0.04 * scene.tx.conj(), scene.h)[:60_000]
    expected = levels_db(sdrsic.cancel(scene.capture(sent)))
    for heard in (sent * np.exp(0.7j * np.arange(60_000)), sent + 0.1 * np.roll(sent, 900)):
        found = levels_db(sdrsic.cancel(scene.capture(heard)))
        assert found["linear"] == pytest.approx(expected["linear"], abs=0.5)
