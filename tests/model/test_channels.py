"""The twin with several channels, judged by plain least squares."""

import numpy as np
import pytest

from sdrsic.errors import InputError
from sdrsic.model import TwinSettings, load_twin, save_twin
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from tests.model.test_twin import BENCH, CLOCKS, db, lagged, make, misfit, run


def widely_linear(*signals):
    return [column for x in signals for part in (x, x.conj()) for column in lagged(part, 6)]


def test_each_pair_has_its_own_path_and_crosstalk_comes_before_the_amplifier():
    settings = TwinSettings(channels=2, waveform="white", tx_power_dbm=0, crosstalk_db=-200)
    twin, tx, rx = run(settings, 8000)
    for own, other, heard in ((*tx, rx[0]), (*tx[::-1], rx[1])):
        left = [misfit(widely_linear(*known), heard) for known in ([own], [other], tx)]
        assert db(left[0] / left[1]) == pytest.approx(-6, abs=0.5)
        assert db(left[2] / twin.noise_power) == pytest.approx(0, abs=0.3)
        assert db(np.var(heard)) == pytest.approx(-13, abs=0.3)

    # Only in one PA can two tones, each from its own TX, make a third at 2 f0 - f1.
    tones = 0.2 * np.exp(2j * np.pi * np.outer([0.1, 0.13], np.arange(4100)))
    loud = settings.replace(tx_power_dbm=25, cross_coupling_db=-200)
    twins = (make(loud.replace(crosstalk_db=level_db)) for level_db in (-20, -30))
    levels = [abs(np.fft.fft(twin.process(tones)[0, 100:])) for twin in twins]
    assert 2 * db(levels[0][280] / levels[1][280]) == pytest.approx(10, abs=1)


def test_only_the_reference_receiver_explains_the_transmitters_noise():
    twin = TwinSettings(waveform="white", tx_power_dbm=5, rf_cancellation_db=10)
    made = TwinRadio(RadioSettings(reference_channel=1), twin).capture(8000)
    assert (made.tx.shape, made.rx.shape, made.noise.ndim) == ((2, 8000), (8000,), 1)
    alone, both = (
        db(misfit(widely_linear(*known), made.rx) / np.var(made.noise))
        for known in (made.tx[:1], made.tx)
    )
    # The leak is at -35 dBm and the floor at -99.9, of which -102 is the ADC's: now heard twice.
    assert (alone, both) == pytest.approx((15, 2.1), abs=0.5)


def test_any_chunking_gives_the_same_on_every_channel():
    settings = TwinSettings(channels=2, coupler=True, tx_noise_dbc=-40, **BENCH, **CLOCKS)
    _, tx, whole = run(settings, 20_000)
    twin = make(settings)
    pieces = [twin.receive(piece) for piece in np.split(tx, [0, 1, 777], axis=1)]
    np.testing.assert_allclose(np.hstack([piece.rx for piece in pieces]), whole, atol=1e-7)
    wanted = np.var(pieces[-1].wanted, axis=1)
    assert wanted == pytest.approx([wanted[0], wanted[0], 0], rel=0.05)
    with pytest.raises(InputError, match="2 rows"):
        twin.process(tx[0])


def test_a_twin_file_keeps_its_channels(tmp_path):
    save_twin(TwinSettings(channels=3, coupler=True), tmp_path / "twin.toml")
    made = TwinRadio(RadioSettings(), load_twin(tmp_path / "twin.toml")).capture(3000)
    assert (len(made.tx), len(made.rx), len(made.noise)) == (4, 3, 3)
    assert abs(np.corrcoef(made.tx[:3, 1000:]) - np.eye(3)).max() < 0.2


def test_one_channel_gives_what_the_release_gave_for_its_seed():
    rx = TwinRadio(RadioSettings(seed=3), TwinSettings(**BENCH, **CLOCKS)).capture(1000).rx
    released = [-0.03466 - 0.01030j, -0.07854 + 0.06868j, -0.06787 + 0.09636j]
    np.testing.assert_allclose(rx[-3:], released, atol=3e-4)  # A host may tip a step of the ADC.
