"""Blocks and live runs on the Pluto emulator."""

import json
import threading
from itertools import islice, pairwise

import numpy as np
import pytest

from sdrsic.radio import open_radio
from sdrsic.radio.pluto import radio as pluto
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.units import to_db
from tests.radio.pluto.bench import Bench, Emulator, assert_released, wait_for


def test_blocks_share_one_delay_and_count_what_passed_between_them():
    bench = Bench(fault="gap", after=5, times=1)
    with Emulator(bench) as emulator:
        with open_radio("pluto", uri=emulator.uri) as radio:
            stream = radio.blocks()
            blocks = list(islice(stream, 4))
            assert emulator.radiating
        assert_released(emulator)
        assert list(stream) == []
    starts = [emulator.blocks[index][0] for index in (3, 4, 6, 7)]  # The fifth had the gap.
    passed = [later - earlier - pluto.BLOCK_SAMPLES for earlier, later in pairwise(starts)]
    counted = [block.lost_samples for block in blocks[1:]]
    # The emulator's time is virtual, so the host's clock cannot give the whole periods here.
    assert not np.any(np.subtract(passed, counted) % pluto.LIVE_PERIOD_SAMPLES)
    assert [block.aligned for block in blocks] == [True, False, False, False]
    for block in blocks:
        tx, rx = block.tx[:4096], block.rx[:4096]
        lags = np.arange(LAG_SAMPLES - 9, LAG_SAMPLES + 10)
        strengths = [abs(np.vdot(np.roll(tx, lag), rx)) for lag in lags]
        assert abs(lags[np.argmax(strengths)] - LAG_SAMPLES) <= 1


@pytest.mark.parametrize("tx_gain_db", [-20, 0])
def test_live_holds_the_floor_in_every_block_and_past_a_broken_one(cli, tx_gain_db):
    options = ("--tx-gain", tx_gain_db, "--samples", 5 * pluto.BLOCK_SAMPLES, "--json")
    with Emulator(Bench(fault="gap", after=8, times=1)) as emulator:
        result = cli("live", "--radio", "pluto", "--uri", emulator.uri, *options)
        assert_released(emulator)
    assert result.status == 0
    assert emulator.block_count > 9
    summary = json.loads(result.out)
    assert (summary["blocks"], summary["gaps"]) == (5, 4)
    assert summary["coverage"] < 0.5
    assert summary["worst_block_above_noise_db"] < 2
    rx_dbfs = -18  # What the driver's choice of gain aims at, to within 2 dB.
    floor_dbfs = to_db(emulator.blocks[-1][1].noise_power)
    assert summary["cancellation_db"] == pytest.approx(rx_dbfs - floor_dbfs, abs=3)


def test_live_ends_in_one_error_when_the_link_drops(cli):
    with Emulator(Bench(fault="disconnect", after=6)) as emulator:
        result = cli(
            "live", "--radio", "pluto", "--uri", emulator.uri, "--algorithm=alms", "--json"
        )
        assert_released(emulator)
    assert (result.status, result.err.count("\n")) == (1, 1)
    assert "lost the link" in result.err


def test_another_thread_can_close_a_streaming_radio():
    with Emulator() as emulator:
        with open_radio("pluto", uri=emulator.uri) as radio:
            counts = []
            reader = threading.Thread(target=lambda: counts.append(sum(1 for _ in radio.blocks())))
            reader.start()
            wait_for(lambda: emulator.block_count > 4)
        reader.join()
        assert_released(emulator)
    assert counts[0] >= 1
