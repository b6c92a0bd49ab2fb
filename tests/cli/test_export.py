"""`sdrsic export` to C, as a user types it."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from tests.scenes import Scene, leak

SAVED = Path(__file__).parent.parent / "fixtures" / "model-v1.npz"


def test_fixed_point_says_its_cost_and_writes_vectors_that_pass(cli, tmp_path):
    run = cli("export", SAVED, "-o", tmp_path / "model.c", "--bits", 16, "--track")
    assert (run.status, run.err) == (0, "")
    assert "real ones a sample" in run.out
    assert "lost to rounding" in run.out
    script = "cc -Wall -Werror -DSDRSIC_MAIN model.c -lm && ./a.out --check model.vectors.hex"
    subprocess.run(script, shell=True, cwd=tmp_path, check=True)

    (tmp_path / "model.c").unlink()
    assert "exists" in cli("export", SAVED, "-o", tmp_path / "model.c", "--bits", 8).err
    assert not (tmp_path / "model.c").exists()
    assert "over 1 dB" in cli("export", SAVED, "-o", tmp_path / "coarse.c", "--bits", 8).err


def test_a_carrier_offset_calls_for_the_trackers(cli, tmp_path):
    scene = Scene.seeded(1, samples=8000)
    capture = scene.capture(leak(scene.tx, scene.h) * np.exp(1e-3j * np.arange(8000)))
    sdrsic.cancel(capture, max_weights=8).canceller.save(tmp_path / "model.npz")
    assert "add --track" in cli("export", tmp_path / "model.npz", "-o", tmp_path / "model.c").err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.v", ".c, .h or .json"),
        ("model.h --bits 16", "in .c"),
        ("model.c --bits 32", "from 8 to 18"),
        ("model.c --full-scale 1", "add --bits"),
        ("model.c --bits 16 --full-scale 0", "above the RMS"),
    ],
)
def test_wrong_usage_names_the_fix_and_writes_nothing(cli, tmp_path, arguments, message):
    name, *options = arguments.split()
    run = cli("export", SAVED, "-o", tmp_path / name, *options)
    assert run.status == 2
    assert message in run.err
    assert not list(tmp_path.iterdir())
