"""Recordings with several TX and RX channels, from the library and from the command."""

import json
from dataclasses import replace

import numpy as np
import pytest

import sdrsic
from sdrsic.assess.coupling import coupling_db
from sdrsic.link import assess_link
from sdrsic.model import TwinSettings
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from tests.scenes import band_limited, lag, score_db, white

SAMPLES = 12_000
GAINS_DB = np.array([[0, -12], [-26, -6]])
DELAYS = [[5, 60], [40, 9]]


@pytest.fixture(scope="module")
def case():
    """A capture whose second RX is the noisier, its true leaks, and our result."""
    rng = np.random.default_rng(0)
    tx = np.array([band_limited(rng, SAMPLES), 0.1 * band_limited(rng, SAMPLES)])
    gains = 10 ** (GAINS_DB / 20) * np.exp(2j * np.pi * rng.random((2, 2)))
    leaks = np.array([g @ [*map(lag, tx, d)] for g, d in zip(gains, DELAYS, strict=True)])
    noise, silent = (3e-4 * white(rng, 2 * SAMPLES).reshape(2, -1) for _ in range(2))
    capture = sdrsic.Capture(tx, leaks + noise, noise=silent)
    return capture, leaks, sdrsic.cancel(capture)


def test_each_rx_has_its_own_score_and_the_top_repeats_the_worst(case):
    capture, leaks, result = case
    assert result.residual.shape == capture.rx.shape
    for each, rx, residual in zip(result.channels, capture.rx, result.residual, strict=True):
        assert each.cancellation_db == pytest.approx(score_db(rx, residual), abs=0.01)
        assert each.limit.cause == "noise floor"
        np.testing.assert_array_equal(each.residual, residual)
    entry = result.to_json()
    worst = entry.pop("channels")[1]
    assert entry | {"coupling_db": None} == worst | {"coupling_db": None}
    assert result.coupling_db == pytest.approx(GAINS_DB, abs=0.1)
    assert score_db(leaks[1], result.channels[1].interference(capture) - leaks[1]) > 50


def test_a_tx_that_is_silent_or_unheard_has_no_coupling(case):
    capture = case[0]
    unheard = band_limited(np.random.default_rng(1), SAMPLES)
    tx = np.array([*capture.tx, unheard, 0 * unheard])
    ((*heard, third, fourth),) = coupling_db(tx, lag(capture.rx[0], 3000), 3000)
    assert heard == pytest.approx(GAINS_DB[0], abs=0.1)
    assert third is fourth is None


def test_one_row_each_way_is_the_plain_case(case):
    capture = case[0]
    rows = sdrsic.cancel(sdrsic.Capture(capture.tx[:1], capture.rx[:1]), "alms")
    plain = sdrsic.cancel(sdrsic.Capture(capture.tx[0], capture.rx[0]), "alms")
    np.testing.assert_array_equal(rows.residual, [plain.residual])
    assert rows.to_json() == plain.to_json()
    assert "channels" not in plain.to_json()


def test_an_echo_of_the_weaker_tx_is_found_in_a_residual_made_elsewhere(case):
    capture, leaks, _ = case
    residual = capture.rx - leaks + [[0.1], [0]] * lag(capture.tx[1], 700)
    ranking = sdrsic.compare(capture, {"mine": residual[:, -1200:]}, algorithms="linear")
    assert [each.limit.cause for each in ranking["mine"].channels] == ["echo", "noise floor"]
    assert len(ranking.plot().axes) == 4
    assert "rx1 dB" in str(ranking)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c, _: sdrsic.cancel(replace(c, rx=c.rx * [[1], [0]])), "RX 1: RX is silent"),
        (lambda c, _: sdrsic.cancel(replace(c, rx=c.rx.T)), r"\(channels, samples\)"),
        (lambda c, _: sdrsic.score(c, c.rx[0]), "1 channel, and RX 2"),
        (lambda c, r: sdrsic.cancel(c.channel(0), model=r.canceller), "is for 2 RX"),
    ],
)
def test_a_wrong_call_says_what_to_do(case, call, message):
    with pytest.raises(sdrsic.InputError, match=message):
        call(case[0], case[2])


def test_the_command_writes_and_tells_every_channel(cli, case, tmp_path, monkeypatch):
    capture, _, result = case
    monkeypatch.chdir(tmp_path)
    capture.save("a.npz")
    lines = cli("cancel", "a.npz", "-o", "out.npz", "--report", "a.html").out.splitlines()
    words = [" ".join(line.split()) for line in lines]
    assert f"RX 0 cancellation {result.channels[0].cancellation_db:.1f} dB" in words
    assert words[-4:-1] == ["coupling, dB TX 0 TX 1", "into RX 0 0.0 -12.0", "into RX 1 -26.0 -6.0"]
    np.testing.assert_allclose(np.load("out.npz")["residual"], result.residual, atol=1e-6)
    page = (tmp_path / "a.html").read_text("utf-8")
    assert all(text in page for text in ("<h1>RX 0: ", "<h1>RX 1: ", "<td>-26.0</td>"))
    again = json.loads(cli("cancel", "a.npz", "--model", "out.npz", "--json").out)
    assert [each["above_noise_db"] < 1 for each in again["channels"]] == [True, True]


def test_the_far_end_is_decoded_on_each_rx(cli, tmp_path):
    twin = TwinSettings(sample_rate_hz=20e6, wanted_power_dbm=-75)
    capture = TwinRadio(RadioSettings(channels=2), twin).capture(16_000)
    capture.save(tmp_path / "a.npz")
    run = cli("cancel", tmp_path / "a.npz", "--decode", "--json", "-o", tmp_path / "out.npz")
    residual = np.load(tmp_path / "out.npz")["residual"]
    for k, each in enumerate(json.loads(run.out)["channels"]):
        alone = assess_link(capture.channel(k), residual[k]).after
        assert each["link"]["after"]["received"] == alone.received > 0
        assert each["link"]["after"]["evm_db"] == pytest.approx(alone.evm_db, abs=0.01)
