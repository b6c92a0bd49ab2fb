"""A Pluto in 2r2t mode: two channels, or one and a reference receiver."""

import numpy as np
import pytest

from sdrsic.radio import RadioSettings, open_radio
from tests.radio.pluto.bench import Bench, Emulator, assert_released
from tests.radio.waveforms import joint_above_noise_db
from tools.pluto_emulator import context as c

SAMPLES = 16_384


def test_each_tx_sends_its_own_frames_and_both_explain_each_rx():
    with Emulator(Bench(channels=2)) as emulator:
        with open_radio("pluto", RadioSettings(channels=2), uri=emulator.uri) as radio:
            capture = radio.capture(SAMPLES)
        assert_released(emulator)
    assert capture.tx.shape == capture.rx.shape == (2, SAMPLES)
    assert abs(np.corrcoef(capture.tx)[0, 1]) < 0.2
    assert (capture.sample_rate_hz, capture.meta["warnings"]) == (20e6, [])
    assert np.all(joint_above_noise_db(capture.tx, capture.rx, capture.noise, reach=14) < 1)
    assert np.all(joint_above_noise_db(capture.tx[:1], capture.rx, capture.noise) > 20)


def test_a_reference_receiver_is_a_row_of_tx_that_removes_its_noise():
    settings = RadioSettings(reference_channel=1)
    with Emulator(Bench(coupler=True, tx_noise_dbc=-25, attenuator_db=40)) as emulator:
        with open_radio("pluto", settings, uri=emulator.uri) as radio:
            capture = radio.capture(SAMPLES)
        assert_released(emulator)
    assert {text for key, text in emulator.writes if key == c.TX2_GAIN} == {"-89.75"}
    assert (capture.tx.shape, capture.rx.shape) == ((2, SAMPLES), (SAMPLES,))
    read = capture.meta["settings"]
    assert read["rx_gain_db"] - read["reference_gain_db"] == pytest.approx(10, abs=3)
    assert joint_above_noise_db(capture.tx[:1], capture.rx, capture.noise, reach=14) > 6
    assert joint_above_noise_db(capture.tx, capture.rx, capture.noise, reach=14) < 1.5


@pytest.mark.parametrize(
    ("bench", "flags", "status", "words"),
    [
        (Bench(), ["--channels=2"], 2, "fw_setenv mode 2r2t"),
        (Bench(channels=2), ["--channels=2", "--reference-channel=2"], 2, "two at most"),
        (Bench(channels=2), ["--channels=2", "--sample-rate=40M"], 2, "30.72M"),
        (Bench(channels=2, fault="no-second-cable"), ["--channels=2"], 1, "faint at RX 1"),
    ],
)
def test_doctor_names_what_is_lacking(cli, bench, flags, status, words):
    with Emulator(bench) as emulator:
        run = cli("doctor", "--radio=pluto", "--uri", emulator.uri, *flags)
        assert not emulator.radiating
    assert (run.status, words in run.err) == (status, True)
