"""`live` on several channels, through to its files."""

import json

import numpy as np
import pytest

import sdrsic
from sdrsic.cli.live_view import describe
from tests.cli.test_live import live
from tests.cli.test_live_outputs import reading


def test_two_by_two_reaches_the_floor_live_replayed_and_offline(cli, tmp_path):
    record, model, fifo = (tmp_path / name for name in ("run.npz", "model.npz", "fifo"))
    twin = ["--radio", "twin", "--channels", 2, "--samples", 100_000, "--max-weights", 99]
    with reading(fifo) as piped:
        running = live(cli, *twin, "-o", record, "--residual", fifo, "--save-model", model)
    replayed = live(cli, "--replay", record, "--load-model", model)
    offline = json.loads(cli("cancel", record, "--json").out)
    for summary in (running, replayed, offline):
        assert [abs(each["above_noise_db"]) < 1.5 for each in summary["channels"]] == [True, True]
        assert summary["cancellation_db"] == min(c["cancellation_db"] for c in summary["channels"])
        # TX and RX have one level, of which four fifths come by an RX's own path and one fifth by
        # the other. Crosstalk adds up to a tenth of each amplitude to the other.
        amplitudes, paths = 10 ** (np.array(summary["coupling_db"]) / 20), np.sqrt([0.8, 0.2])
        np.testing.assert_allclose(amplitudes, [paths, paths[::-1]], atol=0.1 * paths[0])
    assert "into RX 1" in dict(describe(running))

    capture, residual = sdrsic.load(record), np.frombuffer(piped.result(), "<c8").reshape(-1, 2).T
    assert capture.tx.shape == capture.rx.shape == residual.shape == (2, 100_000)
    assert np.var(residual[:, 1000:], axis=1) == pytest.approx(np.var(capture.noise), rel=0.2)

    refused = cli("live", "--radio", "twin", "--samples", 1000, "--load-model", model)
    assert (refused.status, "channel" in refused.err) == (2, True)


def test_a_reference_receiver_removes_the_transmitters_noise(cli):
    twin = ["--radio", "twin", "--samples", 100_000, "--max-weights", 99]
    alone = live(cli, *twin, "--tx-noise", -50)
    helped = live(cli, *twin, "--reference-channel", 1)
    assert alone["above_noise_db"] > 14
    assert helped["above_noise_db"] < 2.6  # The second ADC's noise adds 2.1 dB.
    assert (np.shape(helped["coupling_db"]), "channels" in helped) == ((1, 2), False)
