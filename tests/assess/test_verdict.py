"""One impairment in, that cause out. The cancellers are frozen or fixed, so that it stays in."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import sdrsic
from sdrsic import wlan
from sdrsic.assess.advice import ADVICE, Setup, advised
from sdrsic.assess.floor import sign_of_a_signal
from sdrsic.core.settings import Settings
from tests.scenes import Scene, band_limited, lag, leak, rapp, white
from tools.benchmark import verdicts

FROZEN = {"algorithm": "ls", "basis": "anlms"}


def plain(scene, amplifier=lambda u: u):
    return np.convolve(amplifier(scene.tx), scene.h)[: len(scene.tx)]


def time(scene):
    return np.linspace(0, 1, len(scene.tx))


def plus(extra):
    return lambda scene: plain(scene) + extra(scene)


def echo(delay, gain=0.03):
    return plus(lambda scene: gain * lag(plain(scene), delay))


def long_tail(scene):
    tail = white(scene.rng, 1200) * np.exp(-np.arange(1200) / 200)
    return 0.003 * signal.fftconvolve(lag(scene.tx, 200), tail)[: len(scene.tx)]


def phase_noise(corner):
    def make(scene):
        phase = signal.lfilter([1], [1, corner - 1], scene.rng.standard_normal(len(scene.tx)))
        return plain(scene) * np.exp(0.01j * phase / phase.std())

    return make


def far_end(occupancy, duty=1.0):
    def make(scene):
        on = np.arange(len(scene.tx)) % 1700 < 1700 * duty
        return 0.03 * band_limited(scene.rng, len(scene.tx), occupancy) * on

    return plus(make)


def rails(values, level):
    return np.clip(values.view(float), -level, level).view(complex)


def moved(scene):
    return lag(scene.tx, 2) * 0.02 * (time(scene) > 0.6)


TABLE = {
    "nothing": ("noise floor", plain, FROZEN),
    "a near echo": ("echo", echo(14), FROZEN | {"taps": 5, "imd_taps": 0}),
    "an echo just beyond those": ("echo", echo(33), FROZEN | {"taps": 5, "imd_taps": 0}),
    "a far echo": ("echo", echo(900), FROZEN),
    "an early echo": ("echo", echo(-400), FROZEN),
    "a long tail": ("echo", plus(long_tail), FROZEN),
    "compression": ("unmodelled distortion", lambda s: plain(s, rapp(3)), FROZEN),
    "a cubic": ("unmodelled distortion", lambda s: leak(s.tx, s.h), FROZEN | {"basis": "alms"}),
    "AM/PM": (
        "unmodelled distortion",
        lambda s: plain(s, lambda u: u * np.exp(0.01j * np.abs(u) ** 2)),
        FROZEN | {"basis": "alms"},
    ),
    "an image": (
        "unmodelled distortion",
        lambda s: plain(s, lambda u: u + 0.03 * u.conj()),
        FROZEN | {"basis": "linear"},
    ),
    "a DAC that clips": (
        "unmodelled distortion",
        lambda s: plain(s, lambda u: rails(u, 1.6)),
        FROZEN,
    ),
    "synthesizer noise": ("phase noise", phase_noise(0.03), FROZEN),
    "white phase noise": ("phase noise", phase_noise(1), FROZEN),
    "fading": ("drift", plus(lambda s: lag(s.tx, 2) * 0.1j * time(s) ** 2), FROZEN),
    "a reflector": ("drift", plus(lambda s: lag(s.tx, 9) * 0.03 * np.exp(40j * time(s))), FROZEN),
    "a step in phase": ("drift", lambda s: plain(s) * np.exp(0.1j * (time(s) > 0.85)), FROZEN),
    "a channel that has moved": ("drift", plus(moved), FROZEN),
    "a slow start": (
        "unsettled weights",
        plain,
        {"algorithm": "alms", "textbook": True, "taps": 8, "mu": 1e-5, "delay_samples": 0},
    ),
    "a large step": (
        "unsettled weights",
        plain,
        {"algorithm": "alms", "textbook": True, "taps": 8, "mu": 0.04, "delay_samples": 0},
    ),
    "white noise": ("another signal", far_end(1.01), FROZEN),
    "a far end": ("another signal", far_end(0.45), FROZEN),
    "a narrow far end": ("another signal", far_end(0.02), FROZEN),
    "far-end packets": ("another signal", far_end(0.45, 0.3), FROZEN),
    "a spur": (
        "another signal",
        plus(lambda s: 0.03 * np.exp(0.4j * np.arange(len(s.tx)))),
        FROZEN,
    ),
    "noise in proportion": (
        "unknown",
        lambda s: plain(s) * (1 + 0.02 * white(s.rng, len(s.tx))),
        FROZEN,
    ),
}


@pytest.mark.parametrize("draw", range(2))
@pytest.mark.parametrize("name", TABLE)
def test_one_impairment_in_and_that_cause_out(name, draw):
    seed = 2 * list(TABLE).index(name) + draw
    samples = (3000, 12_000, 5000, 30_000)[seed % 4]
    cause, leaked, settings = TABLE[name]
    scene = Scene.seeded(seed, samples)
    assert sdrsic.cancel(scene.capture(leaked(scene)), **settings).limit.cause == cause


def test_clipping_is_the_limit_only_where_the_error_sits_in_the_clipped_samples():
    scene = Scene.seeded(4, 16_000)
    for leaked, cause in ((plain, "clipping"), (echo(900, 0.2), "echo")):
        rx = rails(scene.capture(leaked(scene)).rx, 2)
        result = sdrsic.cancel(sdrsic.Capture(scene.tx, rx), "alms")
        assert result.limit.cause == cause
        assert any("RX is clipping" in warning for warning in result.warnings)


def test_samples_lost_in_the_scored_span_are_the_limit():
    scene = Scene.seeded(5)
    capture = scene.capture(np.delete(plain(scene), range(36_500, 36_600)))
    assert sdrsic.cancel(capture).limit.cause == "abrupt change"


@pytest.mark.parametrize("samples", [1500, 3000, 6000])
def test_a_short_capture_from_one_oscillator_has_no_phase_noise_or_drift(samples):
    whole = sdrsic.load("captures/run1.npz")
    result = sdrsic.cancel(sdrsic.Capture(whole.tx[:samples], whole.rx[:samples]))
    assert result.limit.cause not in ("phase noise", "drift", "echo")
    assert result.phase_noise is None


def test_a_gap_at_the_end_of_tx_does_not_hide_the_cause():
    scene = Scene.seeded(6, 200_000)
    scene.tx[-10_000:-10] = 0
    assert sdrsic.cancel(scene.capture(echo(900)(scene)), **FROZEN).limit.cause == "echo"


@pytest.mark.parametrize("kind", [verdicts.second_tx, verdicts.far_end_in_the_noise_recording])
def test_the_benchmark_s_captures_get_a_true_verdict(kind):
    for draw in (4, 8):
        outcome, result = verdicts.trial(kind, draw)
        assert outcome == "right"
        assert "receiver" not in result.limit.advice


def test_a_noise_recording_that_is_louder_than_the_residual_is_no_floor():
    scene = Scene.seeded(7, 6000)
    capture = scene.capture(echo(900)(scene))
    result = sdrsic.cancel(replace(capture, noise=100 * capture.noise), **FROZEN)
    assert result.limit.cause == "echo"


@pytest.mark.parametrize("samples", [2048, 4096, 30_000])
def test_a_station_in_the_noise_recording_is_told_from_the_receiver_s_filter(samples):
    rng = np.random.default_rng(samples)
    noise, n = white(rng, samples), np.arange(samples)
    for plain_noise in (band_limited(rng, samples, 0.8), noise + 5, noise + 0.5 * np.exp(1j * n)):
        assert sign_of_a_signal(plain_noise) is None
    for oversampling in (1, 2, 3):
        frames = wlan.traffic(samples, rng, oversampling=oversampling)
        assert sign_of_a_signal(noise + 2.2 * frames / frames.std())
    assert sign_of_a_signal(noise + 2 * band_limited(rng, samples, 0.3)) == "is far from white"
    assert sign_of_a_signal(noise * (1 + 3 * (n < samples / 4))) == "comes in bursts"


@pytest.mark.parametrize(
    ("settings", "flags"),
    [
        ({}, set()),
        ({"algorithm": "ls"}, set()),
        (FROZEN, {"--basis auto"}),
        ({"algorithm": "rls", "basis": "linear"}, {"--basis auto"}),
        ({"algorithm": "alms"}, {"--algorithm auto", "--step"}),
        ({"algorithm": "alms", "textbook": True}, {"--step"}),
        ({"algorithm": "alms", "textbook": True, "mu": 0.01}, set()),
        ({"algorithm": "alms", "keep_doppler_hz": 5}, {"--algorithm auto"}),
    ],
)
def test_advice_names_only_options_that_would_be_accepted(settings, flags):
    def named(setup):
        words = " ".join(advised(cause, setup).advice for cause in ADVICE)
        return set(re.findall(r"--\w+(?: auto)?", words))

    assert named(Setup(Settings(**settings), adapts=True)) == flags
    assert not named(Setup(Settings(**settings), adapts=True, saved=True)) | named(None)


def test_a_depth_that_rests_on_phase_tracking_says_so():
    scene = Scene.seeded(8, 20_000)
    capture = scene.capture(phase_noise(0.01)(scene))
    tracked, still = sdrsic.cancel(capture), sdrsic.cancel(capture, **FROZEN)
    stated = re.search(r"; (\S+) dB without tracking", dict(tracked.fields())["cancellation"])
    assert float(stated[1]) == pytest.approx(still.cancellation_db, abs=1)
    assert "tracking" not in dict(still.fields())["cancellation"]
