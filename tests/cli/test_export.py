"""`sdrsic export` to C, as a user types it."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from tests.scenes import Scene, band_limited, lag, leak, score_db
from tools.benchmark.firmware import residual_of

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


def test_each_rx_channel_gets_a_canceller_of_all_references(cli, tmp_path):
    scene = Scene.seeded(2, samples=8000)
    tx = np.array([scene.tx, 5 * band_limited(scene.rng, 8000)])
    leaks = [lag(leak(row / row.std(), scene.h), 20 + 15 * k) for k, row in enumerate(tx)]
    rx = np.array([[1, 0.3j], [0.2 - 0.2j, -1j]]) @ leaks + scene.noise(16000).reshape(2, -1)
    canceller = sdrsic.Canceller("ls", basis="anlms", taps=7, imd_taps=7).fit(tx, rx)
    canceller.save(tmp_path / "model.npz")
    run = cli("export", tmp_path / "model.npz", "-o", tmp_path / "model.c", "--bits", 16)
    assert "RX 1 of 2; its names begin with sdrsic_rx1_" in run.out
    script = "cc -Wall -Werror -DSDRSIC_MAIN -c model-rx1.c && cc model-rx0.c model-rx1.o -lm"
    subprocess.run(script, shell=True, cwd=tmp_path, check=True)
    in_c, in_python = residual_of(tmp_path / "a.out", tx, rx[1]), canceller.process(tx, rx)[1]
    assert score_db(rx[1], in_c) == pytest.approx(score_db(rx[1], in_python), abs=0.3)
    assert score_db(rx[1], in_c) > 45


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
