"""No command writes over a file that it reads, whatever the name."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.recording import save

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tx = np.random.default_rng(0).standard_normal(12_000).view(complex) / 8
    capture = sdrsic.Capture(tx, (0.3 - 0.2j) * np.roll(tx, 3), 20e6)
    for name in ("a.npz", "pair.sigmf-meta", "a-out.sigmf-meta", "raw.cf32"):
        save(capture, name)
    shutil.copy(FIXTURES / "model-v1.npz", "model.npz")
    shutil.copy(FIXTURES / "twin-v1.toml", "twin.toml")
    os.link("a.npz", "hard.npz")
    for link, target in [
        ("soft.npz", "a.npz"), ("page.html", "a.npz"), ("model.json", "model.npz"),
        ("twin.npz", "twin.toml"), ("twin.csv", "twin.toml"),
    ]:  # fmt: skip
        Path(link).symlink_to(target)
    return tmp_path


@pytest.mark.parametrize(
    "command",
    [
        "live --replay a.npz -o a.npz",
        "live --replay hard.npz -o ./soft.npz",
        "live --replay pair.sigmf-meta --residual pair.sigmf-data",
        "live --replay a.npz --load-model model.npz --save-model model.npz",
        "live --radio twin --samples 1000 --send raw-tx.cf32 -o raw.cf32",
        "capture --radio twin --send a.npz -o soft.npz",
        "sweep --radio twin --tx-gain 0:1:1 --twin twin.toml -o twin.csv",
        "cancel a.npz -o hard.npz",
        "cancel a.npz --report page.html",
        "cancel a.npz --model model.npz -o model.npz",
        "cancel pair.sigmf-meta -o pair.sigmf-data",
        "cancel a.npz a-out.sigmf-data -o {name}-out.sigmf-meta --jobs 2",
        "convert soft.npz -o a.npz",
        "convert pair.sigmf-data -o pair.sigmf-meta",
        "convert --tx raw-tx.cf32 --rx raw-rx.cf32 -o raw.cf32",
        "decode pair.sigmf-meta --pcap pair.sigmf-data",
        "fit-twin pair.sigmf-meta -o pair.sigmf-data",
        "export model.npz -o model.json",
        "capture --radio twin --twin twin.toml -o twin.npz",
    ],
)
def test_an_input_is_never_an_output(cli, folder, command):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    run = cli(*command.split(), "--force")
    assert (run.status, "is an input" in run.err) == (2, True), run.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_rule_ends_with_the_command(cli, folder):
    assert cli("info", "a.npz").status == 0
    capture = sdrsic.load("a.npz")
    save(sdrsic.Capture(capture.tx[:100], capture.rx[:100]), "a.npz", overwrite=True)
    assert len(sdrsic.load("a.npz").rx) == 100
