import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.radio import checks
from sdrsic.radio.waveform import LEVEL_DBFS, make_waveform, oversampling_for

SAMPLES = 30_000
CHANNEL = np.array([0.05j, 0.6 - 0.2j, 0.55 - 0.25j, 0.1j, -0.03])  # Half a sample between taps.


def noise(samples, level_dbfs, seed=1):
    parts = np.random.default_rng(seed).standard_normal(2 * samples) / np.sqrt(2)
    return (parts.view(complex) * 10 ** (level_dbfs / 20)).astype(np.complex64)


def pair(rate_hz=40e6, delay=700, snr_db=40, seed=0):
    tx = make_waveform(SAMPLES, np.random.default_rng(seed), rate_hz)
    echo = np.concatenate([np.zeros(delay - 1), np.convolve(tx, CHANNEL), np.zeros(500)])
    return tx, (echo + 0.02 + noise(len(echo), LEVEL_DBFS - snr_db)).astype(np.complex64)


def test_the_waveform_is_what_a_12_bit_dac_can_play():
    tx = make_waveform(SAMPLES, np.random.default_rng(0), 40e6)
    steps = tx.view(np.float32) * 2048
    assert np.array_equal(steps, np.round(steps))
    assert np.abs(steps).max() <= 2047
    assert checks.level_dbfs(tx) == pytest.approx(LEVEL_DBFS, abs=0.3)
    assert tx[0] == tx[-1] == 0


@given(st.floats(5e5, 2e8))
def test_frames_never_outgrow_a_wlan_channel(rate_hz):
    assert rate_hz / oversampling_for(rate_hz) <= 20.001e6


def test_rates_as_read_back_still_give_standard_frames():
    assert [oversampling_for(rate) for rate in (19_999_999, 40_000_001, 4e6)] == [1, 2, 2]


@given(st.integers(1, 5000), st.sampled_from([20e6, 40e6, 80e6]), st.integers(0, 60))
def test_a_whole_capture_is_found_and_passes(delay, rate_hz, snr_db):
    tx, rx = pair(rate_hz, delay, snr_db, seed=delay)
    found = checks.find_waveform(tx, rx, ports="TX to RX")
    assert found - delay in (0, 1)
    assert checks.find_slip(tx, rx, found) is None


@pytest.mark.parametrize("rx", [noise(SAMPLES, -40), np.zeros(SAMPLES, "F"), pair(seed=5)[1]])
def test_noise_silence_and_other_frames_are_not_our_waveform(rx):
    with pytest.raises(checks.WaveformMissing, match=r"cable.*TX/RX to RX2"):
        checks.find_waveform(pair()[0], rx, ports="TX/RX to RX2")


@pytest.mark.parametrize("rate_hz", [20e6, 40e6, 80e6])
@pytest.mark.parametrize("lost", [1, 2, 3, 160, 4096])
def test_dropped_samples_are_located(rate_hz, lost):
    tx, rx = pair(rate_hz)
    rx = np.delete(rx, slice(23_000, 23_000 + lost))
    assert checks.find_slip(tx, rx, 700) == pytest.approx(23_000, abs=512)


def test_a_stretch_without_tx_is_located():
    tx, rx = pair()
    rx[9000:9600] = 0.02
    assert checks.find_slip(tx, rx, 700) == pytest.approx(9000, abs=512)


def test_a_strangers_burst_and_a_turning_phase_are_no_slip():
    tx, rx = pair()
    rx[12_000:16_000] += 2 * make_waveform(4000, np.random.default_rng(9), 40e6)
    rx *= np.exp(2j * np.pi * 1e-5 * np.arange(len(rx)))
    assert checks.find_slip(tx, rx, 700) is None


@pytest.mark.parametrize(
    ("level_dbfs", "floor_dbfs", "advice"),
    [(-3, -60, "Lower --rx-gain"), (-55, -70, "Raise --rx-gain"), (-25, -35, "Raise --tx-gain")],
)
def test_a_bad_level_names_the_gain_to_change(level_dbfs, floor_dbfs, advice):
    rx = np.clip(noise(9000, level_dbfs).view(np.float32), -1, 2047 / 2048).view(np.complex64)
    (warning,) = checks.level_warnings(rx, noise(9000, floor_dbfs))
    assert advice in warning


def test_a_good_level_gets_no_warning():
    assert checks.level_warnings(noise(9000, -20), noise(9000, -60)) == []
