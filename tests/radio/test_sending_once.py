"""Streamed TX on both drivers: what is on the air, and that each block's TX says so."""

import itertools
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest

from sdrsic.errors import InputError
from sdrsic.radio import RadioSettings, open_radio
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.radio.waveform import LAG_SAMPLES, to_dac
from tests.radio.pluto.bench import Bench, Emulator, assert_released
from tests.radio.soapy.bench import GAINS_DB, bench  # noqa: F401
from tests.radio.waveforms import joint_above_noise_db, noise

RATE_HZ = 2e6
SIGNAL = to_dac(np.convolve(noise(200_000, -15), [0.5, 0.7, 0.5], "same"))
TIMED = ("uhd", "lime", "bladerf")


@pytest.fixture
def opened(bench, monkeypatch):  # noqa: F811
    """Opens the Pluto driver as "native", or else an emulated SoapySDR device."""
    # Their time is virtual, so it can wait for the test however busy the host is.
    monkeypatch.setattr("sdrsic.radio.streaming.QUEUE_S", 0.02)
    for driver in ("soapy", "pluto"):
        monkeypatch.setattr(f"sdrsic.radio.{driver}.duplex.Duplex.backlog_samples", lambda _: 0)

    @contextmanager
    def open_it(like, channels=1, **keys):
        settings = {"sample_rate_hz": RATE_HZ / channels, "channels": channels}
        if like == "native":
            with Emulator(Bench(channels=channels, attenuator_db=50, **keys)) as emulator:
                asked = RadioSettings(rx_gain_db=55, **settings)
                with open_radio("pluto", asked, uri=emulator.uri) as radio:
                    radio.emulator = emulator
                    yield radio
                assert_released(emulator)
            return
        tx_db, rx_db = GAINS_DB[like]
        asked = RadioSettings(tx_gain_db=tx_db - 10, rx_gain_db=rx_db, **settings)
        with bench.open(like, asked, **keys) as radio:
            yield radio
        bench.assert_silent(like)

    open_it.bench = bench
    return open_it


def joined(blocks):
    return [np.hstack([getattr(block, name) for block in blocks]) for name in ("tx", "rx")]


def assert_true_to_the_air(blocks, floor, reach=3):
    """One channel must serve the whole of them, so a misplaced sample of TX shows."""
    tx, rx = joined(blocks)
    first = np.flatnonzero(np.atleast_2d(tx)[0])[0]
    assert np.all(joint_above_noise_db(tx[..., first:], rx[..., first:], floor, reach) < 0.6)


def without_zeros(samples):
    return samples[samples != 0]


@pytest.mark.parametrize("like", [*TIMED, "pluto", "native"])
def test_samples_go_out_once_with_zeros_for_a_stall_and_no_rx_is_lost(opened, like, tmp_path):
    heard_stall, blocks = threading.Event(), []

    def source():
        yield SIGNAL[:30_000]
        heard_stall.wait(60)
        yield SIGNAL[30_000:60_000]

    keys = {} if like == "native" else {"air": tmp_path / "air.cf32"}
    with opened(like, **keys) as radio, closing(TxQueue(source(), queue_s=0.03)) as send:
        floor = radio.noise()
        for block in radio.blocks(send):
            blocks.append(block)
            if send.inserted_zeros:
                heard_stall.set()
    air = (
        np.hstack(radio.emulator.pushes)[0]
        if like == "native"
        else np.fromfile(*keys.values(), "c8")
    )
    tx, _ = joined(blocks)
    assert np.array_equal(without_zeros(tx), without_zeros(SIGNAL[:60_000]))
    assert len(tx) == 60_000 + send.inserted_zeros + 2 * LAG_SAMPLES
    assert np.array_equal(np.trim_zeros(air)[-len(np.trim_zeros(tx)) :], np.trim_zeros(tx))
    assert (send.inserted_zeros > 0, send.dropped_samples) == (True, 0)
    assert [(b.lost_samples, b.aligned) for b in blocks[1:]] == [(0, True)] * (len(blocks) - 1)
    assert_true_to_the_air(blocks, floor, 14 if like == "native" else 3)
    assert not opened.bench.values("unstamped_write", "stamp_jump", "tx_underflow")


@pytest.mark.parametrize("like", ["bladerf", "native"])
def test_two_channels_each_send_their_own_row(opened, like):
    rows = SIGNAL[:40_000].reshape(2, -1)
    with opened(like, channels=2) as radio:
        floor, blocks = radio.noise(), list(radio.blocks(TxQueue([rows], queue_s=0.2)))
    tx, _ = joined(blocks)
    assert np.array_equal(tx[:, tx.any(axis=0)], rows)
    assert_true_to_the_air(blocks, floor, 14 if like == "native" else 3)


def test_stamps_follow_a_clock_that_is_a_hair_off_the_rate_read_back(opened):
    with opened("lime", rate_error_ppm=9) as radio:
        list(radio.blocks(TxQueue([SIGNAL], queue_s=0.3)))
    assert not opened.bench.values("stamp_jump")


@pytest.mark.parametrize(
    ("like", "fault"),
    [
        ("uhd", "slow_write"),
        ("bladerf", "slow_write"),
        ("pluto", "underflow"),
        ("pluto", "overflow"),
    ],
)
def test_rx_is_dropped_where_tx_is_in_doubt_and_is_true_again_after(opened, like, fault):
    at = 400_000 if like in TIMED else 800_000  # Past the test frames.
    with opened(like, fault=fault, at=at) as radio:
        send = TxQueue([SIGNAL] * 3, queue_s=0.03)
        floor, blocks = radio.noise(), list(radio.blocks(send))
    assert opened.bench.values("fault") == [1]
    (gap,) = [n for n, block in enumerate(blocks) if block.lost_samples]
    assert blocks[gap].lost_samples <= 5 * 16_384
    assert blocks[gap].aligned == (like in TIMED)
    assert (send.dropped_samples > 0) == (like in TIMED)
    assert_true_to_the_air(blocks[gap - 2 : gap], floor)
    assert_true_to_the_air(blocks[gap : gap + 4], floor)


def test_a_plutos_underflow_is_found_in_rx(opened):
    with opened("native", fault="underflow", after=30, times=1) as radio:
        floor, blocks = radio.noise(), list(radio.blocks(TxQueue([SIGNAL] * 2, queue_s=0.06)))
    (gap,) = [n for n, block in enumerate(blocks) if n and not block.aligned]
    for side in (blocks[gap - 1 : gap], blocks[gap : gap + 1]):
        assert_true_to_the_air(side, floor, 14)


@pytest.mark.parametrize("like", ["uhd", "pluto"])
def test_tx_too_faint_to_be_found_costs_no_rx(opened, like):
    with opened(like) as radio:
        send = TxQueue([SIGNAL / 300, SIGNAL * 0, SIGNAL[:30_000]], queue_s=0.1)
        blocks = list(radio.blocks(send))
    assert joined(blocks)[1].size == 430_000 + send.inserted_zeros + 2 * LAG_SAMPLES


@pytest.mark.parametrize("like", ["uhd", "native"])
def test_a_source_that_fails_is_heard_out_and_then_raised(opened, like):
    def source():
        yield SIGNAL[:5000]
        raise BrokenPipeError

    blocks = []
    with opened(like) as radio, pytest.raises(BrokenPipeError):
        blocks.extend(radio.blocks(TxQueue(source())))
    assert np.array_equal(without_zeros(joined(blocks)[0]), without_zeros(SIGNAL[:5000]))


@pytest.mark.parametrize("like", ["lime", "native"])
def test_closing_the_radio_silences_a_stream_that_was_left_open(opened, like):
    with opened(like) as radio, closing(TxQueue(itertools.repeat(SIGNAL))) as send:
        blocks = radio.blocks(send)
        assert next(blocks).tx.any() or send.inserted_zeros
    assert not [thread for thread in threading.enumerate() if thread.name == "sdrsic-rx"]


def test_a_pluto_refuses_a_rate_that_usb_cannot_carry_before_it_sends():
    with Emulator() as emulator, open_radio("pluto", uri=emulator.uri) as radio:
        with pytest.raises(InputError, match=r"USB .* at 40 MS/s. Give --sample-rate 2.5M"):
            next(radio.blocks(TxQueue([SIGNAL])))
        assert emulator.block_count == 0


def test_only_live_takes_a_pipe(cli, tmp_path):
    run = cli("capture", "--radio=twin", "--send=-", "-o", tmp_path / "run.npz")
    assert (run.status, "only `sdrsic live`" in run.err) == (2, True)
