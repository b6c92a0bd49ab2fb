"""`live` as one end of a link: TX from a pipe, and whose frames are whose."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sdrsic
from sdrsic import wlan
from sdrsic.model import TwinSettings
from sdrsic.radio import open_radio
from tests.cli.test_live import RUN1, live
from tests.wlan.air import add_noise


@pytest.fixture(scope="module")
def modem():
    return 0.22 * wlan.traffic(150_000, np.random.default_rng(5), oversampling=2, rate_mbps=54)


def through_fifo(cli, path, data, *arguments):
    os.mkfifo(path)
    with ThreadPoolExecutor() as pool:
        pool.submit(path.write_bytes, data)
        return cli("live", "--radio", "twin", "--send", path, *arguments)


def test_a_pipe_is_sent_once_and_ends_the_run(cli, modem, tmp_path):
    path, given = tmp_path / "run.npz", modem.copy()
    given[[1000, 2000]] = np.nan, 1.5
    run = through_fifo(cli, tmp_path / "tx", given.tobytes(), "--record", path, "--json")
    summary, sent = json.loads(run.out), sdrsic.load(path).tx
    given[[1000, 2000]] = 0, 1
    np.testing.assert_array_equal(sent, given)
    assert (run.status, summary["stopped"], summary["above_noise_db"] < 1) == (0, "finished", True)
    counts = [summary["sent"][f"{kind}_samples"] for kind in ("sent", "invalid", "clipped")]
    assert (counts, len(summary["warnings"])) == ([len(modem), 1, 1], 2)
    assert 0 < summary["sent"]["delay_s"] <= summary["sent"]["max_delay_s"]


def test_a_pipe_that_breaks_off_keeps_what_came_before(cli, modem, tmp_path):
    path = tmp_path / "out.cf32"
    run = through_fifo(cli, tmp_path / "tx", modem[:9000].tobytes()[:-3], "--residual", path)
    assert (run.status, "broke off" in run.err, path.stat().st_size) == (2, True, 8 * 8999)


def test_an_empty_pipe_is_pointed_out(cli, tmp_path):
    run = through_fifo(cli, tmp_path / "tx", b"", "--algorithm", "alms")
    assert (run.status, "has given no samples" in run.err) == (0, True)


def test_zeros_stand_in_for_a_late_source_and_the_reference_stays_true(modem, monkeypatch):
    def source():
        yield modem[:70_000]
        zeros_heard.wait(60)
        yield modem[70_000:]

    monkeypatch.setattr("sdrsic.radio.twin._SOURCE_WAIT_S", 0.05)
    zeros_heard, blocks = threading.Event(), []
    with open_radio("twin", twin=TwinSettings(delay_samples=700)) as radio:
        for block in sdrsic.cancel_live(radio, send=source()):
            blocks.append(block)
            if block.sent["sent_samples"] == 70_000 and not block.tx.any():
                zeros_heard.set()
        floor = np.var(radio.noise())
    tx, residual = (np.hstack([getattr(b, name) for b in blocks]) for name in ("tx", "residual"))
    zeros = blocks[-1].sent["inserted_zeros"]
    np.testing.assert_array_equal(tx[tx != 0], modem[modem != 0])
    assert (zeros > 65_536, len(tx)) == (True, len(modem) + zeros + 700)
    assert np.mean(abs(residual[-80_000:]) ** 2) < 1.3 * floor


def test_a_replay_cannot_send(cli):
    run = cli("live", "--replay", RUN1, "--send", "-")
    assert (run.status, "leave the radio's options out" in run.err) == (2, True)


def test_live_and_cancel_count_a_namesakes_frames_alike(cli, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "two.npz"
    tx = wlan.traffic(100_000, rng)
    far = np.r_[np.zeros(2000), wlan.traffic(98_000, rng, rate_mbps=12, octets=200)]
    rx = 100j * np.roll(tx, 12) + add_noise(rng, far, 20)  # From our address, in more frames.
    np.savez(path, tx=tx, rx=rx, sample_rate=20e6)
    offline = json.loads(cli("cancel", path, "--decode", "--json").out)["link"]["after"]
    running = live(cli, "--replay", path, "--decode")["link"]
    for link in (offline, running):
        assert (link["received"], link["damaged"], link["own"]) == (98_000 // 3120, 0, 0)


def test_a_far_end_in_step_is_heard_live():
    far = {"wanted_power_dbm": -70, "wanted_rate_mbps": 54, "wanted_octets": 1500}
    twin = TwinSettings(wanted_lag_samples=18, wanted_offset_hz=5e3, sample_rate_hz=20e6, **far)
    with open_radio("twin", twin=twin) as radio:
        blocks = list(sdrsic.cancel_live(radio, sdrsic.Canceller(), samples=40 * 4880))
    frames = wlan.decode(np.hstack([block.residual for block in blocks]))
    assert [(f.fcs_ok, f.sender) for f in frames] == [(True, wlan.mac.FAR_END_ADDRESS)] * 39


def test_a_noise_record_that_holds_a_station_is_pointed_out(cli, modem, tmp_path):
    capture = sdrsic.load(RUN1)
    np.savez(path := tmp_path / "busy.npz", tx=capture.tx, rx=capture.rx, noise=modem[:20_000] / 99)
    (warning,) = live(cli, "--replay", path, "--algorithm", "alms")["warnings"]
    assert "may hold another station" in warning
