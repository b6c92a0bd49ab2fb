import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.radio.continuity import SEGMENT_SAMPLES, blind_spots, judge
from sdrsic.radio.follower import Follower, burst_starts
from sdrsic.radio.send import looped
from sdrsic.radio.waveform import LEVEL_DBFS, make_waveform
from tests.radio.waveforms import KINDS, noise

SAMPLES = 16 * SEGMENT_SAMPLES
CHANNEL = np.array([0.05j, 0.6 - 0.2j, 0.55 - 0.25j, 0.1j, -0.03])  # Half a sample between taps.
NEAR = 2 * SEGMENT_SAMPLES


def frames(rate_hz=40e6, seed=0, samples=SAMPLES + 5000):
    return make_waveform(samples, np.random.default_rng(seed), rate_hz)


def echo(tx, snr_db=40, seed=1):
    bent = tx * (1 - 0.2 * abs(tx) ** 2) + 0.03 * tx.conj()
    heard = np.convolve(bent, CHANNEL)[1 : len(tx) + 1]
    return (heard + 0.02 + noise(len(tx), LEVEL_DBFS - snr_db, seed)).astype(np.complex64)


def judged(tx, rx):
    return judge(tx[:SAMPLES], rx[:SAMPLES])


@given(st.integers(1, 5000), st.sampled_from([20e6, 40e6, 80e6]), st.integers(0, 60))
def test_a_whole_burst_is_found_and_passes(delay, rate_hz, snr_db):
    tx = frames(rate_hz, seed=delay)
    rx = echo(np.pad(tx, (delay, 500)), snr_db)
    found = next(burst_starts(tx, rx, 10 ** ((LEVEL_DBFS - snr_db) / 10)))
    assert found - delay in (0, 1)
    assert judged(tx, rx[found:]).whole


@pytest.mark.parametrize("rx", [noise(SAMPLES, -40), np.zeros(SAMPLES, "F"), echo(frames(seed=5))])
def test_noise_silence_and_other_frames_are_not_our_waveform(rx):
    assert not judged(frames(), rx).heard
    assert Follower(frames()).find(0, rx) is None


@pytest.mark.parametrize("rate_hz", [20e6, 40e6, 80e6])
@pytest.mark.parametrize("lost", [1, 2, 3, 160, 4096])
@pytest.mark.parametrize("at", [SAMPLES // 2, 23_000])
def test_dropped_samples_are_located(rate_hz, lost, at):
    tx = frames(rate_hz)
    rx = np.delete(echo(tx), slice(at, at + lost))
    assert judged(tx, rx).slip_at == pytest.approx(at, abs=NEAR)


@pytest.mark.parametrize("at", [9000, 9940])
def test_a_stretch_without_tx_is_located(at):
    rx = echo(frames())
    rx[at : at + 600] = 0.02
    assert judged(frames(), rx).slip_at == pytest.approx(at, abs=NEAR)


@given(st.integers(0, 10_000), st.integers(-10, 20))
def test_a_strangers_packets_and_a_turning_phase_are_no_slip(seed, louder_db):
    tx, rng = frames(), np.random.default_rng(seed)
    rx = echo(tx) * np.exp(2j * np.pi * 1e-5 * np.arange(len(tx))).astype("c8")
    for start in rng.integers(SAMPLES - 4000, size=3):
        rx[start : start + 4000] += 10 ** (louder_db / 20) * make_waveform(4000, rng, 40e6)
    assert judged(tx, rx).whole


def test_a_slip_under_a_strangers_packet_shows_after_it():
    tx = frames()
    rx = np.delete(echo(tx), 15_000)
    rx[10_000:20_000] += 5 * frames(seed=9, samples=10_000)
    assert judged(tx, rx).slip_at is not None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("snr_db", [10, 50])
def test_every_kind_of_waveform_passes_whole_and_fails_with_a_gap(kind, snr_db):
    tx = looped(KINDS[kind], 0, 2 * SAMPLES + 1000)
    rx = echo(tx, snr_db)
    assert judge(tx, rx).whole
    assert not judge(tx[:-777], np.delete(rx, slice(30_000, 30_777))).whole


@pytest.mark.parametrize("kind", KINDS)
def test_a_follower_gives_every_block_of_any_waveform_one_channel(kind):
    loop, follower = KINDS[kind], Follower(KINDS[kind])
    sent, received = [], []
    for start in (12_345, 777, 50_001):
        rx = echo(looped(loop, start, SAMPLES), seed=start)
        assert follower.find(0, rx).whole
        sent.append(looped(loop, -follower.offset, SAMPLES))
        received.append(rx)
    tx, rx = np.concatenate(sent), np.concatenate(received)
    basis = np.array([np.ones_like(tx), *(np.roll(tx, lag) for lag in range(-24, 25))]).T[::7]
    left = rx[::7] - basis @ np.linalg.lstsq(basis, rx[::7], rcond=1e-4)[0]
    assert np.var(left) < 0.003 * np.var(rx)  # The image and the distortion.


@pytest.mark.parametrize(
    ("kind", "words"),
    [("qpsk", ""), ("tone", "narrow"), ("slow sweep", "narrow"), ("bursts", "pause")],
)
def test_what_cannot_be_checked_is_said(kind, words):
    said = "".join(blind_spots(KINDS[kind]))
    assert words in said
    assert bool(said) == bool(words)
