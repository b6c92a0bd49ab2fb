import itertools
import json
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

import sdrsic
from sdrsic.cli.live_view import describe
from sdrsic.radio import streaming
from sdrsic.run.pace import try_out
from tests.radio.soapy.bench import DRIVERS, ROOT, above_noise_db, bench  # noqa: F401
from tests.stderr import without_compile_note

# ruff: noqa: F811

RUN1 = ROOT / "captures" / "run1.npz"
SLOW = ["--sample-rate", "2M"]
# Past the bursts before the run, and past its lead-in.
FAULT_AT = 900_000


def live(cli, *arguments):
    run = cli("live", "--json", *arguments)
    assert run.status == 0, run.err
    return json.loads(run.out)


@pytest.mark.parametrize(
    ("like", "fault"),
    [*((like, "overflow") for like in DRIVERS), ("uhd", "underflow"), ("pluto", "underflow")],
)
def test_every_block_stays_at_the_floor_through_a_gap(bench, cli, like, fault):
    flags = bench.flags(like, fault=fault, at=FAULT_AT, times=99)
    summary = live(cli, *flags, *SLOW, "--samples", 1_000_000)
    assert summary["gaps"] >= 1
    assert summary["lost_samples"] > 0
    assert summary["coverage"] < 1
    assert summary["cancellation_db"] > 30
    assert abs(summary["above_noise_db"]) < 2
    assert summary["worst_block_above_noise_db"] < 2
    bench.assert_silent(like)


def test_a_recording_keeps_its_gap_and_replays_alike(bench, cli, tmp_path):
    path = tmp_path / "live.npz"
    flags = [*bench.flags("uhd", fault="overflow", at=400_000, times=99), *SLOW]
    summary = live(cli, *flags, "--samples", 500_000, "--record", path)
    capture = sdrsic.load(path)
    (gap,) = capture.meta["gaps"]
    assert (len(capture.rx), gap["lost_samples"]) == (500_000, summary["lost_samples"])
    assert capture.meta["simulated"]
    for span in (slice(gap["sample"] - 20_000, gap["sample"]), slice(gap["sample"], None)):
        tx, rx = capture.tx[span][:20_000], capture.rx[span][:20_000]
        assert abs(above_noise_db(tx, rx, capture.noise)) < 0.3

    again = live(cli, "--replay", path)
    assert (again["gaps"], again["lost_samples"]) == (1, summary["lost_samples"])
    assert again["cancellation_db"] == pytest.approx(summary["cancellation_db"], abs=0.3)
    refused = cli("live", *flags, "--record", path)
    assert (refused.status, "--force" in refused.err) == (2, True)


def test_what_came_before_a_lost_link_is_kept(bench, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "QUEUE_S", 0.1)  # Or the lead-in may read ahead into the fault.
    path = tmp_path / "live.npz"
    flags = bench.flags("lime", fault="unplug", at=2_400_000)
    run = cli("live", *flags, *SLOW, "--algorithm", "alms", "--record", path, "--json")
    assert (run.status, len(run.err.splitlines())) == (1, 1)
    assert "No such device" in run.err
    assert len(sdrsic.load(path).rx) > 2_200_000
    bench.assert_silent("lime", link_alive=False)


def test_a_replay_scores_as_cancel_does(cli):
    offline = json.loads(cli("cancel", RUN1, "--json").out)
    summary = live(cli, "--replay", RUN1)
    assert summary["cancellation_db"] == pytest.approx(offline["cancellation_db"], abs=0.7)
    assert (summary["coverage"], summary["simulated"]) == (1, True)


def test_a_measured_recording_replays(cli, data):
    path = data / "epfl-10dbm" / "fdTestbedData20MHz10dBm.mat"
    names = ["--tx-var", "txSamples", "--rx-var", "analogResidual"]
    assert live(cli, "--replay", path, *names, "--algorithm", "anlms")["cancellation_db"] > 43.8


def test_the_twin_runs_for_its_duration_with_a_line_a_block(cli):
    run = cli("live", "--radio", "twin", "--duration", 0.003, "--every", 0, "--json")
    *lines, summary = map(json.loads, run.out.splitlines())
    assert len(lines) == summary["blocks"]
    assert 0.003 <= summary["duration_s"] < 0.003 * (1 + 1 / (summary["blocks"] - 1))
    assert abs(summary["above_noise_db"]) < 2


def test_a_known_far_end_is_scored_as_cancel_scores_it(cli, tmp_path):
    path, twin = tmp_path / "far.npz", ["--radio", "twin", "--wanted-power", -75]
    running = live(cli, *twin, "--samples", 300_000, "--record", path)
    offline = json.loads(cli("cancel", path, "--json").out)
    for summary in (running, live(cli, "--replay", path)):
        assert summary["sinr_db"] == pytest.approx(offline["sinr_db"], abs=1)
        assert summary["above_noise_db"] == pytest.approx(offline["above_noise_db"], abs=1)
        whole_db = 10 * np.log10(1 + 10 ** (summary["sinr_db"] / 10)) + summary["above_noise_db"]
        assert summary["residual_above_noise_db"] == pytest.approx(whole_db, abs=0.1)
    assert live(cli, "--replay", RUN1)["sinr_db"] is None


def test_a_replay_waits_for_tx_and_reports_a_change_where_it_came(cli, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "late.npz"
    tx, noise = rng.standard_normal((2, 600_000), np.float32).view(np.complex64)
    tx[:80_000] = 0
    rx = 0.5j * np.roll(tx, 9) + 0.001 * noise
    rx[200_000:] += (0.1 - 0.1j) * np.roll(tx, 40)[200_000:]
    meta = json.dumps({"gaps": [{"sample": 150_000, "lost_samples": 0}]})
    np.savez(path, tx=tx, rx=rx, noise=0.001 * noise[:9000], meta=meta)
    run = cli("live", "--replay", path, "--json", "--every", 0)
    first, *_, summary = map(json.loads, run.out.splitlines())
    assert (first["state"], summary["state"]) == ("waiting", "cancelling")
    assert summary["above_noise_db"] < 1
    (event,) = summary["events"]
    assert (event["kind"], event["sample"]) == ("refitted", pytest.approx(200_000, abs=1000))


def test_a_radio_refits_in_the_background_when_a_reflector_moves(bench):
    with bench.open("uhd", echo_every_s=0.2) as radio:
        blocks = sdrsic.cancel_live(radio, canceller := sdrsic.Canceller(background=True))
        floor = np.var(radio.noise())
        for block in itertools.islice(blocks, 20_000):
            assert (len(block.residual), block.lost_samples) == (len(block.rx), 0)
            if canceller.events and np.var(block.residual) < 1.5 * floor:
                break
        else:
            pytest.fail("it never came back to the floor")


def test_freezing_stops_the_tracking_of_a_change(cli, tmp_path):
    capture, path = sdrsic.load(RUN1), tmp_path / "turned.npz"
    turn = np.where(np.arange(len(capture.rx)) > 0.7 * len(capture.rx), np.exp(0.1j), 1)
    np.savez(path, tx=capture.tx, rx=capture.rx * turn)
    frozen = live(cli, "--replay", path, "--freeze-after", 0.6)
    assert frozen["cancellation_db"] == pytest.approx(20, abs=1)  # A tenth of a radian is -20 dB.
    assert live(cli, "--replay", path)["cancellation_db"] > 26
    assert "no noise floor" in cli("live", "--replay", path).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "--replay FILE"),
        (["--radio", "twin", "--duration", "nan"], "above 0"),
        (["--radio", "twin", "--freeze-after", "0.5"], "--duration too"),
        (["--radio", "twin", "--tx-var", "x"], "go with --replay"),
        (["--replay", RUN1, "--tx-gain", "3"], "leave the radio's options out"),
    ],
)
def test_wrong_usage(cli, arguments, words):
    run = cli("live", *arguments)
    assert (run.status, words in run.err) == (2, True)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGTERM, 143)])
def test_a_signal_ends_live_with_tx_silent_and_the_recording_whole(bench, tmp_path, number, status):
    path = tmp_path / "live.npz"
    flags = [*bench.flags("uhd", clock="paced"), "--sample-rate=1M", "--record", path]
    with start("live", *flags, "--json", "--every=0", "--algorithm=anlms") as process:
        assert process.stdout.readline()
        process.send_signal(number)
        summary = json.loads(process.stdout.readlines()[-1])
        assert (process.wait(), without_compile_note(process.stderr.read())) == (status, "")
    assert len(sdrsic.load(path).rx) == summary["samples"]
    bench.assert_silent("uhd")


@pytest.mark.parametrize(("like", "number"), [("lime", signal.SIGINT), ("pluto", signal.SIGTERM)])
def test_a_signal_ends_a_capture_with_tx_silent(bench, tmp_path, like, number):
    path = tmp_path / "run.npz"
    flags = [*bench.flags(like, clock="paced"), "--sample-rate=600k", "--samples=3000000"]
    with start("capture", *flags, "-o", path) as process:
        while not bench.values("burst", "timed_burst") and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait() == 128 + number
        assert "Traceback" not in process.stderr.read()
    assert not path.exists()
    bench.assert_silent(like)


def start(*arguments):
    # A shell's background job inherits SIGINT ignored, and Python would then leave it so.
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from sdrsic.cli.main import main; main()"
    )
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_a_model_too_slow_for_the_host_is_made_smaller_and_the_cost_is_told(cli, monkeypatch):
    def timed(canceller, *arguments):  # As if the first model needed 80 % of a core.
        trial = try_out(canceller, *arguments)
        sizes.append(trial.weights)
        return replace(trial, load=0.8 * trial.weights / sizes[0])

    sizes = []
    monkeypatch.setattr("sdrsic.run.live.try_out", timed)
    monkeypatch.setattr("sdrsic.run.live._MOST_COST_DB", {"twin": 60})
    twin = ["--radio", "twin", "--tx-power", 25, "--samples", 200_000]
    small, full = live(cli, *twin), live(cli, *twin, "--max-weights", 99)
    assert (small["weights"], full["pace"]) == (sizes[1], None)
    lost_db = full["cancellation_db"] - small["cancellation_db"]
    assert small["pace"]["cost_db"] == pytest.approx(lost_db, abs=1)
    assert f"in place of {sizes[0]}, which costs" in dict(describe(small))["to keep up"]
