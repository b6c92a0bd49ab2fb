"""Several references and several RX channels, through the same canceller."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from tests.scenes import NOISE_DB, band_limited, channel, cubic, db, lag, leak, power, white

SAMPLES = 48_000
FIXTURE = Path(__file__).parent.parent / "fixtures" / "model-v3.npz"


def heard(rng, sent, delays, amplifier=cubic):
    """A row of RX for each row of `delays`, which has one for each TX."""
    paths = (
        sum(lag(leak(x, channel(rng), amplifier), d) for x, d in zip(sent, row, strict=True))
        for row in delays
    )
    return np.array([path + white(rng, len(path)) * 10 ** (NOISE_DB / 20) for path in paths])


@cache
def two_by_two(samples=SAMPLES):
    rng = np.random.default_rng(0)
    tx = np.array([band_limited(rng, samples) for _ in range(2)])
    return tx, heard(rng, tx, ((12, 300), (37, 15)))


def streamed(canceller, tx, rx, block=4000):
    starts = range(0, rx.shape[-1], block)
    blocks = [
        canceller.process(tx[..., at : at + block], rx[..., at : at + block]) for at in starts
    ]
    return np.concatenate([*blocks, canceller.flush()], axis=-1)


def excess_db(residual):
    return max(db(power(row[-8000:])) - NOISE_DB for row in np.atleast_2d(residual))


@pytest.mark.parametrize(
    ("settings", "most_db"),
    [({}, 1), ({"algorithm": "anlms"}, 6), ({"algorithm": "ls", "basis": "polynomial"}, 1.5)],
)
def test_two_by_two_is_fitted_jointly(settings, most_db):
    tx, rx = two_by_two()
    canceller = sdrsic.Canceller(**settings)
    residual = streamed(canceller, tx, rx)
    assert residual.shape == rx.shape
    assert excess_db(residual) < most_db
    assert len(canceller.diagnostics()["channels"]) == 2


def test_one_row_is_the_same_as_none():
    tx, rx = (each[0, :12_000] for each in two_by_two())
    plain, rows = (sdrsic.Canceller("alms").process(*pair) for pair in ((tx, rx), ([tx], [rx])))
    assert np.array_equal(rows, [plain])


def test_crosstalk_before_the_amplifiers():
    rng, (tx, _) = np.random.default_rng(1), two_by_two()
    rx = heard(rng, tx + 0.1j * tx[::-1], [(12, 40)])[0]
    assert excess_db(sdrsic.Canceller().fit(tx, rx).process(tx, rx)) < 1.5


def test_a_second_band_modulates_the_first():
    rng, ((a, b), _) = np.random.default_rng(2), two_by_two()
    rx = heard(rng, [a * (1 - (0.04 - 0.01j) * np.abs(b) ** 2)], [(12,)], lambda u: u)[0]
    assert excess_db(streamed(sdrsic.Canceller(), np.array([a, b]), rx)) < 1.5


def test_a_coupler_removes_the_transmitters_own_noise():
    rng, ((x, _), _) = np.random.default_rng(3), two_by_two()
    sent = cubic(x) + 0.02 * white(rng, SAMPLES)
    rx = heard(rng, [sent], [(12,)], lambda u: u)[0]
    assert excess_db(streamed(sdrsic.Canceller(), np.array([x, 0.3j * lag(sent, 9)]), rx)) < 1


@pytest.mark.parametrize("second", ["starts late", "is steered", "is not heard"])
def test_references_need_not_all_show_in_the_lead_in(second):
    rng, ((a, b), _) = np.random.default_rng(4), two_by_two(2 * SAMPLES)
    n = np.arange(len(a))
    b = {"starts late": b * (n > 30_000), "is steered": a * 1j ** (n // 20_000)}.get(second, b)
    rx = heard(rng, [a, b * (second != "is not heard")], [(12, 40)])[0]
    assert excess_db(streamed(sdrsic.Canceller(), np.array([a, b]), rx)) < 1.5


def test_eight_references():
    rng = np.random.default_rng(5)
    tx = np.array([band_limited(rng, 12_000) for _ in range(8)])
    rx = heard(rng, tx, [range(10, 90, 10)], lambda u: u)[0]
    assert excess_db(sdrsic.Canceller("ls", basis="alms").fit(tx, rx).process(tx, rx)) < 1


def test_it_goes_on_exactly_from_a_file_or_a_pickle(tmp_path):
    tx, rx = two_by_two()
    first = sdrsic.Canceller("anlms").fit(tx[:, 100:6000], rx[:, 100:6000])
    first.process(tx[:, :3001], rx[:, :3001])
    first.save(tmp_path / "state.npz")
    assert json.loads(str(np.load(tmp_path / "state.npz")["model"]))["format_version"] == 3
    others = sdrsic.Canceller.load(tmp_path / "state.npz"), pickle.loads(pickle.dumps(first))
    expected = first.process(tx[:, 3001:9000], rx[:, 3001:9000])
    for other in others:
        assert np.array_equal(other.process(tx[:, 3001:9000], rx[:, 3001:9000]), expected)


def test_format_version_3_opens_and_cancels():
    """The fixture is the model of "ls" on the basis "anlms", fitted to 4,000 samples of these."""
    assert excess_db(streamed(sdrsic.Canceller.load(FIXTURE), *two_by_two())) < 6


@pytest.mark.parametrize(
    ("tx_shape", "rx_shape", "message"),
    [
        ((3, 100), (2, 100), "TX has 3 channels, but"),
        ((2, 100), (100,), "RX has 1 channel, but"),
        ((100, 2), (2, 100), "Transpose"),
    ],
)
def test_another_number_of_rows_is_refused(tx_shape, rx_shape, message):
    canceller = sdrsic.Canceller()
    canceller.process(np.ones((2, 100)), np.ones((2, 100)))
    with pytest.raises(sdrsic.InputError, match=message):
        canceller.process(np.ones(tx_shape), np.ones(rx_shape))
