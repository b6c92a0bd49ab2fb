import json

import numpy as np
import pytest

import sdrsic
from sdrsic.errors import InputError
from sdrsic.model import Twin, TwinSettings, fit_twin, load_twin, save_twin
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from sdrsic.recording import Capture, save

BENCH = TwinSettings(tx_power_dbm=10, pa_saturation_dbm=22, delay_samples=50.4, dc_dbc=-20)


def capture(settings, samples=8000, seed=0):
    return TwinRadio(RadioSettings(seed=seed), settings).capture(samples)


def score_db(rx, predicted):
    return 10 * np.log10(np.var(rx) / np.mean(abs(rx - predicted) ** 2))


def noiseless(settings, tx):
    """The twin's RX for a capture's TX, in that capture's units and timing."""
    response = settings.response
    quiet = {**settings.table()["response"], "noise_power": 1e-30}
    twin = Twin(settings.replace(response=quiet, drift_dbc=None), np.random.default_rng(0))
    return twin.process(tx * response.tx_scale)[response.shift_samples :] / response.rx_scale


@pytest.fixture(scope="module")
def fitted():
    return fit_twin(capture(BENCH))


@pytest.fixture(scope="module")
def epfl(data):
    path = data / "epfl-10dbm" / "fdTestbedData20MHz10dBm.mat"
    recording = sdrsic.load(path, tx_var="txSamples", rx_var="analogResidual")
    return recording, fit_twin(recording)


def test_a_measured_recording_is_predicted_to_43_db(epfl, tmp_path):
    recording, fit = epfl
    save_twin(fit.settings, tmp_path / "twin.toml")
    predicted = noiseless(load_twin(tmp_path / "twin.toml"), recording.tx)
    rest = slice(int(0.81 * len(recording.rx)), len(predicted))
    assert score_db(recording.rx[rest], predicted[rest]) >= 43
    assert fit.prediction_db == pytest.approx(
        score_db(recording.rx[rest], predicted[rest]), abs=0.2
    )


@pytest.mark.parametrize("algorithm", ["alms", "anlms"])
def test_cancellers_score_on_the_twin_what_they_score_on_the_recording(epfl, algorithm):
    recording, fit = epfl
    copies = [capture(fit.settings, len(recording.rx), seed) for seed in range(5)]
    on_twin = [sdrsic.cancel(copy, algorithm).cancellation_db for copy in copies]
    assert np.mean(on_twin) == pytest.approx(
        sdrsic.cancel(recording, algorithm).cancellation_db, abs=1
    )


def test_a_known_transceiver_is_recovered(fitted):
    later = capture(BENCH, 16_000)
    assert score_db(later.rx[8000:], noiseless(fitted.settings, later.tx)[8000:]) > 50
    assert (fitted.delay_samples, fitted.settings.drift_dbc, fitted.warnings) in [
        (delay, None, []) for delay in (50, 51)
    ]


def test_rx_early_in_other_units_with_i_and_q_swapped():
    made = capture(BENCH.replace(pa_saturation_dbm=None))
    tx, rx = 2047 * made.tx, 1e-4j * made.rx[300:].conj()
    fit = fit_twin(Capture(tx, rx))
    assert fit.prediction_db > 60
    predicted = noiseless(fit.settings, tx)
    assert score_db(rx[:7500], predicted[:7500]) > 60
    assert abs(capture(fit.settings).rx.view(np.float32)).max() < 1


def test_silence_around_the_burst_is_left_out():
    tx = np.pad(capture(BENCH).tx, (30_000, 12_000))
    fit = fit_twin(Capture(tx, Twin(BENCH, np.random.default_rng(0)).process(tx)))
    assert fit.fitted_samples + fit.checked_samples == pytest.approx(8000, abs=100)
    assert fit.prediction_db > 50


def test_drift_is_measured():
    drifting = BENCH.replace(channel_profile_db=[0], drift_dbc=-45, drift_hz=8e3)
    settings = fit_twin(capture(drifting, 20_000)).settings
    assert settings.drift_dbc == pytest.approx(-45, abs=3)
    assert settings.drift_hz == pytest.approx(8e3, rel=0.4)


def test_the_twin_sends_its_captures_spectrum_and_streams(fitted):
    made = capture(fitted.settings)
    power = abs(np.fft.fft(made.tx)) ** 2
    assert power[abs(np.fft.fftfreq(8000)) < 0.22].sum() / power.sum() > 0.99
    twin = TwinRadio(RadioSettings(), fitted.settings).twin
    pieces = [twin.process(piece) for piece in np.split(made.tx, [1, 1, 4000])]
    np.testing.assert_allclose(np.concatenate(pieces), made.rx, atol=1e-7)


def test_a_fitted_twin_refuses_what_it_cannot_know(fitted):
    with pytest.raises(InputError, match="tx_power_dbm cannot change"):
        fitted.settings.replace(tx_power_dbm=3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda tx, rx: (tx[:1500], rx[:1500]), "Record more"),
        (lambda tx, rx: (tx, np.random.default_rng(0).permutation(rx)), "unrelated"),
        (lambda tx, rx: (tx, np.append(rx, np.nan)), "NaN"),
        (lambda tx, rx: (0 * tx, rx), "silent"),
    ],
)
def test_an_unusable_capture_is_refused(spoil, message):
    made = capture(BENCH)
    with pytest.raises(InputError, match=message):
        fit_twin(Capture(*spoil(made.tx, made.rx)))


def test_fit_then_capture_on_the_command_line(cli, tmp_path):
    source, twin, copy = (tmp_path / name for name in ("a.npz", "twin.toml", "b.npz"))
    save(capture(BENCH), source)
    assert json.loads(cli("fit-twin", source, "-o", twin, "--json").out)["prediction_db"] > 50
    assert cli("fit-twin", source, "-o", twin).status == 2
    assert "is an input" in cli("fit-twin", source, "-o", source, "--force").err
    flags = ("--radio", "twin", "--twin", twin, "--samples", 8000, "-o", copy)
    assert cli("capture", *flags).status == 0
    original, made = sdrsic.load(source), sdrsic.load(copy)
    assert made.meta["simulated"]
    assert np.var(made.rx) == pytest.approx(np.var(original.rx), rel=0.1)
