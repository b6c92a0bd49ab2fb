import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import load, open_recording

PERIOD_SAMPLES = 1000


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tones(times, edge=0.375):
    """A loop whose value is known between its samples. `times` count samples of TX."""
    rng = np.random.default_rng(1)
    cycles = np.round(np.linspace(-edge, edge, 12) * PERIOD_SAMPLES) / PERIOD_SAMPLES
    return np.exp(2j * np.pi * (np.outer(times, cycles) + rng.random(12))).sum(axis=1)


@pytest.mark.parametrize("rx_mhz", [40, 30, 61.44, 1280, 10])
def test_tx_is_interpolated_as_theory_says(rx_mhz):
    ratio, count = rx_mhz / 20, PERIOD_SAMPLES * (1 if rx_mhz > 100 else 20)
    edge = 0.375 * min(ratio, 1)
    np.savez("a.npz", tx=tones(np.arange(count), edge), rx=np.ones(9, complex), fs_MHz=rx_mhz)
    recording = open_recording("a.npz", tx_rate_hz=20e6)
    expected = tones(np.arange(round(count * ratio)) / ratio, edge)
    tx = recording.tx[:]
    assert np.mean(np.abs(tx - expected) ** 2) < 1e-10 * np.mean(np.abs(expected) ** 2)
    assert_array_equal(recording.tx[7001:9000], tx[7001:9000])
    assert recording.sample_rate_hz == rx_mhz * 1e6


def test_rates_that_a_file_gives_for_each_side():
    tx, rx = tones(np.arange(1000)), tones(np.arange(2000) / 2)
    np.savez("a.npz", tx=tx, rx=rx, fs_tx=1e6, rx_sample_rate=2e6)
    capture = load("a.npz")
    assert np.abs(capture.tx - rx).max() < 1e-4
    assert "resampled from 1,000,000 Hz" in capture.meta["warnings"][0]
    np.savez("b.npz", tx=tx, rx=rx, fs_tx=1e6, fs=2e6)
    assert_array_equal(load("b.npz").tx, tx)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tx_rate_hz": 1e6}, "pass --sample-rate"),
        ({"tx_rate_hz": 20, "sample_rate_hz": 4e7}, "64 times apart"),
        ({"tx_rate_hz": np.nan, "sample_rate_hz": 4e7}, "positive rate"),
        ({"tx_rate_hz": 1e7, "sample_rate_hz": 4e7}, "NaN at sample 900;"),
    ],
)
def test_refusals(options, message):
    tx = tones(np.arange(1000))
    np.savez("a.npz", tx=np.where(np.arange(1000) == 900, np.nan, tx), rx=tx)
    with pytest.raises(InputError, match=message):
        load("a.npz", **options)


def test_an_amplifier_seen_at_three_times_the_rate_cancels_to_the_noise(cli):
    rng = np.random.default_rng(2)
    spectrum = rng.standard_normal(16000).view(complex) * (abs(np.fft.fftfreq(8000)) < 0.4)
    fine = np.fft.ifft(np.insert(spectrum, 4000, np.zeros(16000)))[:18000]
    fine /= fine.std()
    leak = np.convolve(fine - 0.03 * fine * abs(fine) ** 2, [0] * 7 + [0.8j, 0.2 - 0.1j])[:18000]
    noise = rng.standard_normal((2, 36000)).view(complex) * 2e-3
    np.savez("a.npz", tx=fine[::3], rx=leak + noise[0], noise=noise[1])
    run = cli("cancel", "a.npz", "--tx-rate", "20M", "--sample-rate", "60M", "--json")
    assert json.loads(run.out)["above_noise_db"] < 1
