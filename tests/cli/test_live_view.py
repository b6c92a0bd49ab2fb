import numpy as np
import pytest

from sdrsic.cli.live_view import View, spectrum_db

FIGURES = {
    "cancellation_db": 41.26, "above_noise_db": 0.31, "coverage": 0.99999, "duration_s": 2.5,
    "samples": 1000, "lost_samples": 5, "gaps": 1, "load": 0.2, "latency_ms": None,
}  # fmt: skip
NOISE = 0.01 * np.random.default_rng(0).standard_normal(1 << 15).view(complex) / np.sqrt(2)


def test_the_spectrum_has_the_right_level_and_side():
    assert np.median(spectrum_db(NOISE, 64)) == pytest.approx(-40, abs=0.5)
    tone = np.exp(2j * np.pi * 0.26 * np.arange(len(NOISE)))
    assert np.argmax(spectrum_db(NOISE + tone, 64)) == 48
    assert spectrum_db(NOISE[:100], 64) is None


@pytest.mark.parametrize("size", [(80, 24), (200, 60), (30, 10)])
def test_the_view_fits_the_terminal_and_keeps_text_as_text(size):
    view = View("[red]radio", 20e6, NOISE)
    lines = view.render(FIGURES, 100 * NOISE, NOISE, size, ["[b]weak"]).plain.splitlines()
    assert max(map(len, lines)) <= size[0]
    assert len(lines) < size[1]
    shown = ["[red]radio", "41.3 dB", "99.9 %", "5 samples", "[b]weak"]
    for words in shown + ["░░", "██", "+10 MHz"] * (size[1] > 10):
        assert any(words in line for line in lines), words


def test_a_residual_at_the_floor_shows_across_a_wide_terminal():
    lines = View("", 20e6, NOISE).render(FIGURES, 100 * NOISE, NOISE, (300, 24), []).plain
    rows = [line[7:] for line in lines.splitlines() if line[6:7] in ("┤", "│", "┼")]
    assert (len(rows[0]) > 290, len(rows) > 12, "floor ┼" in lines) == (True, True, True)
    # The top of the residual's bar is never the floor's line.
    tops = ["".join(column).lstrip(" ░")[:2] for column in zip(*rows, strict=True)]
    assert all(set(top) & set("▁▂▃▄▅▆▇█") for top in tops)
    assert sum(top[0] != "─" for top in tops) > 0.8 * len(tops)


def test_the_figures_agree_with_a_spectrum_that_holds_a_far_end():
    far = {"above_noise_db": 1.1, "residual_above_noise_db": 25.0, "sinr_db": 23.9}
    shown = View("", 20e6, NOISE).render(FIGURES | far, 100 * NOISE, 17.8 * NOISE, (90, 24), [])
    assert "25.0 dB above the noise floor; +1.1 dB without the far end" in shown.plain


def test_a_spur_that_the_mean_hides_is_named():
    spur = 0.005 * np.exp(2j * np.pi * 0.26 * np.arange(len(NOISE)))  # It adds 1 dB in all.
    for residual, named in ((NOISE, False), (NOISE + spur, True)):
        shown = View("", 20e6, NOISE).render(FIGURES, 100 * NOISE, residual, (200, 24), []).plain
        assert ("residual peaks 1" in shown) == named


def test_each_channel_has_its_figures_and_its_spectra():
    channels = [FIGURES, FIGURES | {"cancellation_db": 12.3}]
    noise = np.array([NOISE, NOISE])
    view = View("", 20e6, noise)
    shown = view.render(FIGURES | {"channels": channels}, 100 * noise, noise, (80, 24), []).plain
    assert "RX 1 cancellation  12.3 dB" in shown
    assert (shown.count("floor ┼"), shown.count("+10 MHz")) == (2, 2)
