import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError
from sdrsic.model import Transmitter, Twin, TwinSettings, link_budget
from sdrsic.model.filters import draw_filters

BENCH = {
    "delay_samples": 20.3,
    "dc_dbc": -20,
    "carrier_offset_hz": 300,
    "lo_linewidth_hz": 50,
    "shared_lo": False,
    "drift_dbc": -30,
    "drift_hz": 2e3,
    "pa_saturation_dbm": 25,
    "wanted_power_dbm": -70,
}
CLOCKS = {
    "synthesizer_noise_deg": 1,
    "clock_offset_ppm": 700,
    "offset_tuning_hz": 3e6,
    "carrier_leak_dbc": -30,
}


def make(settings, seed=0):
    return Twin(settings, np.random.default_rng(seed))


def run(settings, samples=30_000, seed=0):
    tx = Transmitter(settings, np.random.default_rng(seed + 100)).take(samples).astype(complex)
    twin = make(settings, seed)
    return twin, tx, twin.process(tx).astype(complex)


def db(ratio):
    return 10 * np.log10(ratio)


def lagged(signal, taps):
    return [np.concatenate([np.zeros(lag), signal[: len(signal) - lag]]) for lag in range(taps)]


def misfit(columns, rx):
    basis = np.array(columns).T
    return np.var(rx - basis @ np.linalg.lstsq(basis, rx)[0])


@pytest.fixture(
    scope="module",
    params=[
        {},
        BENCH,
        BENCH | CLOCKS,
        {"clock_offset_ppm": -1000},
        {"model": "paper", "wanted_power_dbm": -80},
    ],
)
def in_one_piece(request):
    settings = TwinSettings(waveform="white", **request.param)
    return settings, *run(settings, 9000)[1:]


@given(cuts=st.lists(st.integers(0, 9000), max_size=5))
def test_any_chunking_gives_the_same_rx(in_one_piece, cuts):
    settings, tx, whole = in_one_piece
    twin = make(settings)
    pieces = []
    for piece in np.split(tx, sorted(cuts)):
        pieces.append(twin.process(piece))
        twin.noise(7)
    np.testing.assert_allclose(np.concatenate(pieces), whole, rtol=0, atol=1e-7)


def test_the_cascade_matches_a_plain_sample_by_sample_one():
    settings = TwinSettings(tx_power_dbm=25, channel_seed=5, waveform="white")
    twin, tx, rx = run(settings, 3000)
    (tx_direct, tx_image), channel, (rx_direct, rx_image) = vars(
        draw_filters(settings, None)
    ).values()

    def fir(taps, signal):
        return np.array(
            [sum(t * signal[n - k] for k, t in enumerate(taps) if k <= n) for n in range(len(tx))]
        )

    # In root milliwatts: mixer 6 dB, VGA 5 dB, PA 27 dB with an IIP3 of 20 dBm, isolation 50 dB.
    u = (fir(tx_direct, tx) + fir(tx_image, tx.conj())) * 10 ** (11 / 20)
    leak = fir(channel, u * (1 - abs(u) ** 2 / 100) * 10 ** ((27 - 50) / 20))
    expected = fir(rx_direct, leak) + fir(rx_image, leak.conj())
    expected *= 10 ** (-link_budget(settings).full_scale_dbm / 20)
    assert db(np.mean(abs(rx - expected) ** 2) / twin.noise_power) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize(
    ("preset", "power_dbm", "limit_db", "alms_db", "anlms_db"),
    [
        ("type1", 5, 15.0, 15.0, 15.0),
        ("type1", 25, 14.4, -3.0, 12.4),
        ("type2", 15, 10.8, 5.6, 10.8),
        ("type2", 25, 2.7, -23.0, -3.9),
    ],
)
def test_least_squares_reaches_what_the_budget_leaves(
    preset, power_dbm, limit_db, alms_db, anlms_db
):
    settings = TwinSettings.preset(preset, tx_power_dbm=power_dbm)
    twin, x, rx = run(settings)
    wanted = link_budget(settings).power(-89)
    linear = lagged(x, 5) + lagged(x.conj(), 5)
    cubic = lagged(abs(x) ** 2 * x, 4) + lagged(abs(x) ** 2 * x.conj(), 4)
    assert db(wanted / np.var(twin.noise(30_000))) == pytest.approx(limit_db, abs=0.15)
    assert db(wanted / misfit(linear, rx)) == pytest.approx(alms_db, abs=1)
    assert db(wanted / misfit(linear + cubic, rx)) == pytest.approx(anlms_db, abs=1)


def test_silence_shows_the_floor_although_thermal_noise_is_under_one_step():
    settings = TwinSettings(tx_power_dbm=25)
    silent = make(settings).process(np.zeros(30_000))
    floor_dbm = db(np.var(silent)) + link_budget(settings).full_scale_dbm
    assert floor_dbm == pytest.approx(db(10**-9.2 + 10**-10.4), abs=0.15)
    assert not make(settings.replace(adc_dither=False)).process(np.zeros(1000)).any()


def test_without_dither_or_over_range_the_adc_has_exactly_its_bits_and_clips():
    _, _, rx = run(TwinSettings(adc_bits=6, adc_overrange_bits=0, adc_dither=False))
    assert np.array_equal(np.unique(rx.view(float)), np.arange(-32, 32) / 32)
    assert np.mean(rx.real == -1) == pytest.approx(1e-3, abs=7e-4)  # Gaussian tail at 3.1 sigma


@pytest.mark.parametrize("waveform", ["wlan", "paper", "white"])
@pytest.mark.parametrize("power_dbm", [-5, 25])
def test_gain_control_holds_the_level_and_nothing_clips(waveform, power_dbm):
    for seed in range(3):
        _, tx, rx = run(TwinSettings(waveform=waveform, tx_power_dbm=power_dbm), seed=seed)
        assert db(np.var(rx)) == pytest.approx(-13, abs=0.5)
        assert abs(tx.view(float)).max() < 1
        assert abs(rx.view(float)).max() < 0.99


def test_a_fixed_gain_scales_the_same_channel():
    settings = TwinSettings()
    _, _, controlled = run(settings)
    _, _, fixed = run(settings.replace(rx_gain_db=link_budget(settings).rx_gain_db - 20))
    np.testing.assert_allclose(10 * fixed, controlled, atol=3e-3)


def test_the_far_end_is_absent_unless_asked_for_and_its_share_is_exact():
    settings = TwinSettings.preset("type1", wanted_power_dbm=-75, rx_gain_db=20)
    alone, tx, quiet = run(settings.replace(wanted_power_dbm=None))
    assert alone.receive(tx).wanted is None
    rx, wanted = make(settings).receive(tx)
    level_dbm = db(np.var(wanted)) + link_budget(settings).full_scale_dbm
    assert level_dbm == pytest.approx(-75, abs=0.5)
    assert abs((rx - wanted - quiet).view(float)).max() < 2**-12  # One step of the ADC.


@pytest.mark.parametrize("tx", [np.zeros((2, 2)), np.array([1, np.nan]), np.array(["a"])])
def test_unusable_tx_is_refused(tx):
    with pytest.raises(InputError, match="TX"):
        make(TwinSettings()).process(tx)


def test_the_paper_model_is_the_papers_equations():
    settings = TwinSettings(model="paper", waveform="white", tx_power_dbm=25)
    twin, x, rx = run(settings, 2000)
    imd = 10**0.9 * abs(x) ** 2 * x
    regressor = lagged(x, 5) + lagged(imd, 4) + lagged(x.conj(), 5) + lagged(imd.conj(), 4)
    parts = make(settings).components(x)
    expected = twin.weights.anlms @ regressor + parts["thermal"] + parts["quantisation"]
    np.testing.assert_allclose(rx, expected, atol=1e-7)
    np.testing.assert_allclose(rx, sum(parts.values()), atol=1e-7)
    np.testing.assert_allclose(parts["image"], twin.weights.g @ lagged(x.conj(), 5), atol=1e-12)


def test_both_models_agree_where_the_pa_sees_no_image():
    settings = TwinSettings(waveform="white", tx_power_dbm=25, tx_irr_db=200, channel_seed=2)
    twin, _, physical = run(settings)
    _, _, paper = run(settings.replace(model="paper"))
    assert db(np.var(physical - paper) / twin.noise_power) == pytest.approx(3, abs=0.2)


def test_only_the_paper_model_has_true_weights():
    with pytest.raises(InputError, match="paper model"):
        make(TwinSettings()).components(np.zeros(4))
