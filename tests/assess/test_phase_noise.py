"""Phase noise is measured as it was put in, and only then."""

import numpy as np
import pytest
from scipy import signal

import sdrsic
from sdrsic.report.panels import draw_phase_noise
from sdrsic.report.style import new_figure
from tests.scenes import Scene, band_limited, db, leak

SAMPLES, RATE_HZ, POLE, LEVEL_DBC = 80_000, 40e6, 0.97, -40


def shaken(seed, far_end_db=-200, duty=1.0):
    scene = Scene.seeded(seed, SAMPLES)
    scene.tx *= np.arange(SAMPLES) % 3000 < 3000 * duty
    steps = scene.rng.standard_normal(SAMPLES) * np.sqrt(10 ** (LEVEL_DBC / 10) * (1 - POLE**2))
    leaked = leak(scene.tx, scene.h) * np.exp(1j * signal.lfilter([1], [1, -POLE], steps))
    far_end = band_limited(scene.rng, SAMPLES) * 10 ** (far_end_db / 20)
    return sdrsic.Capture(scene.tx, scene.capture(leaked + far_end).rx, RATE_HZ)


@pytest.mark.parametrize("kind", [{}, {"far_end_db": -35}, {"duty": 0.6}], ids=str)
def test_the_plot_is_the_spectrum_that_was_put_in(kind):
    result = sdrsic.cancel(shaken(0, **kind), "ls", basis="anlms")
    noise = result.phase_noise
    assert noise.level_dbc == pytest.approx(LEVEL_DBC, abs=1)
    assert noise.left_dbc == pytest.approx(LEVEL_DBC, abs=1)
    _, axes = new_figure()
    draw_phase_noise(axes, noise, RATE_HZ)
    offsets_hz, found = axes.lines[0].get_data()
    shape = (1 - POLE**2) / np.abs(1 - POLE * np.exp(2j * np.pi * offsets_hz / RATE_HZ)) ** 2
    errors_db = found - (LEVEL_DBC + db(shape / RATE_HZ))
    hidden_from_hz = 300e3 if "far_end_db" in kind else 2e6
    assert np.abs(errors_db[(offsets_hz > 50e3) & (offsets_hz < hidden_from_hz)]).max() < 2.5
    assert abs(np.nanmedian(errors_db)) < 1
    assert np.nanmax(np.abs(errors_db)) < 5


def test_it_says_how_much_a_tracker_left():
    capture = shaken(1)
    untracked = sdrsic.cancel(capture, "ls", basis="anlms")
    assert "holds all of it" in str(untracked)
    tracked = sdrsic.score(capture, untracked.residual / 4).phase_noise
    assert tracked.level_dbc == pytest.approx(LEVEL_DBC, abs=1)
    assert tracked.left_dbc == pytest.approx(LEVEL_DBC - 12, abs=1)


def test_neither_am_pm_nor_a_far_end_passes_for_it():
    scene = Scene.seeded(2, 30_000)
    bent = leak(scene.tx, scene.h, lambda u: u * np.exp(0.03j * np.abs(u) ** 2))
    for far_end in (0, 0.1 * band_limited(scene.rng, 30_000, 0.05)):
        assert sdrsic.cancel(scene.capture(bent + far_end), "linear").phase_noise is None
