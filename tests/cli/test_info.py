import json
from pathlib import Path

import numpy as np
import pytest

from sdrsic.recording import stream_writer

FIXTURE = Path(__file__).parent.parent / "fixtures" / "capture-v1.npz"


def test_a_capture(cli):
    run = cli("info", FIXTURE)
    assert (run.status, run.err) == (0, "")
    for text in ("20 MS/s", "simulated", "2.412 GHz", "100 lost at sample 3", "0.4 us", "dBFS"):
        assert text in run.out


def test_levels_in_json(cli, tmp_path):
    tone = 0.01 + 0.1 * np.exp(2j * np.pi * np.arange(1000) / 10)
    np.savez(tmp_path / "a.npz", tx=np.zeros(5, complex), rx=np.append(tone, np.nan), fs=1e6)
    summary = json.loads(cli("info", tmp_path / "a.npz", "--json").out)
    tx, rx = summary["signals"]
    assert (summary["sample_rate_hz"], tx["role"], tx["power_db"]) == (1e6, "tx", None)
    assert (rx["samples"], rx["non_finite_samples"]) == (1001, 1)
    expected_db = 10 * np.log10([0.0101, 0.11**2, 0.0001])
    assert [rx["power_db"], rx["peak_db"], rx["dc_db"]] == pytest.approx(expected_db, abs=1e-3)
    assert "NaN" in summary["warnings"][0]


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_residual(cli, tmp_path, name):
    with stream_writer(tmp_path / name, names=["residual"]) as writer:
        writer.write(residual=np.ones(10, complex))
        writer.attach(model_weights=np.ones(4, complex))
    summary = json.loads(cli("info", tmp_path / name, "--json").out)
    assert [signal["name"] for signal in summary["signals"]] == ["residual"]
    assert (list(summary["others"]), summary["warnings"]) == (["model"], [])


def test_text_from_the_file_stays_text(cli, tmp_path):
    meta = json.dumps({"note": "[bold]\x1b[2J\ud800"})
    np.savez(tmp_path / "a.npz", **{"[red]x": np.ones(3, complex)}, meta=meta)
    out = cli("info", tmp_path / "a.npz").out
    assert "[red]x" in out
    assert r"[bold]\x1b[2J\ud800" in out


def test_unreadable_files_give_status_2(cli, tmp_path):
    (tmp_path / "a.dat").write_bytes(bytes(range(16)))
    for arguments, message in (([], "name a file"), ([tmp_path / "a.dat"], "--dtype")):
        run = cli("info", *arguments)
        assert (run.status, run.out) == (2, "")
        assert message in run.err
    assert "raw ci8" in cli("info", tmp_path / "a.dat", "--dtype", "ci8").out


def test_recordings_from_other_tools(cli, data):
    lengths = {"fsdr-blocks": 2048, "iqforge": 32768, "logo": 288000, "sigmf-rs": 16}
    paths = sorted(data.glob("sigmf/*/*.sigmf-meta"))
    lines = cli("info", *paths, "--json").out.splitlines()
    assert len(lines) == len(paths) >= 6
    for path, summary in zip(paths, map(json.loads, lines), strict=True):
        if path.parent.name in lengths:
            assert summary["signals"][0]["samples"] == lengths[path.parent.name]
        elif path.parent.name.startswith("meta-only"):
            assert summary["signals"] == []
            assert ".sigmf-data" in summary["warnings"][0]
