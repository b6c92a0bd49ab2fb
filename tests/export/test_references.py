"""Exported C for several references, against the equation written out here."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from sdrsic.core.basis import Gate, Reference, Tap, power_of, taps_of, times
from sdrsic.core.model import Model
from sdrsic.export.firmware import in_fixed_point, in_float
from sdrsic.export.stimulus import stimulus
from sdrsic.export.tables import as_header, as_json
from tests.scenes import band_limited, db, lag, power
from tools.benchmark.firmware import compiled, residual_of

RNG = np.random.default_rng(4)
TX = np.array([rms * band_limited(RNG, 5000) for rms in (2, 0.01, 2)])
TX[0, 2000:3000] = 0
A, B, UNHEARD = Reference("x1", 0), Reference("x2", 1, -40, 200.0), Reference("x3", 2)
TAPS = (
    *taps_of(A, [0, 1]), Tap(B, 2), Tap(B, 0, True), Tap(times(A, power_of(B))), Tap(Gate("on", A)),
)  # fmt: skip
WEIGHTS = np.array([0.6j, 0.2 - 0.1j, 0.5 + 0.3j, 0.02j, -0.01 + 0.02j, 0.1 - 0.05j])
MODEL = Model(
    taps=TAPS, weights=WEIGHTS, whitening=np.eye(6), references=(A, B, UNHEARD),
    delay_samples=100, tx_rms=2.0, rx_rms=0.1,
)  # fmt: skip


def received(tx, delay):
    a, b, later = lag(tx[0], delay) / 2, *(lag(tx[1], delay - n) * 100 for n in (40, 38))
    return 0.1 * WEIGHTS @ [a, lag(a, 1), later, b.conj(), a * abs(b) ** 2, a != 0]


@pytest.mark.parametrize(("bits", "delay", "error_db"), [(None, 100, -105), (16, 7, -68)])
def test_each_reference_has_its_own_delay_and_scale(tmp_path, bits, delay, error_db):
    model = replace(MODEL, delay_samples=delay)
    built = in_fixed_point(model, bits) if bits else in_float(model)
    program = compiled(built.source, tmp_path, "-fsanitize=undefined", "-fno-sanitize-recover")
    rx = received(np.tile(TX, 3), delay)[:9000]
    residual = residual_of(program, TX, rx)  # One file that interleaves them, sent in a loop.
    assert db(power(residual) / power(rx)) < error_db

    for k, row in enumerate(TX):
        row.astype(np.complex64).tofile(tmp_path / f"tx{k}")
    subprocess.run([program, "tx0", "tx1", "tx2", "rx.cf32", "each"], cwd=tmp_path, check=True)
    assert np.array_equal(np.fromfile(tmp_path / "each", np.complex64), residual)
    run = subprocess.run([program, "tx0", "tx1", "rx.cf32", "x"], cwd=tmp_path, capture_output=True)
    assert (run.returncode, b"TX is 3 files" in run.stderr) == (2, True)


def test_vectors_hold_every_reference(tmp_path):
    built = in_fixed_point(replace(MODEL, limit=1.5, rails=(-1, 1, -1.2, 1.2)), 14, track=True)
    (tmp_path / "vectors").write_text(built.vectors)
    printed = subprocess.check_output(
        [compiled(built.source, tmp_path), "--check", tmp_path / "vectors"]
    )
    assert printed.startswith(b"0 of 4")
    assert len(built.vectors.splitlines()[-1].split()) == 2 * (3 + 2)


def test_the_stimulus_of_a_steered_beam_is_one_too():
    tx = np.array([TX[2], 0.005 * lag(1j * TX[2], 41) + 0.01 * TX[1], TX[0]])
    model = replace(MODEL, taps=(*taps_of(A, range(4)), *taps_of(B, range(-1, 3))))
    rows = model.regressors(tuple(tx), 200, 4800)
    whitening = np.linalg.inv(np.linalg.cholesky(rows.conj() @ rows.T / 4600 + 1e-6 * np.eye(8)))
    x = stimulus(replace(model, whitening=whitening), 1 << 13)
    assert np.std(x, axis=1) == pytest.approx([2, 0.01, 2], rel=0.01)
    assert np.mean(x[1] * lag(x[0], 41).conj()) / (2 * 0.01) == pytest.approx(1j, abs=0.03)


def test_the_bare_numbers_name_their_references(tmp_path):
    described = json.loads(as_json(MODEL))
    assert (described["format_version"], described["references"][1]["lag_samples"]) == (2, -40)
    (tmp_path / "model.h").write_text(as_header(MODEL))
    (tmp_path / "main.c").write_text(
        '#include "model.h"\nint main(void) {'
        "return -sdrsic_reference_lags[sdrsic_signals[sdrsic_taps[2].signal].row]; }"
    )
    assert subprocess.run("cc main.c && ./a.out", shell=True, cwd=tmp_path).returncode == 40
