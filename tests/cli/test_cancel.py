"""`cancel`, `compare` and `export`, as a user types them."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

import sdrsic
from tests.scenes import Scene, leak, rapp, score_db


@pytest.fixture
def mine(tmp_path):
    scene = Scene.seeded(0, 9000)
    capture = scene.capture(leak(scene.tx, scene.h, rapp(6)))
    np.savez(tmp_path / "mine.npz", tx=capture.tx, rx=capture.rx)
    return tmp_path / "mine.npz"


def test_a_warning_stored_in_a_file_cannot_steer_the_terminal(cli, mine):
    capture = sdrsic.load(mine)
    capture.meta["warnings"] = ["\x1b[2Jwiped"]
    capture.save(mine, overwrite=True)
    assert "warning: \\x1b[2Jwiped" in cli("cancel", mine, "--algorithm", "linear").err


def test_the_summary_gives_each_figure(cli):
    run = cli("cancel", "captures/run1.npz")
    assert run.status == 0
    for words in (
        "simulated",
        "cancellation",
        "above noise",
        "delay",
        "model",
        "overall",
        "limit",
    ):
        assert words in run.out


def test_json_and_the_saved_residual_agree(cli, mine, tmp_path):
    entry = json.loads(cli("cancel", mine, "--json", "-o", tmp_path / "out.npz").out)
    assert (entry["algorithm"], entry["samples"], entry["warnings"]) == ("auto", 9000, [])
    assert entry["above_noise_db"] is entry["sinr_db"] is None
    residual = np.load(tmp_path / "out.npz")["residual"]
    assert score_db(np.load(mine)["rx"], residual) == pytest.approx(
        entry["cancellation_db"], abs=0.01
    )
    again = json.loads(cli("cancel", mine, "--json", "--model", tmp_path / "out.npz").out)
    assert again["weights"] == entry["weights"]
    assert again["cancellation_db"] == pytest.approx(entry["cancellation_db"], abs=1)


def test_nothing_is_overwritten_unasked(cli, mine, tmp_path):
    before, taken = mine.read_bytes(), shutil.copy(mine, tmp_path / "taken.npz")
    assert "--force" in cli("cancel", mine, "-o", taken).err
    assert "is an input" in cli("cancel", mine, "-o", mine, "--force").err
    assert mine.read_bytes() == taken.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["--algorithm", "magic"], 2, "choose from"),
        (["--freeze-after", "2"], 2, "from 0 to 1"),
        (["--freeze-after", "0"], 2, "Freeze later"),
        (["--delay", "50000"], 2, "Correct the delay"),
        (["--taps", "99999"], 2, "from 1 to 256"),
        (["--report", "page.txt"], 2, ".html"),
        (["--model", "captures/run1.npz"], 2, "holds no model"),
        (["--algorithm", "anlms", "--textbook", "--step", "4"], 1, "diverged"),
    ],
)
def test_a_failure_is_one_message_and_leaves_no_file(
    cli, mine, tmp_path, arguments, status, message
):
    run = cli("cancel", mine, "--json", "-o", tmp_path / "out.npz", *arguments)
    assert (run.status, run.out) == (status, "")
    assert message in run.err
    assert [path.name for path in tmp_path.iterdir()] == ["mine.npz"]


def test_many_files_give_the_same_with_any_jobs_and_a_bad_one_stops_none(cli, mine, tmp_path):
    (tmp_path / "cut.npz").write_bytes(mine.read_bytes()[:5000])
    files = mine, tmp_path / "cut.npz", "captures/run1.npz"
    runs = [cli("cancel", *files, "--json", "--jobs", jobs) for jobs in (1, 2)]
    assert runs[0].out == runs[1].out
    assert [json.loads(line)["file"] for line in runs[1].out.splitlines()] == [str(mine), files[2]]
    assert [(run.status, "cut.npz" in run.err) for run in runs] == [(2, True)] * 2


def test_many_files_need_a_name_each(cli, mine, tmp_path):
    files = mine, "captures/run1.npz", "--algorithm", "alms"
    assert "{name}" in cli("cancel", *files, "-o", tmp_path / "out.npz").err
    assert cli("cancel", *files, "-o", tmp_path / "{name}-out.npz").status == 0
    assert sorted(path.name for path in tmp_path.glob("*-out.npz")) == [
        "mine-out.npz",
        "run1-out.npz",
    ]


def test_compare_ranks_ours_and_the_baseline(cli, mine):
    entries = [json.loads(line) for line in cli("compare", mine, "--json").out.splitlines()]
    names = [entry["algorithm"] for entry in entries]
    names.remove("polynomial")
    assert (set(names[:2]), names[2:]) == ({"auto", "ls"}, ["anlms", "alms", "linear"])
    assert all(entry["speed_sps"] > 0 for entry in entries)


def predict(model, tx):
    """The exported model, evaluated as docs/embedding.md tells a firmware engineer to."""
    x = np.roll(tx, model["delay_samples"]) / model["tx_rms"]
    values = [x.conj() if model["swapped"] else x, np.ones(len(x))]

    def read(tap):
        shifted = np.roll(values[tap["signal"]], tap["lag"])
        return shifted.conj() if tap["conjugate"] else shifted

    for signal in model["signals"][2:]:
        inputs = np.array([read(tap) for tap in signal["inputs"]])
        coefficients = np.reshape(signal.get("coefficients", []), (-1, 2)) @ [1, 1j]
        if signal["kind"] == "curve":
            r, tail = np.abs(inputs[0]) / signal["peak"], np.array(signal["tail"]) @ [1, 1j]
            far = np.maximum(r, 1)
            series = np.polynomial.chebyshev.chebval(2 * np.minimum(r, 1) - 1, coefficients)
            values.append(series + tail[0] * (far**2 - 1) + tail[1] * (1 / far - 1))
        else:
            values.append(coefficients @ inputs if len(coefficients) else inputs.prod(axis=0))
    gain, image, dc = (complex(*model[name]) for name in ("gain", "image", "dc"))
    v = gain * (np.array(model["weights"]) @ [1, 1j]) @ np.array([read(t) for t in model["taps"]])
    return model["rx_rms"] * (v + image * v.conj() + dc)


def test_exported_weights_cancel_without_sdrsic(cli, mine, tmp_path):
    cli("cancel", mine, "-o", tmp_path / "out.npz")
    for name in ("model.json", "model.h"):
        assert cli("export", tmp_path / "out.npz", "-o", tmp_path / name).status == 0
    model, capture = json.loads((tmp_path / "model.json").read_text()), sdrsic.load(mine)
    assert {signal["kind"] for signal in model["signals"]} >= {"filter", "product", "curve"}
    assert score_db(capture.rx, capture.rx - predict(model, capture.tx)) > 50

    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "model.h"\n'
        'int main(void) { printf("%d %.7g", SDRSIC_TAP_COUNT, sdrsic_weights[3].im); }\n'
    )
    subprocess.run(["cc", "-std=c99", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True)
    count, weight = subprocess.check_output([tmp_path / "main"]).split()
    assert (int(count), float(weight)) == (
        len(model["taps"]),
        pytest.approx(model["weights"][3][1]),
    )


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy"}), (["cancel", "captures/run1.npz"], {"numba", "scipy", "matplotlib"})],
)
def test_a_command_imports_only_what_it_needs(cli, arguments, unwanted):
    cli(*arguments)  # Compiles the kernel, if need be.
    command = [sys.executable, "-X", "importtime", "-m", "sdrsic", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert not unwanted & {line.rpartition("|")[2].strip() for line in log.splitlines()}
