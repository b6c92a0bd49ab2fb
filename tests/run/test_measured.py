"""Other people's recordings, with one set of defaults. docs/results.md credits them."""

from dataclasses import replace

import numpy as np
import pytest

import sdrsic
from tests.scenes import band_limited, db, loudest_db, power, score_db
from tools.benchmark.recordings import LOOPED, load_measured


@pytest.fixture(scope="module")
def measured(data):
    return load_measured(data)


@pytest.mark.parametrize(
    ("name", "algorithm", "freeze_after", "least_db"),
    [
        ("epfl-10dbm", "alms", None, 37.7),
        ("epfl-10dbm", "anlms", None, 43.8),
        ("epfl-10dbm", "auto", None, 47.4),
        ("epfl-10dbm", "auto", 0.9, 45.3),
        ("epfl-10dbm", "ls", 0.9, 45.3),
        ("opendpd-apa", "auto", None, 38.5),
        ("weblab-ofdm", "auto", None, 39.0),
        ("usrp-multitone", "auto", None, 50.0),
    ],
)
def test_depth(measured, name, algorithm, freeze_after, least_db):
    capture = measured[name]
    result = sdrsic.cancel(capture, algorithm, freeze_after=freeze_after)
    assert score_db(capture.rx, result.residual) >= least_db
    assert result.cancellation_db == pytest.approx(score_db(capture.rx, result.residual), abs=0.01)
    assert not any("clipping" in warning for warning in result.warnings)


def test_the_periodic_recording_is_aligned_at_its_true_delay(measured):
    assert sdrsic.cancel(measured["usrp-multitone"], "alms").delay_samples == 2850


@pytest.mark.parametrize(("level_db", "least_sinr_db"), [(15, 12), (25, 19)])
@pytest.mark.parametrize(("seed", "first"), [(0, 0), (1, 0), (2, 0), (3, 11_000)])
def test_the_wanted_signal_survives(measured, level_db, least_sinr_db, seed, first):
    capture = measured["epfl-10dbm"]
    wanted = band_limited(np.random.default_rng(seed), len(capture.rx), occupancy=0.5)
    wanted *= np.sqrt(capture.noise.var() * 10 ** (level_db / 10))
    wanted[:first] = 0
    residual = sdrsic.cancel(replace(capture, rx=capture.rx + wanted)).residual
    assert score_db(wanted, residual - wanted) >= least_sinr_db


def test_tracking_does_not_flatter_the_score(measured):
    capture = measured["epfl-10dbm"]
    noise = capture.noise[: len(capture.tx)]
    residual = sdrsic.cancel(sdrsic.Capture(capture.tx, noise), delay_samples=11).residual
    assert score_db(noise, residual) < 0.2


@pytest.mark.parametrize(("level_db", "least_sinr_db"), [(-45, 1.5), (-25, 13)])
def test_a_far_end_survives_the_tracking_of_real_phase_noise(measured, level_db, least_sinr_db):
    capture = measured["usrp-multitone"]
    wanted = band_limited(np.random.default_rng(0), len(capture.rx), occupancy=0.5)
    wanted *= capture.rx.std() * 10 ** (level_db / 20)
    residual = sdrsic.cancel(replace(capture, rx=capture.rx + wanted)).residual
    assert score_db(wanted, residual - wanted) >= least_sinr_db


@pytest.mark.parametrize(
    ("name", "least_db"), [("pluto-loop", 25), ("usrp-chirp", 21.5), ("pluto-sweep", 0)]
)
def test_looped_waveforms_from_real_radios(data, name, least_db):
    capture, span = sdrsic.load(data / name / "pair.npz"), slice(-LOOPED[name][1], None)
    result = sdrsic.cancel(capture)
    assert db(power(capture.rx[span]) / power(result.residual[span])) >= least_db
    assert loudest_db(capture.rx, result.residual) < 1
    assert not any(event.shift_samples for event in result.events)


@pytest.mark.parametrize(("name", "least_db"), [("ad9361-2x2", 23), ("dualband", 29.5)])
def test_two_channels_need_no_option(data, name, least_db):
    result = sdrsic.cancel(sdrsic.load(data / name / "pair.npz"))
    assert min(channel.cancellation_db for channel in result.channels) >= least_db
    assert name != "dualband" or all(channel.delay_samples == 0 for channel in result.channels)
