import numpy as np
import pytest
from scipy.signal import resample

import sdrsic
from sdrsic.model import Twin, TwinSettings
from sdrsic.model.filters import convolve, delay_filter, draw_filters
from sdrsic.model.impairments import amplify
from sdrsic.report.breakdown import Breakdown
from sdrsic.report.in_band import PathResponse, UnmeasurableError
from sdrsic.report.loopback import Loop
from sdrsic.wlan import traffic
from tests.scenes import Scene, db, leak, power, rapp

ECHO = {"delay_samples": 40.5, "dc_dbc": -20, "channel_profile_db": (0, *[-200] * 11, -20)}


def loop_of(capture, algorithm="auto", **settings):
    result = sdrsic.cancel(capture, algorithm, **settings)
    return Loop.of(Breakdown.of(result)), result.delay_samples


def assert_curve(amplifier, true_amplifier, within_db, within_degrees):
    input_db, gain = amplifier.sweep()
    u = 10 ** (input_db / 20) + 0j
    truth = true_amplifier(u) / u
    ratio = gain * truth[0] / truth
    assert input_db[-1] > 7
    assert np.abs(db(np.abs(ratio) ** 2)).max() < within_db
    assert np.abs(np.angle(ratio, deg=True)).max() < within_degrees


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("changes", "within_db"),
    [
        ({}, 0.01),
        ({"pa_saturation_dbm": 31, **ECHO}, 0.1),
        ({"pa_saturation_dbm": 31, "sample_rate_hz": 20e6}, 0.1),
    ],
    ids=["cubic", "saturating-with-echo", "not-oversampled"],
)
def test_the_twins_amplifier_and_channel_are_recovered(changes, within_db, seed):
    settings = TwinSettings.preset("type2", tx_power_dbm=25, channel_seed=seed, **changes)
    rng = np.random.default_rng(seed)
    tx = traffic(18_000, rng, oversampling=settings.oversampling) * 10 ** (-13 / 20)
    loop, delay = loop_of(sdrsic.Capture(tx, Twin(settings, rng).process(tx)), "anlms")
    assert_curve(loop.amplifier, lambda u: amplify(u, settings), within_db, 0.25)

    filters = draw_filters(settings, rng)
    whole, fraction = delay_filter(settings.delay_samples)
    taps = convolve(filters.tx_iq.direct, fraction, filters.channel, filters.rx_iq.direct)
    found = loop.responses["linear"]
    lags = np.arange(len(taps)) + whole - delay
    truth = PathResponse(
        found.frequency, np.exp(-2j * np.pi * np.outer(found.frequency, lags)) @ taps
    )
    ours, true = (each.impulse(np.linspace(-16, 16, 129)) for each in (found, truth))
    error = ours - true * np.vdot(true, ours) / np.vdot(true, true)
    assert db(np.abs(error).max() ** 2 / np.abs(ours).max() ** 2) < -50


@pytest.mark.parametrize("algorithm", ["auto", "linear"])
def test_am_pm_is_found_whether_or_not_the_canceller_models_it(algorithm):
    scene = Scene.seeded(1, 18_000)
    loop, _ = loop_of(scene.capture(leak(scene.tx, scene.h, rapp(6))), algorithm)
    assert np.angle(loop.amplifier.sweep()[1][-1], deg=True) > 8
    assert_curve(loop.amplifier, rapp(6), 0.1, 0.4)


def test_distortion_that_was_filtered_before_the_adc_is_not_taken_as_aliased():
    scene = Scene.seeded(2, 18_000, occupancy=0.9)
    output = resample(rapp(9)(resample(scene.tx, 72_000)), 18_000)
    loop, _ = loop_of(scene.capture(np.convolve(output, scene.h)[:18_000]), "linear")
    assert_curve(loop.amplifier, rapp(9), 0.1, 0.4)


def test_an_echo_and_an_image_stand_at_their_delays_and_levels():
    scene = Scene.seeded(3, 18_000, occupancy=0.8)
    x = scene.tx
    loop, delay = loop_of(scene.capture(x + 0.1j * np.roll(x, 30) + 0.01 * np.roll(x, 5).conj()))
    at = np.array([0, 30, 5, 15]) - delay
    linear, image = (np.abs(loop.responses[name].impulse(at)) for name in ("linear", "image"))
    assert [linear[1], image[2]] == pytest.approx([0.1 * linear[0], 0.01 * linear[0]], rel=0.03)
    assert linear[3] < 0.002 * linear[0]


def test_a_linear_loop_shows_no_curve_and_no_image():
    scene = Scene.seeded(4, 12_000)
    loop, _ = loop_of(scene.capture(np.convolve(scene.tx, scene.h)[:12_000]), "anlms")
    assert list(loop.responses) == ["linear"]
    assert "No distortion stands out" in loop.amplifier


def test_a_constant_envelope_traces_no_curve():
    scene = Scene.seeded(5, 12_000)
    scene.tx = np.exp(1j * np.cumsum(scene.rng.choice([-0.5, 0.5], 12_000)))
    loop, _ = loop_of(scene.capture(), "alms")
    assert "envelope" in loop.amplifier
    assert power(loop.responses["linear"].gain) > 0.1


def test_a_few_tones_show_no_paths():
    scene = Scene.seeded(6, 12_000)
    scene.tx = np.exp(2j * np.pi * np.outer(np.arange(12_000), [-0.21, 0.05, 0.13])).mean(axis=1)
    with pytest.raises(UnmeasurableError, match="tones"):
        loop_of(scene.capture(), "alms", delay_samples=1)
