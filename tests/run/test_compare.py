"""What a researcher calls: `score`, `compare`, and the methods of what they return."""

import copy
import io
import pickle
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import sdrsic
from tests.scenes import Scene, lag, leak, score_db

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


def test_the_command_draws_the_comparison(cli, case, tmp_path):
    case[0].save(tmp_path / "a.npz")
    assert cli("compare", tmp_path / "a.npz", "--plot", tmp_path / "a.npz").status == 2
    assert cli("compare", tmp_path / "a.npz", "--plot", tmp_path / "a.png").status == 0
    assert Image.open(tmp_path / "a.png").width > 1000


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
