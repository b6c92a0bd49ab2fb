"""Two linked twins: the example, and the benchmark's headline."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from sdrsic import wlan
from sdrsic.errors import InputError
from sdrsic.model import TwinLink, TwinSettings, link_budget
from tools.benchmark import goodput

EXAMPLE = Path(__file__).parents[2] / "examples" / "two_stations.py"


def test_each_station_hears_the_other_at_the_set_power_lag_and_offset():
    far = {"wanted_power_dbm": -60, "wanted_lag_samples": 40, "wanted_offset_hz": 9e3}
    settings, rng = TwinSettings(rf_separation_db=200, **far), np.random.default_rng(0)
    frames = [wlan.traffic(20_000, rng, oversampling=2, octets=200) for _ in range(2)]
    tx = np.array(frames) * 10 ** (settings.input_power_db / 20)
    rx = TwinLink(settings, rng).process(tx)
    for sent, heard, sign in ((tx[1], rx[0], 1), (tx[0], rx[1], -1)):
        assert np.var(heard) == pytest.approx(link_budget(settings).power(-60), rel=0.1)
        before, after = (wlan.decode(each, 40e6)[2] for each in (sent, heard))
        assert after.psdu == before.psdu
        assert after.start_sample - before.start_sample == pytest.approx(40, abs=2)
        assert after.carrier_offset_hz == pytest.approx(sign * 9e3, abs=500)


@pytest.mark.parametrize("changes", [{"wanted_power_dbm": None}, {"channels": 2}])
def test_a_link_that_cannot_be_is_refused(changes):
    with pytest.raises(InputError, match=next(iter(changes))):
        TwinLink(TwinSettings(wanted_power_dbm=-70).replace(**changes), np.random.default_rng(0))


def test_the_example_swaps_two_files_of_different_lengths(tmp_path, capsys, monkeypatch):
    rng, paths = np.random.default_rng(1), [tmp_path / "a", tmp_path / "b"]
    for path, octets in zip(paths, (25_300, 7), strict=True):
        path.write_bytes(rng.bytes(octets))
    monkeypatch.setattr(sys, "argv", [str(EXAMPLE), *map(str, paths)])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(EXAMPLE), run_name="__main__")
    printed = capsys.readouterr().out
    assert not stop.value.code
    assert "A to B: 25,300 of 25,300 octets, intact" in printed
    assert "B to A: 7 of 7 octets, intact" in printed


def test_auto_nearly_doubles_half_duplexs_goodput_at_25_dbm():
    found = goodput.measure(25, ["auto"], seeds=[0])
    assert found["half duplex"] == pytest.approx(48)  # 1,464 octets in each 244 microseconds.
    assert min(found["auto", False], found["auto", True]) >= 1.9 * 48
