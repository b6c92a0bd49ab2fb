import json

import numpy as np
import pytest

from sdrsic.errors import InputError
from sdrsic.model import TwinSettings
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio


def capture(samples=10_000, twin=None, **settings):
    return TwinRadio(RadioSettings(**settings), twin).capture(samples)


def test_a_capture_is_seeded_and_says_that_it_is_simulated():
    made = capture(seed=1, frequency_hz=915e6)
    assert (len(made.tx), len(made.rx), made.wanted) == (10_000, 10_000, None)
    assert (made.meta["simulated"], made.meta["warnings"]) == (True, [])
    assert made.meta["settings"]["frequency_hz"] == 915e6
    assert TwinSettings(**json.loads(json.dumps(made.meta["twin"]))) == TwinSettings()
    np.testing.assert_array_equal(capture(seed=1).rx, made.rx)
    assert not np.allclose(capture(seed=2).rx, made.rx, atol=0.1)


@pytest.mark.parametrize("rate_hz", [20e6, 40e6, 80e6])
def test_the_waveform_stays_20_mhz_wide(rate_hz):
    made = capture(sample_rate_hz=rate_hz)
    power = abs(np.fft.fft(made.tx)) ** 2
    offset_hz = abs(np.fft.fftfreq(10_000, 1 / made.sample_rate_hz))
    assert made.sample_rate_hz == rate_hz
    assert power[offset_hz < 8.5e6].sum() / power.sum() > 0.98
    assert power[offset_hz < 4.2e6].sum() / power.sum() == pytest.approx(0.5, abs=0.05)


def test_gains_act_in_decibels_and_too_much_is_warned_of():
    def level_db(**gains):
        return 10 * np.log10(np.var(capture(**gains).rx))

    assert level_db(rx_gain_db=5) - level_db(rx_gain_db=0) == pytest.approx(5, abs=0.01)
    assert level_db(rx_gain_db=0, tx_gain_db=-7) - level_db(rx_gain_db=0) == pytest.approx(
        -7, abs=0.05
    )
    assert "clipping" in capture(rx_gain_db=25).meta["warnings"][0]


def test_blocks_are_the_same_stream_and_end_on_closing():
    radio = TwinRadio(RadioSettings())
    blocks = radio.blocks()
    rx = np.concatenate([next(blocks).rx, next(blocks).rx])
    np.testing.assert_allclose(rx[:70_000], capture(70_000).rx, atol=1e-7)
    radio.close()
    assert list(blocks) == []


@pytest.mark.parametrize("ppm", [-200, 200])
def test_with_two_clocks_rx_slides_against_tx_from_block_to_block(ppm):
    twin = TwinSettings(waveform="white", clock_offset_ppm=ppm, delay_samples=50)
    blocks = TwinRadio(RadioSettings(), twin.replace(channel_profile_db=[0])).blocks()
    for index in range(3):
        block = next(blocks)
        assert len(block.tx) == len(block.rx) == 65_536
        lag = abs(np.correlate(block.rx[:1100], block.tx[:1000])).argmax()
        assert lag == pytest.approx(50 - ppm * 1e-6 * 65_536 * index, abs=0.7)


@pytest.mark.parametrize("ppm", [0, -1000])
def test_the_far_ends_truth_follows_the_stream(ppm):
    radio = TwinRadio(RadioSettings(), TwinSettings(wanted_power_dbm=-80, clock_offset_ppm=ppm))
    first, second = (radio.capture(50_000).meta["far_end"] for _ in range(2))
    moved = (first["first_sample"] - second["first_sample"]) % first["period_samples"]
    assert moved == pytest.approx(50_000 % first["period_samples"])


@pytest.mark.parametrize("samples", [0, 10**18])
def test_an_impossible_length_is_refused(samples):
    with pytest.raises(InputError, match="samples"):
        capture(samples)
