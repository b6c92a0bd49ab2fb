"""The Python scripts in examples/, judged by what they print."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(capsys, monkeypatch):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        names = runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return names, capsys.readouterr().out

    return run


def test_an_own_waveform_is_sent_and_cancelled_to_the_floor(run):
    names, printed = run("own_waveform.py")
    assert names["capture"].tx == pytest.approx(names["waveform"], abs=1e-6)
    assert float(re.search(r"above noise +(\S+) dB", printed)[1]) < 1


def test_every_live_block_is_cancelled(run):
    _, printed = run("live_residual.py")
    levels = re.findall(r"RX (\S+) dBFS, residual (\S+),", printed)
    assert min(float(rx) - float(residual) for rx, residual in levels) > 60


def test_an_own_basis_is_scored_and_ranked_beside_ours(run):
    names, printed = run("own_basis.py", ROOT / "captures" / "run1.npz")
    ranking = names["ranking"]
    assert ranking["mine"].cancellation_db == pytest.approx(names["mine"].cancellation_db)
    assert ranking["mine"].cancellation_db > ranking["anlms"].cancellation_db - 1
    assert re.search(r"^mine ", printed, re.MULTILINE)
