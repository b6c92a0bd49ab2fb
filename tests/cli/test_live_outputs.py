"""What `live` hands on: the residual, the model, and the far end's packets."""

import json
import os
import resource
import signal
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import sdrsic
from sdrsic import wlan
from sdrsic.recording import open_signal
from sdrsic.run.tally import Tally
from tests.cli.test_live import RUN1, live
from tests.radio.soapy.bench import ROOT

FAR_END = ROOT / "captures" / "far-end.npz"


@contextmanager
def reading(path, *, most_bytes=-1, after_s=0.0):
    """A FIFO at `path`. Yields the future of what its reader gets."""

    def read():
        with path.open("rb") as fifo:
            fifo.peek(1)
            time.sleep(after_s)
            return fifo.read(most_bytes)

    os.mkfifo(path)
    with ThreadPoolExecutor() as pool:
        try:
            yield pool.submit(read)
        finally:
            os.close(os.open(path, os.O_RDWR))  # Frees the reader, should nobody have opened it.


def test_a_replay_gives_a_residual_for_all_of_rx_however_slow_the_reader(cli, tmp_path):
    rng = np.random.default_rng(0)
    tx = rng.standard_normal(2_600_000, np.float32).view(np.complex64)
    far = 0.01 * rng.standard_normal(2 * len(tx) + 6000, np.float32).view(np.complex64)
    np.savez(path := tmp_path / "in.npz", tx=tx, rx=np.pad(0.5j * tx, (2000, 1000)) + far)
    with reading(tmp_path / "fifo", after_s=0.3) as piped:
        summary = live(cli, "--replay", path, "--residual", tmp_path / "fifo")
    residual = np.frombuffer(piped.result(), "<c8")
    assert (len(residual), summary["samples"], summary["dropped_samples"]) == (
        len(far),
        len(far),
        0,
    )
    assert np.var(residual - far) < 0.01 * np.var(far)


def test_a_residual_file_notes_its_gaps_or_says_that_it_cannot(cli, tmp_path):
    capture, path = sdrsic.load(RUN1), tmp_path / "gap.npz"
    kept, gaps = (
        np.r_[:20_000, 21_000 : len(capture.rx)],
        [{"sample": 20_000, "lost_samples": 1000}],
    )
    np.savez(path, tx=capture.tx[kept], rx=capture.rx[kept], meta=json.dumps({"gaps": gaps}))
    assert not live(cli, "--replay", path, "--residual", tmp_path / "out.sigmf")["warnings"]
    residual, _ = open_signal(tmp_path / "out.sigmf")
    assert (len(residual), residual.meta["gaps"]) == (len(kept), gaps)
    # No burst of our own TX gets through, at the start or after the gap.
    assert np.abs(residual[:]).max() < 0.02 * np.abs(capture.rx).max()

    summary = live(cli, "--replay", path, "--residual", tmp_path / "out.cf32")
    assert (summary["first_gaps"], "where its gaps are" in summary["warnings"][0]) == (gaps, True)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out.cf32", "<c8"), residual[:])


def test_a_full_disk_keeps_what_came_before_in_both_files(cli, tmp_path):
    record, residual = tmp_path / "run.npz", tmp_path / "out.cf32"
    twin = ["--radio", "twin", "--algorithm", "alms", "--samples", 1_000_000]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)  # It stands in for a full disk.
    resource.setrlimit(resource.RLIMIT_FSIZE, (2_500_000, limits[1]))
    try:
        run = cli("live", *twin, "--record", record, "--residual", residual)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    kept = sdrsic.load(record)
    assert (run.status, "no more room for" in run.err) == (1, True)
    assert len(kept.rx) == len(kept.tx) >= 131_072
    assert sdrsic.cancel(kept, "alms").cancellation_db > 50
    assert f"{record}, up to sample {len(kept.rx):,}." in run.err
    assert f"{residual}, up to sample {residual.stat().st_size // 8:,}." in run.err
    assert f"ends at sample {len(kept.rx):,}" in kept.meta["warnings"][-1]


def test_sigterm_on_a_replay_gives_the_file_and_the_summary(cli, tmp_path, monkeypatch):
    def add(tally, step, original=Tally.add):
        original(tally, step)
        assert callable(signal.getsignal(signal.SIGTERM))
        if tally.blocks == 3:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Tally, "add", add)
    run = cli("live", "--replay", RUN1, "--residual", tmp_path / "out.npz", "--json")
    summary = json.loads(run.out)
    assert (run.status, summary["stopped"], summary["blocks"]) == (143, "interrupted", 3)
    assert len(np.load(tmp_path / "out.npz")["residual"]) == summary["samples"]


def test_a_saved_model_is_used_as_it_is(cli, tmp_path):
    first, second = tmp_path / "first.npz", tmp_path / "second.npz"
    assert cli("cancel", RUN1, "--algorithm", "anlms", "--taps", 9, "-o", first).status == 0
    frozen = ["--freeze-after", 0, "--load-model", first, "--save-model", second]
    summary = live(cli, "--replay", RUN1, *frozen)
    saved, again = (sdrsic.Canceller.load(path).weights for path in (first, second))
    assert (summary["algorithm"], summary["weights"]) == ("anlms", len(saved))
    assert summary["cancellation_db"] > 50
    gain = np.vdot(saved, again) / np.vdot(saved, saved)  # Gain and phase are found again.
    np.testing.assert_allclose(again, gain * saved, atol=1e-5)


def test_a_replay_shows_every_packet_that_its_residual_holds(cli, tmp_path):
    pcap, out = tmp_path / "far.pcap", tmp_path / "out.cf32"
    summary = live(cli, "--replay", FAR_END, "--pcap", pcap, "--residual", out)
    frames = wlan.decode(np.fromfile(out, "<c8"), summary["sample_rate_hz"])
    link, intact = summary["link"], sum(frame.fcs_ok for frame in frames)
    assert link["received"] == intact > 3
    assert link["decoded_share"] == 1
    assert link["frames_per_s"] == pytest.approx(intact / summary["duration_s"], abs=0.1)
    assert [f["psdu_hex"] for f in link["frames"]] == [frame.psdu.hex() for frame in frames]
    records = pcap.read_bytes()[24:]
    for frame in frames:
        _, time_ns, length, _ = struct.unpack_from("<IIII", records)
        assert time_ns == round(1e9 * frame.start_sample / summary["sample_rate_hz"])
        assert records[: 16 + length].endswith(frame.psdu)
        records = records[16 + length :]
    assert not records


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--residual a.npz -o a.npz", "two outputs"),
        ("--residual - --pcap -", "two outputs"),
        ("--residual a-rx.cf32 -o a.cf32", "two outputs"),
        ("--residual a.txt", "names no format"),
        ("-o -", "--residual takes a pipe"),
        ("--load-model a.npz --taps 5", "brings its own"),
        ("--save-model a.json", ".npz"),
        ("--channel-width 10M", "add --decode"),
    ],
)
def test_outputs_that_cannot_be(cli, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    run = cli("live", "--radio", "twin", "--samples", 1000, *arguments.split())
    assert (run.status, words in run.err, list(tmp_path.iterdir())) == (2, True, [])
