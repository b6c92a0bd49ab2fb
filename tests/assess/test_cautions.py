"""Each warning comes when it is true, and not when something only looks like it."""

import json
import re

import numpy as np
import pytest
from scipy import signal
from scipy.interpolate import CubicSpline

import sdrsic
from sdrsic.assess.clipping import at_rails
from tests.scenes import Scene, band_limited, lag, leak, white
from tools.benchmark.recordings import load_measured


def looks_exchanged(tx, rx):
    result = sdrsic.cancel(sdrsic.Capture(tx, rx), "ls", order=3, lead_in_samples=2000)
    return any("look exchanged" in warning for warning in result.warnings)


def made(amplifier=True, delay=0, occupancy=0.45):
    scene = Scene.seeded(1, 12_000, occupancy)
    leaked = leak(scene.tx, scene.h) if amplifier else scene.tx * 0.7j
    return scene.capture(lag(leaked, delay))


@pytest.mark.parametrize(
    "capture",
    [
        lambda: sdrsic.load("captures/run1.npz"),
        lambda: made(amplifier=False),
        lambda: made(delay=20),
        lambda: made(delay=20, occupancy=1.01),
    ],
)
def test_exchanged_signals_are_noticed(capture):
    pair = capture()
    assert looks_exchanged(pair.rx, pair.tx)
    assert not looks_exchanged(pair.tx, pair.rx[500:])  # The recorder started late.


@pytest.mark.parametrize("name", ["epfl-10dbm", "opendpd-apa", "weblab-ofdm", "usrp-multitone"])
def test_measured_pairs_look_exchanged_only_when_they_are(data, name):
    pair = load_measured(data)[name]
    tx, rx = pair.tx[:20_000], pair.rx[:20_000]
    assert looks_exchanged(rx, tx)
    assert not looks_exchanged(tx, rx)


@pytest.mark.parametrize("counts", [30, 100, 1500, 1e9])
@pytest.mark.parametrize("noise_counts", [0, 0.3])
def test_a_constant_envelope_is_not_clipping_until_it_is_cut(counts, noise_counts):
    rng = np.random.default_rng(0)
    tx = np.exp(1j * np.cumsum(0.3 + 0.1 * rng.standard_normal(20_000)))
    rx = np.round(counts * tx + noise_counts * white(rng, 20_000))
    assert not at_rails(rx, tx).any()
    cut = np.clip(rx.view(float), -0.8 * counts, 0.8 * counts).view(complex)
    assert at_rails(cut, tx)[cut != rx].all()


@pytest.mark.parametrize("noise_rms", [0, 0.001, 0.005])
def test_a_limiter_is_found_through_the_noise_after_it(noise_rms):
    rng = np.random.default_rng(1)
    tx, noise = band_limited(rng, 16_000), noise_rms * white(rng, 16_000)
    limited = np.abs(tx) > 1.5
    found = at_rails(tx / np.maximum(np.abs(tx) / 1.5, 1) + noise, tx)
    assert np.mean(found != limited) < 0.02
    for sent in (tx, np.resize(tx[:50], 16_000) * np.exp(0.01j * np.arange(16_000))):
        assert not at_rails(np.convolve(sent, [1, 0.4j], "same") + noise, sent).any()


def test_a_receiver_s_filter_does_not_make_the_pair_look_exchanged(data):
    pair = np.load(data / "ad9361-2x2/pair.npz")
    for tx, rx in zip(pair["tx"], pair["rx"], strict=True):
        assert "exchanged" not in " ".join(sdrsic.cancel(sdrsic.Capture(tx, rx)).warnings)


@pytest.mark.parametrize("ahead", [20, 700])
def test_an_echo_ahead_of_the_main_path_may_be_a_relay_s_signal(ahead):
    scene = Scene.seeded(2, 12_000)
    capture = scene.capture(scene.tx + 0.1 * lag(scene.tx, -ahead))
    result = sdrsic.cancel(capture)
    (warning,) = (text for text in result.warnings if "--relay" in text)
    assert f"{ahead} samples before the main path, at -20 dBc" in warning
    kept = sdrsic.cancel(capture, relay=True)
    assert "--relay" not in " ".join(kept.warnings)
    assert kept.limit.cause == "another signal"


@pytest.mark.parametrize(("ppm", "warns"), [(400, False), (-600, True)])
def test_a_clock_offset_at_its_limit_says_so(ppm, warns):
    scene, n = Scene.seeded(5, 10_000, occupancy=0.3), np.arange(10_000)
    result = sdrsic.cancel(scene.capture(CubicSpline(n, scene.tx)(n[:-20] * (1 + ppm * 1e-6))))
    assert ("limit of 500 ppm" in " ".join(result.warnings)) == warns


@pytest.mark.filterwarnings("error")
def test_constant_tx_and_rx_give_a_result(cli, tmp_path):
    np.savez(tmp_path / "a.npz", tx=np.ones(3000, complex), rx=np.full(3000, 0.5j))
    for command in ("cancel", "compare"):
        run = cli(command, tmp_path / "a.npz", "--json")
        assert run.status == 0
        assert json.loads(run.out.splitlines()[0])["limit"]["cause"] == "precision"


def test_a_filter_s_precursor_and_a_late_echo_are_no_relay():
    scene = Scene.seeded(3, 12_000, occupancy=0.9)
    heard = np.convolve(scene.tx, signal.firwin(65, 0.6), "same")
    result = sdrsic.cancel(scene.capture(heard + 0.1 * lag(scene.tx, 300)))
    assert "--relay" not in " ".join(result.warnings)


@pytest.mark.parametrize(("rms", "warns"), [(0.0003, False), (0.003, True)])
def test_a_band_in_which_the_residual_is_louder_than_rx_is_named(rms, warns):
    scene = Scene.seeded(4, 6000)
    capture = scene.capture(scene.tx)
    added = rms * band_limited(scene.rng, 6000, 0.1) * np.exp(-0.8j * np.pi * np.arange(6000))
    residuals = {"mine": capture.rx - scene.tx + added}
    text = " ".join(sdrsic.compare(capture, residuals, algorithms="linear")["mine"].warnings)
    assert ("louder than RX" in text) == warns
    if warns:
        edges = re.search(r"from (\S+) to (\S+) cycles", text).groups()
        assert [*map(float, edges)] == pytest.approx([-0.45, -0.35], abs=0.035)
