import csv
import json

import numpy as np
import pytest

import sdrsic

QUICK = ["--samples", 30_000]


def test_the_twin_gives_the_papers_figure(cli, tmp_path):
    table, plot, kept = tmp_path / "sweep.csv", tmp_path / "sweep.svg", tmp_path / "kept"
    files = ["-o", table, "--plot", plot, "--keep", kept]
    run = cli("sweep", "--radio", "twin", "--tx-gain", "10:-20:30", *QUICK, *files, "--json")
    assert run.status == 0, run.err
    low, high = json.loads(run.out)["rows"]
    assert (low["tx_power_dbm"], high["tx_power_dbm"], low["simulated"]) == (-5, 25, True)
    rise_db = (high["rx_dbfs"] - high["rx_gain_db"]) - (low["rx_dbfs"] - low["rx_gain_db"])
    assert rise_db == pytest.approx(30, abs=0.5)
    # The image holds a linear canceller back at any power, and distortion ALMS at a high one.
    assert low["linear_dbfs"] > low["noise_dbfs"] + 15
    assert low["alms_dbfs"] == pytest.approx(low["noise_dbfs"], abs=1)
    assert high["alms_dbfs"] > high["anlms_dbfs"] + 10
    assert high["auto_dbfs"] == pytest.approx(high["noise_dbfs"], abs=1)

    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [float(row["auto_dbfs"]) for row in rows] == [low["auto_dbfs"], high["auto_dbfs"]]
    rx = sdrsic.load(kept / "tx+10dB.npz").rx
    assert 10 * np.log10(np.var(rx)) == pytest.approx(high["rx_dbfs"], abs=0.01)
    assert "(simulated)" in plot.read_text()
    assert "--force" in cli("sweep", "--radio", "twin", "--tx-gain", "0:1:1", "-o", table).err


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("", 2, "FIRST:LAST:STEP"),
        ("--tx-gain 0:5:5 -o a.npz", 2, "must end in .csv"),
        ("--tx-gain 0:5:5 --plot a.gif", 2, "must end in .png"),
        ("--tx-gain 0:5:5 --rx-gain 40", 1, "RX clipped"),
    ],
)
def test_a_sweep_that_cannot_start_leaves_nothing(
    cli, tmp_path, monkeypatch, arguments, status, words
):
    monkeypatch.chdir(tmp_path)
    run = cli("sweep", "--radio", "twin", *QUICK, *arguments.split())
    assert (run.status, words in run.err, list(tmp_path.iterdir())) == (status, True, [])
