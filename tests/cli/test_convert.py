import json
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sdrsic.recording import Capture, load, open_signal


@pytest.fixture
def capture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tx, rx, noise = np.random.default_rng(3).standard_normal((3, 600)).view(complex)
    capture = Capture(tx * 2000, rx * 1e-6, 2e7, noise * 1e-8, meta={"simulated": True})
    capture.save("a.npz")
    return capture


def test_a_chain_of_formats_loses_nothing(cli, capture):
    chain = ["a.npz", "b.sigmf-meta", "c.mat", "d.sigmf", "e.npz"]
    for source, target in pairwise(chain):
        run = cli("convert", source, "-o", target)
        assert (run.status, run.err) == (0, "")
        assert f"wrote {target}" in run.out
    back = load("e.npz")
    assert_array_equal([back.tx, back.rx, back.noise], [capture.tx, capture.rx, capture.noise])
    assert (back.sample_rate_hz, back.meta["simulated"]) == (2e7, True)


def test_to_raw_integers_and_back(cli, capture):
    assert "--normalise" in cli("convert", "a.npz", "b.ci16").err
    run = cli("convert", "a.npz", "b.ci16", "--normalise")
    assert run.out.split()[1::2] == ["b-tx.ci16", "b-rx.ci16", "b-noise.ci16"]
    files = ["--tx", "b-tx.ci16", "--rx", "b-rx.ci16", "--noise", "b-noise.ci16"]
    assert cli("convert", *files, "--sample-rate", "20M", "c.npz").status == 0
    back, gain = load("c.npz"), 0.9 / np.abs(capture.rx.view(float)).max()
    assert_allclose([back.rx, back.noise], [gain * capture.rx, gain * capture.noise], atol=3e-5)
    assert back.sample_rate_hz == 2e7


def test_a_lone_signal(cli, capture):
    capture.rx.tofile("b.dat")
    assert cli("convert", "b.dat", "c.sigmf-meta", "--dtype", "cf64", "--swap-iq", "rx").status == 0
    assert_array_equal(open_signal("c.sigmf-meta")[0][:], 1j * capture.rx.conj())


def test_nothing_is_overwritten_unasked(cli, capture, tmp_path):
    (tmp_path / "b-tx.sigmf-data").write_bytes(b"mine")
    run = cli("convert", "a.npz", "b.sigmf-meta")
    assert (run.status, len(list(tmp_path.iterdir()))) == (2, 2)
    assert "--force" in run.err
    assert cli("convert", "a.npz", "b.sigmf-meta", "--force").status == 0
    assert_array_equal(load("b.sigmf-meta").tx, capture.tx)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npz", "one input and one output"),
        ("a.npz b.npz -o c.npz", "one input and one output"),
        ("--tx a.npz b.npz", "both --tx FILE and --rx FILE"),
        ("a.npz b.xyz", "names no format"),
        ("nan.npz b.mat", "NaN at sample 1"),
    ],
)
def test_refusals(cli, capture, tmp_path, arguments, message):
    np.savez("nan.npz", tx=capture.tx, rx=[1j, np.nan])
    run = cli("convert", *arguments.split())
    assert (run.status, len(list(tmp_path.iterdir()))) == (2, 2)
    assert message in run.err


def test_every_form_of_a_measured_recording_cancels_alike(cli, data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = data / "epfl-10dbm/fdTestbedData20MHz10dBm.mat"
    forms = [[source]]
    for suffix in ("npz", "sigmf", "ci16", "wav", "csv"):
        cli("convert", source, f"a.{suffix}", "--normalise", "--sample-rate", "20M")
        pair = ["--tx", f"a-tx.{suffix}", "--rx", f"a-rx.{suffix}"]
        forms.append([f"a.{suffix}"] if suffix in ("npz", "sigmf") else pair)
    runs = [cli("cancel", *form, "--algorithm", "anlms", "--json") for form in forms]
    scores_db = [json.loads(run.out)["cancellation_db"] for run in runs]
    assert min(scores_db) > 43
    assert np.ptp(scores_db) < 0.1
