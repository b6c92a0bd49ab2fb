"""The user's waveform through both real client libraries, on radios with phase noise."""

import itertools
import json
from contextlib import contextmanager

import numpy as np
import pytest

import sdrsic
from sdrsic.radio import RadioSettings, open_radio
from sdrsic.radio.send import looped
from sdrsic.radio.waveform import LAG_SAMPLES, to_dac
from sdrsic.units import to_db
from tests.radio.pluto.bench import assert_released
from tests.radio.soapy.bench import GAINS_DB, bench  # noqa: F401
from tests.radio.waveforms import KINDS
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.server import Emulator

# ruff: noqa: F811

RATE_HZ = 2e6
SAMPLES = 50_000
PHASE_NOISE = 2 * np.radians(0.37) ** 2  # Of two synthesizers, against the signal's power.


@pytest.fixture
def rig(bench):
    """Gives a radio's flags and `open_radio` keywords; afterwards its TX must be silent."""

    @contextmanager
    def run(name, **keys):
        if name == "iio":
            with Emulator(Bench(**keys)) as emulator:
                yield "pluto", {"uri": emulator.uri}
                assert_released(emulator) if emulator.writes else None
        else:
            yield "soapy", {"args": bench.args(name, phase_noise_deg=0.37, **keys)}
            bench.assert_silent(name) if bench.events() else None

    return run


def flags(radio, where):
    return ["--radio", radio, *(f"--{key}={value}" for key, value in where.items())]


def left_db(pairs, noise, lag=LAG_SAMPLES):
    """What one plain fit to all the pairs leaves, over the noise and the phase noise."""

    def columns(tx):
        terms = [(tx, 16), (tx.conj(), 4), (tx * abs(tx) ** 2, 4), (np.ones_like(tx), 0)]
        return [
            np.roll(x, lag + k)[400::11] for x, reach in terms for k in range(-reach, reach + 1)
        ]

    basis = np.hstack([columns(tx) for tx, _ in pairs]).T.astype(complex)
    rx = np.concatenate([rx[400::11] for _, rx in pairs])
    gram = basis.conj().T @ basis
    left = rx - basis @ np.linalg.solve(gram + 1e-7 * np.eye(len(gram)), basis.conj().T @ rx)
    return to_db(np.var(left) / (np.var(noise) + PHASE_NOISE * np.var(rx)))


@pytest.mark.parametrize("name", ["iio", "uhd"])
def test_a_file_is_sent_and_cancelled_to_within_2_db_of_what_the_radio_allows(
    rig, cli, tmp_path, name
):
    mine, saved = tmp_path / "mine.cf32", tmp_path / "run.npz"
    (KINDS["qpsk"] * 10).tofile(mine)
    with rig(name) as radio:
        run = cli("capture", *flags(*radio), "--send", mine, "--samples=100000", "-o", saved)
    assert (run.status, run.err.count("warning"), "was scaled" in run.err) == (0, 1, True)
    capture = sdrsic.load(saved)
    scaled = KINDS["qpsk"] * 10 * capture.meta["sent"]["scale"]
    np.testing.assert_allclose(capture.tx, np.resize(scaled, 100_000), atol=1 / 2048)
    allowed = np.var(capture.noise) + PHASE_NOISE * np.var(capture.rx)
    result = json.loads(cli("cancel", saved, "--json").out)
    assert result["cancellation_db"] > to_db(np.var(capture.rx) / allowed) - 2


def test_both_emulators_have_two_synthesizers_noise_unless_told_otherwise(bench):
    default = bench.args("uhd").replace(",phase_noise_deg=0", "")
    with Emulator() as emulator:
        for radio, gains, where in (
            ("pluto", {"tx_gain_db": -5}, {"uri": emulator.uri}),
            ("soapy", {"tx_gain_db": 59, "rx_gain_db": 25}, {"args": default}),
        ):
            with open_radio(radio, RadioSettings(**gains), **where) as device:
                made = device.capture(SAMPLES)
            assert made.meta["warnings"] == []
            assert PHASE_NOISE * np.var(made.rx) > 3 * np.var(made.noise)
            lag = made.meta.get("loop_delay_samples", LAG_SAMPLES)
            assert abs(left_db([(made.tx, made.rx)], made.noise, lag)) < 1


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *itertools.product(["iio"], ["qpsk", "two tones", "slow sweep", "bursts"]),
        *itertools.product(["uhd"], ["tone", "fast sweep", "keyed carrier", "bursts"]),
        *itertools.product(["pluto"], ["tone", "slow sweep", "keyed carrier"]),  # No clock.
    ],
)
def test_any_waveform_is_captured_and_streamed_in_line(rig, name, kind):
    tx_db, rx_db = GAINS_DB.get(name, (None, None)) if name == "pluto" else (None, None)
    settings = RadioSettings(
        send=KINDS[kind], send_rate_hz=RATE_HZ, tx_gain_db=tx_db, rx_gain_db=rx_db
    )
    with rig(name) as (radio, where), open_radio(radio, settings, **where) as device:
        capture = device.capture(SAMPLES)
        blocks = list(itertools.islice(device.blocks(), 2 if name == "iio" else 4))
    np.testing.assert_array_equal(capture.tx, looped(to_dac(KINDS[kind]), 0, SAMPLES))
    lag = capture.meta.get("loop_delay_samples")
    lag = LAG_SAMPLES if lag is None or not 0 <= lag <= 1024 else lag
    assert left_db([(capture.tx, capture.rx)], capture.noise, lag) < 1
    assert left_db([(block.tx, block.rx) for block in blocks], capture.noise) < 1
    unchecked = name != "uhd" and kind not in ("qpsk", "two tones", "fast sweep")
    assert ["may miss" in warning for warning in capture.meta["warnings"]] == [True] * unchecked


@pytest.mark.parametrize("kind", ["tone", "slow sweep", "bursts"])
def test_an_unreported_gap_in_any_waveform_is_not_saved(bench, kind):
    settings = RadioSettings(send=KINDS[kind], tx_gain_db=40, rx_gain_db=36)
    with bench.open("pluto", settings, fault="overflow", at=40_000) as radio:
        capture = radio.capture(SAMPLES)
    assert "2 attempts" in capture.meta["warnings"][-1]
    assert left_db([(capture.tx, capture.rx)], capture.noise) < 1


@pytest.mark.parametrize(
    ("name", "keys"), [("iio", {"fault": "no-cable"}), ("uhd", {"loss_db": 200})]
)
def test_a_tone_that_never_arrives_is_not_imagined(rig, cli, tmp_path, name, keys):
    KINDS["tone"].tofile(mine := tmp_path / "mine.cf32")
    with rig(name, **keys) as radio:
        run = cli("doctor", *flags(*radio), "--send", mine, "--sample-rate=2M")
    assert (run.status, "Check the cable" in run.err) == (1, True)


@pytest.mark.parametrize(
    ("name", "keys", "samples", "rate_hz", "words"),
    [
        ("iio", {}, np.resize(KINDS["tone"], (1 << 22) + 2), 20e6, "at most 4,194,304"),
        ("iio", {}, np.full(100, 0.5j), 20e6, "constant"),
        ("iio", {}, KINDS["tone"], 100e6, "61.44 MS/s"),
        ("uhd", {}, KINDS["tone"] * 1e-4, 20e6, "to zeros"),
        ("uhd", {"master_clock_rate": 32e6}, KINDS["tone"], 15e6, "the radio's is 16"),
    ],
    ids=["long", "constant", "fast", "faint", "rate"],
)
def test_what_a_radio_cannot_send_is_one_error_and_nothing_goes_out(
    rig, bench, cli, tmp_path, name, keys, samples, rate_hz, words
):
    np.savez(mine := tmp_path / "mine.npz", tx=samples, sample_rate=rate_hz)
    with rig(name, **keys) as radio:
        run = cli("capture", *flags(*radio), "--send", mine, "-o", tmp_path / "run.npz")
    assert (run.status, run.err.count("\n"), words in run.err) == (2, 1, True)
    assert not bench.values("burst", "timed_burst")
