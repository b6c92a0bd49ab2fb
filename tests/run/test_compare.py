"""What a researcher calls: `score`, `compare`, and the methods of what they return."""

import copy
import csv
import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import sdrsic
from sdrsic.report.tables import write_table
from tests.scenes import Scene, db, lag, leak, power, score_db
from tools.benchmark.recordings import load_measured

MARKED = "_<b>$\\frac{$\x1b[2J 測"


@pytest.fixture(scope="module")
def case():
    """A capture, its true leak, and our result."""
    scene = Scene.seeded(0, 9000)
    leaked = leak(scene.tx, scene.h)
    capture = replace(scene.capture(leaked), meta={"warnings": [MARKED], "bench": "number 7"})
    return capture, leaked, sdrsic.cancel(capture)


def test_our_own_residual_scores_as_it_did(case):
    capture, _, result = case
    again = sdrsic.score(capture, result.residual).to_json()
    for key in ("cancellation_db", "above_noise_db", "overall_db", "limit", "delay_samples"):
        assert again[key] == result.to_json()[key]


@pytest.mark.parametrize(
    ("left", "cause"),
    [(0, "noise floor"), (0.1, "DC offset"), (lambda x: 0.1 * lag(x, 3), "echo")],
)
def test_a_residual_made_elsewhere_gets_its_own_score_and_verdict(case, left, cause):
    capture, leaked, _ = case
    residual = capture.rx - leaked + (left(capture.tx) if callable(left) else left)
    scored = sdrsic.score(capture, list(residual))
    assert scored.cancellation_db == pytest.approx(score_db(capture.rx, residual), abs=1e-6)
    assert scored.limit.cause == cause


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: sdrsic.score(c, c.rx[1:]), "8,999 samples, and RX 9,000"),
        (lambda c: sdrsic.score(c, c.rx * np.nan), "sample 0 is NaN"),
        (lambda c: sdrsic.score(c.rx, c.rx), "needs a capture"),
        (lambda c: sdrsic.compare(c, c.rx), "give each residual a name"),
        (lambda c: sdrsic.compare(c, {"auto": c.rx}), "another name"),
        (lambda c: sdrsic.score(c, c.rx[:500]), "scored samples 8,100 to 8,967"),
        (lambda c: sdrsic.compare(c, weights={"mine": 3}), "no residual of yours"),
        (lambda c: sdrsic.compare(c, {"a": c.rx}, weights={"a": -3}), "are counts"),
        (lambda c: sdrsic.compare(c, {"a": c.rx}, frozen_after={"a": 90}), "from 0 to 1"),
        (lambda c: sdrsic.compare(c, split=0.3), "from 0.5"),
        (lambda c: sdrsic.cancel(replace(c, noise=None), noise_dbm=-90), "no noise recording"),
        (lambda c: sdrsic.cancel(c, noise_dbm=-90, full_scale_dbm=0), "one calibration"),
        (lambda c: sdrsic.compare(c, algorithms=["best"]), "no algorithm 'best'"),
    ],
)
def test_a_wrong_call_says_what_to_do(case, call, message):
    with pytest.raises(sdrsic.InputError, match=message):
        call(case[0])


@pytest.mark.filterwarnings("error")
def test_residuals_made_elsewhere_are_ranked_and_drawn_among_ours(case):
    capture, leaked, _ = case
    others = {MARKED: capture.rx - leaked, "nothing": capture.rx}
    ranking = sdrsic.compare(capture, others, algorithms=["linear", "alms"])
    assert list(ranking) == [MARKED, "alms", "linear", "nothing"]
    assert ranking["nothing"].uncancelled_samples == 9000
    assert set(ranking.speeds_sps) == {"alms", "linear"}
    assert "<b>" not in ranking._repr_html_()
    figure = ranking.plot()
    assert Image.open(io.BytesIO(figure._repr_png_())).width > 1000
    bars_db = [bar.get_width() for bar in reversed(figure.axes[1].patches)]
    assert bars_db == pytest.approx([each.cancellation_db for each in ranking.values()], abs=0.01)


@pytest.mark.parametrize("span", [slice(8100, 8968), slice(8100, None), slice(7000, None)])
def test_a_residual_may_cover_only_what_is_scored(case, span):
    capture, leaked, _ = case
    residual = capture.rx - leaked + 0.1 * lag(capture.tx, 3)
    scored = sdrsic.compare(capture, {"mine": residual[span]}, algorithms=["linear"])["mine"]
    assert scored.cancellation_db == pytest.approx(score_db(capture.rx, residual), abs=1e-6)
    assert scored.limit.cause == "echo"
    np.testing.assert_array_equal(scored.residual[span], residual[span])


def test_the_command_ranks_the_user_s_own_and_writes_a_table(cli, case, tmp_path, monkeypatch):
    capture, leaked, _ = case
    monkeypatch.chdir(tmp_path)
    capture.save("a.npz")
    np.save("mine.npy", (capture.rx - leaked)[7200:])
    assert cli("compare", "a.npz", "--plot", "a.npz").status == 2
    assert "NAME=FILE" in cli("compare", "a.npz", "--residual", "mine.npy").err
    (tmp_path / "rx.csv").write_text("I,Q\n1,2\n")
    assert "--force" in cli("compare", "a.npz", "--table", "rx.csv").err

    words = "--residual mine=mine.npy --weights mine=9 --multiplications mine=40 --frozen mine=0.8"
    words += " --split 0.8 --order 3 --taps 5 --noise-dbm -90 --table t.csv --plot a.png"
    printed = cli("compare", "a.npz", *words.split()).out
    assert "least squares" in printed
    assert "overall" not in printed
    assert Image.open("a.png").width > 1000
    lines = (tmp_path / "t.csv").read_text().splitlines()
    rows = {row["canceller"]: row for row in csv.DictReader(lines)}
    assert {row["frozen"] for row in rows.values()} == {"at 80 %"}
    assert {name for name in rows if rows[name]["training"] == "batch"} == {"ls", "polynomial"}
    assert (rows["mine"]["weights"], rows["mine"]["multiplications"]) == ("9", "40")
    assert rows["polynomial"]["weights"] == str((2 + 4) * 5)
    assert int(rows["linear"]["multiplications"]) == 4 * int(rows["linear"]["weights"])
    left = power((capture.rx - leaked)[7200:-32])
    assert float(rows["mine"]["cancellation_db"]) == pytest.approx(
        db(capture.rx[7200:-32].var() / left), abs=0.001
    )
    assert float(rows["mine"]["residual_dbm"]) == pytest.approx(
        db(left / capture.noise.var()) - 90, abs=0.001
    )


@pytest.mark.parametrize(
    ("ending", "line"),
    [
        (".csv", "'=a_b|<c>&\\%,1.25,"),
        (".md", r"| =a_b\|\<c\>\&\\% | 1.2 | - |"),
        (".tex", r"=a\_b\textbar{}\textless{}c\textgreater{}\&\textbackslash{}\% & 1.2 & - \\"),
    ],
)
def test_a_name_stays_text_in_a_table(tmp_path, ending, line):
    path = (tmp_path / "table").with_suffix(ending)
    write_table(path, [{"canceller": "=a_b|<c>&\\%", "depth_db": 1.25, "weights": None}])
    assert line in path.read_text().splitlines()


def test_the_figure_shows_the_batch_fit_in_the_colour_that_it_has_alone(case):
    ranking = sdrsic.compare(case[0], algorithms=["ls", "auto"], full_scale_dbm=-30)
    spectra, depths = ranking.plot().axes
    colours = {line.get_label(): line.get_color() for line in spectra.lines}
    notes = sorted(text.get_text().rpartition(", ")[2] for text in depths.texts)
    assert notes == ["adapting", "frozen at 50 %"]
    for name, label in (("ls", "least squares"), ("auto", "auto")):
        (line,) = (n for n in ranking[name].plot().axes[0].lines if "Residual" in n.get_label())
        assert line.get_color() == colours[label]
        assert db(np.mean(10 ** (line.get_ydata() / 10))) == pytest.approx(-55 - 30, abs=1)


def test_a_recording_too_short_for_the_baseline_is_still_compared():
    ranking = sdrsic.compare(Scene.seeded(1, 800).capture(), algorithms=["alms", "polynomial"])
    assert list(ranking) == ["alms"]
    assert "polynomial is left out: too few samples" in str(ranking)


def test_the_baseline_gives_the_published_figure(data):
    ranking = sdrsic.compare(load_measured(data)["epfl-10dbm"], algorithms="polynomial", split=0.9)
    assert ranking["polynomial"].weights == 260
    assert ranking["polynomial"].cancellation_db == pytest.approx(44.8, abs=0.1)


def test_a_batch_fit_that_has_seen_the_scored_span_says_so(case):
    ranking = sdrsic.compare(case[0], algorithms=["ls", "linear"], freeze_after=0.95)
    assert sum("may flatter" in text for text in ranking.warnings) == 1
    assert not any("may flatter" in text for text in ranking["linear"].warnings)


def test_a_result_prints_as_the_command_does(cli, case, tmp_path):
    capture, _, result = case
    capture.save(tmp_path / "a.npz")
    printed = cli("cancel", tmp_path / "a.npz").out.partition(": ")[2]
    assert str(result).startswith(printed)
    assert str(result).endswith("warning: _<b>$\\frac{$\\x1b[2J 測")
    assert "&lt;b&gt;" in result._repr_html_()


def test_the_estimate_is_the_leak(case):
    capture, leaked, result = case
    assert score_db(leaked, result.interference(capture) - leaked) > 60
    with pytest.raises(sdrsic.InputError, match="pass the capture"):
        result.interference(replace(capture, rx=capture.rx[1:]))


def test_a_copy_writes_the_report(case, tmp_path):
    capture, _, result = case
    assert str(pickle.loads(pickle.dumps(copy.deepcopy(result)))) == str(result)
    scored = sdrsic.score(capture, result.residual, name=MARKED)
    copied = pickle.loads(pickle.dumps(copy.deepcopy(scored)))
    assert copied.to_json() == scored.to_json()
    copied.write_report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "number 7" in page
    assert "<b>" not in page
    with pytest.raises(sdrsic.InputError, match=r"end in \.html"):
        copied.write_report(tmp_path / "a.npz")
