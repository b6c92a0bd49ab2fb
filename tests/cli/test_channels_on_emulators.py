"""Two channels from the command line to the floor, with each emulator's own impairments."""

import csv
import json

import pytest

from tests.radio.pluto.bench import Emulator, RealBench, assert_released
from tests.radio.soapy.bench import bench  # noqa: F401


@pytest.fixture(params=["pluto", "soapy"])
def radio(request, bench):  # noqa: F811
    if request.param == "soapy":
        yield ["--radio=soapy", "--args", bench.args("uhd", phase_noise_deg=0.37), "--channels=2"]
        bench.assert_silent("uhd")
        return
    with Emulator(RealBench(channels=2)) as emulator:
        yield ["--radio=pluto", "--uri", emulator.uri, "--channels=2"]
        assert_released(emulator)


def test_a_capture_cancels_to_the_floor_on_both_channels(cli, radio, tmp_path):
    path = tmp_path / "two.npz"
    made = json.loads(cli("capture", *radio, "--samples=65536", "-o", path, "--json").out)
    assert (made["samples"], len(made["channels"]), made["warnings"]) == (65536, 2, [])
    channels = json.loads(cli("cancel", path, "--json").out)["channels"]
    assert [abs(each["above_noise_db"]) < 1.5 for each in channels] == [True, True]
    assert min(each["cancellation_db"] for each in channels) > 30


def test_a_sweep_has_a_row_for_each_rx_at_each_gain(cli, bench, tmp_path):  # noqa: F811
    flags = [*bench.flags("uhd"), "--sample-rate=2M", "--channels=2", "--tx-gain=20:26:6"]
    run = cli("sweep", *flags, "--samples=8192", "-o", tmp_path / "sweep.csv")
    assert run.status == 0, run.err
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [(row["channel"], float(row["tx_gain_db"])) for row in rows] == [
        (channel, gain_db) for gain_db in (20, 26) for channel in "01"
    ]
    assert all(abs(float(row["auto_dbfs"]) - float(row["noise_dbfs"])) < 1.5 for row in rows)
    bench.assert_silent("uhd")
