import numpy as np
import pytest
from scipy.special import j0

from sdrsic.model import Transmitter, Twin, TwinSettings
from sdrsic.model.impairments import Drift, amplify

RATE_HZ = 20e6
CLEAN = TwinSettings(
    sample_rate_hz=RATE_HZ,
    channel_profile_db=[0],
    tx_irr_db=200,
    rx_irr_db=200,
    pa_iip3_dbm=200,
    required_snr_db=100,
    adc_bits=24,
)


def gain_for_tone(cycles=0.0, samples=4096, **changes):
    """RX over TX, sample by sample, once the filters are full."""
    tx = 0.2 * np.exp(2j * np.pi * cycles * np.arange(samples))
    return (Twin(CLEAN.replace(**changes), np.random.default_rng(1)).process(tx) / tx)[256:]


def db(ratio):
    return 10 * np.log10(ratio)


@pytest.mark.parametrize("delay", [3, 20.5, 137.25])
@pytest.mark.parametrize("cycles", [-0.4, 0.11])
def test_a_delay_turns_a_tone_by_its_frequency(delay, cycles):
    turn = gain_for_tone(cycles, delay_samples=delay) / gain_for_tone(cycles)
    np.testing.assert_allclose(turn, np.exp(-2j * np.pi * cycles * delay), atol=2e-3)


def test_a_carrier_offset_turns_rx_at_that_rate():
    gain = gain_for_tone(carrier_offset_hz=-1500)
    offset_hz = np.angle(gain[1:] / gain[:-1]).mean() * RATE_HZ / (2 * np.pi)
    assert offset_hz == pytest.approx(-1500, abs=0.1)


def test_dc_has_its_level_and_stays_when_tx_is_silent():
    twin = Twin(CLEAN.replace(dc_dbc=-30), np.random.default_rng(0))
    assert db(abs(twin.noise(100).mean()) ** 2) == pytest.approx(-13 - 30, abs=0.05)


def test_separate_oscillators_add_their_linewidths_and_a_shared_one_cancels():
    gain = gain_for_tone(samples=30_000, lo_linewidth_hz=100, shared_lo=False)
    steps = np.angle(gain[1:] / gain[:-1])
    assert steps.var() == pytest.approx(2 * np.pi * 200 / RATE_HZ, rel=0.03)
    assert np.angle(gain_for_tone(lo_linewidth_hz=100) / gain_for_tone()).std() < 1e-5


def test_a_shared_oscillator_leaves_the_phase_change_over_an_echos_delay():
    echo = {"channel_profile_db": [-200] * 8 + [0], "samples": 30_000}
    phase = np.angle(gain_for_tone(lo_linewidth_hz=100, **echo) / gain_for_tone(**echo))
    assert phase.var() == pytest.approx(8 * 2 * np.pi * 100 / RATE_HZ, rel=0.1)


@pytest.mark.parametrize("corner_hz", [100e3, 400e3])
def test_two_synthesizers_add_their_noise_and_it_has_their_corner(corner_hz):
    noise = {"synthesizer_noise_deg": 0.37, "synthesizer_corner_hz": corner_hz}
    phase = np.angle(gain_for_tone(samples=400_000, **noise) / gain_for_tone()[0])
    assert np.degrees(phase.std()) == pytest.approx(0.37 * np.sqrt(2), rel=0.03)
    # A Lorentzian holds (2 / pi) atan(f / corner) of its power below f.
    power = abs(np.fft.fft(phase)) ** 2
    offset_hz = abs(np.fft.fftfreq(len(phase), 1 / RATE_HZ))
    for corners in (0.3, 1, 4):
        share = power[offset_hz < corners * corner_hz].sum() / power.sum()
        assert share == pytest.approx(2 / np.pi * np.arctan(corners), abs=0.025)


@pytest.mark.parametrize("ppm", [-1000, -20, 100])
@pytest.mark.parametrize("cycles", [-0.4, 0.11])
def test_a_clock_offset_samples_a_tone_at_other_times(ppm, cycles):
    tx = 0.2 * np.exp(2j * np.pi * cycles * np.arange(30_000))
    rx = Twin(CLEAN.replace(clock_offset_ppm=ppm), np.random.default_rng(1)).process(tx)
    assert len(rx) == pytest.approx((30_000 - 16) / (1 + ppm * 1e-6), abs=1)
    times = np.arange(len(rx)) * (1 + ppm * 1e-6)
    expected = 0.2 * gain_for_tone(cycles)[0] * np.exp(2j * np.pi * cycles * times)
    assert db(np.mean(abs(rx / expected - 1)[256:] ** 2)) < -75


def test_offset_tuning_leaves_the_signal_and_moves_image_leak_and_dc():
    tone, tuning = 100, 512  # In bins of 4,096.
    moved = {"offset_tuning_hz": tuning / 4096 * RATE_HZ, "iq_second_tap_db": -200}
    for fault, line, level_db in (
        ({"tx_irr_db": 40}, -tone - 2 * tuning, -40),
        ({"rx_irr_db": 40}, -tone - 2 * tuning, -40),
        ({"carrier_leak_dbc": -30}, -tuning, -30),
        ({"dc_dbc": -20}, -tuning, -20),
    ):
        twin = Twin(CLEAN.replace(**moved, **fault), np.random.default_rng(0))
        tx = 10 ** (-13 / 20) * np.exp(2j * np.pi * tone / 4096 * np.arange(8192))
        lines_db = db(abs(np.fft.fft(twin.process(tx)[4096:])) ** 2 + 1e-30)
        assert lines_db[line] - lines_db[tone] == pytest.approx(level_db, abs=0.1)
        assert np.delete(lines_db, [line, tone]).max() - lines_db[tone] < -100
    assert abs(np.fft.fft(twin.noise(4096))).argmax() == 4096 - tuning


def test_offset_tuning_leaves_the_far_end_where_it_was():
    settings = CLEAN.replace(wanted_power_dbm=-60)
    plain, tuned = (
        Twin(each, np.random.default_rng(0)).receive(np.zeros(3000))
        for each in (settings, settings.replace(offset_tuning_hz=-4e6))
    )
    np.testing.assert_allclose(tuned.wanted, plain.wanted, atol=1e-6)
    np.testing.assert_allclose(tuned.rx, plain.rx, atol=1e-5)


def test_drift_has_its_power():
    still = gain_for_tone(samples=200_000)
    moving = gain_for_tone(samples=200_000, drift_dbc=-30, drift_hz=20e3)
    assert db(np.var(moving / still)) == pytest.approx(-30, abs=0.7)


def test_drift_decorrelates_as_clarkes_model_says():
    taps = Drift(2000, 1.0, 1e-3, np.random.default_rng(0)).between(0, 600)
    correlation = (taps * taps[:, :1].conj()).mean(axis=0).real
    np.testing.assert_allclose(correlation, j0(2e-3 * np.pi * np.arange(600)), atol=0.07)


@pytest.mark.parametrize("side", ["tx_irr_db", "rx_irr_db"])
def test_the_image_has_its_level_on_average_and_depends_on_frequency(side):
    images = []
    for cycles in np.arange(-15, 16, 2) / 32:
        gain = gain_for_tone(cycles, waveform="white", **{side: 25})
        images.append(np.var(gain) / abs(gain.mean()) ** 2)
    assert db(np.mean(images)) == pytest.approx(-25, abs=0.4)
    assert db(max(images) / min(images)) > 3


def test_two_tones_show_the_pas_iip3():
    n = np.arange(256)
    u = np.sqrt(0.5) * (np.exp(2j * np.pi * 10 * n / 256) + np.exp(2j * np.pi * 12 * n / 256))
    lines = abs(np.fft.fft(amplify(u, TwinSettings(tx_power_dbm=10)))) ** 2
    tone_dbm = 10 - 27 + db(0.5)
    assert tone_dbm + db(lines[12] / lines[14]) / 2 == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "limit_dbm"), [({"pa_saturation_dbm": 30}, 30), ({}, 47 + db(4 / 27))]
)
def test_a_pa_saturates_and_never_folds_back(changes, limit_dbm):
    out = amplify(np.geomspace(1e-3, 1e3, 500) + 0j, TwinSettings(tx_power_dbm=20, **changes)).real
    assert np.all(np.diff(out) > -1e-12)
    assert out[0] == pytest.approx(1e-3, rel=1e-4)
    assert 20 + db(out[-1] ** 2) == pytest.approx(limit_dbm, abs=0.01)


def test_the_papers_waveform_is_16_qam_on_50_subcarriers_at_4x():
    settings = TwinSettings(waveform="paper", input_power_db=-20)
    symbols = Transmitter(settings, np.random.default_rng(0)).take(320 * 40).reshape(40, 320)
    np.testing.assert_array_equal(symbols[:, :64], symbols[:, -64:])
    bins = np.fft.fft(symbols[:, 64:], norm="forward") * 10 * np.sqrt(50 * 10)
    used = abs(bins).max(axis=0) > 1e-3
    assert (settings.rate_hz, used.sum(), used[0], used[26:-25].any()) == (80e6, 50, False, False)
    assert set(np.round([bins[:, used].real, bins[:, used].imag], 3).flat) == {-3, -1, 1, 3}


@pytest.mark.parametrize("waveform", ["wlan", "paper", "white"])
def test_waveforms_stream_at_the_input_power(waveform):
    settings = TwinSettings(waveform=waveform)
    whole = Transmitter(settings, np.random.default_rng(0)).take(20_000)
    source = Transmitter(settings, np.random.default_rng(0))
    np.testing.assert_array_equal(np.concatenate([*map(source.take, (1, 0, 7000, 12_999))]), whole)
    assert db(np.var(whole)) == pytest.approx(-13, abs=0.3)
