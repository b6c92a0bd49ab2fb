import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.radio import checks
from sdrsic.radio.waveform import LEVEL_DBFS, make_waveform, oversampling_for
from tests.radio.waveforms import KINDS, noise

SAMPLES = 30_000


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


@pytest.mark.parametrize(
    ("level_dbfs", "floor_dbfs", "advice"),
    [(-3, -60, "Lower --rx-gain"), (-55, -70, "Raise --rx-gain"), (-25, -35, "Raise --tx-gain")],
)
def test_a_bad_level_names_the_gain_to_change(level_dbfs, floor_dbfs, advice):
    rx = np.clip(noise(9000, level_dbfs).view(np.float32), -1, 2047 / 2048).view(np.complex64)
    (warning,) = checks.level_warnings(noise(9000), rx, noise(9000, floor_dbfs))
    assert advice in warning


def test_a_good_level_gets_no_warning():
    assert checks.level_warnings(noise(9000), noise(9000, -20), noise(9000, -60)) == []


def test_pauses_do_not_make_a_signal_weak_nor_a_neighbour_make_it_strong():
    tx = KINDS["bursts"]
    rx = np.roll(tx, 5000) + noise(len(tx), -60)
    assert checks.heard_dbfs(tx, rx) == pytest.approx(checks.level_dbfs(tx[-3000:]), abs=1)
    crowded = noise(SAMPLES, -30)
    crowded[:10_000] *= 10
    assert checks.heard_dbfs(noise(SAMPLES), crowded) == pytest.approx(-30, abs=0.3)


def test_the_floor_leaves_out_a_neighbours_packets_and_says_so():
    silent = noise(checks.LISTEN_SAMPLES, -60)
    assert checks.floor_of(silent).warnings == []
    silent[1000 : 1000 + len(silent) // 4] *= 100
    floor = checks.floor_of(silent)
    assert checks.level_dbfs(floor.noise) == pytest.approx(-60, abs=0.1)
    assert "25 % of the time, 40 dB above" in floor.warnings[0]


def test_a_real_waveform_that_arrives_on_one_axis_is_no_dead_rail():
    tx = noise(9000).real.astype("c8")
    assert checks.dead_rail(tx, tx + noise(9000, -60, seed=2)) is None
    assert "Q is dead" in checks.dead_rail(tx, tx)
