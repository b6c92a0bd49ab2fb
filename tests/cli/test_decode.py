import json
import shutil
import subprocess

import numpy as np
import pytest

from sdrsic.wlan import traffic
from tests.wlan.air import add_noise, burst, noise


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def decoded(cli, *arguments):
    result = cli("decode", *arguments, "--json")
    assert result.status == 0, result.err
    return json.loads(result.out)


def raw(path, samples):
    samples.astype(np.complex64).tofile(path)
    return path


def test_lists_a_real_recording(cli, data):
    path = data / "wlan" / "openofdm" / "dot11a_24mbps.ci16"
    frames = decoded(cli, path, "--dtype", "ci16", "--sample-rate", "20M")["frames"]
    assert [(frame["rate_mbps"], frame["fcs_ok"]) for frame in frames] == [(24, True)] * 19
    assert frames[1]["psdu_hex"] == "d4000000e4907e152a168cf611e3"
    assert frames[1]["start_sample"] == 1440
    assert -40 < frames[1]["evm_db"] < -28
    table = cli("decode", path).out.splitlines()
    assert table[2].split()[:4] == ["1,440", "24", "14", "ok"]
    assert table[-1] == "19 frames at 20 MS/s: 19 with a valid FCS."


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_reads_the_pcap(cli, rng, tmp_path):
    samples = traffic(4 * 1120, rng, rate_mbps=24, octets=100)
    samples[2900:3200] = noise(rng, 300)
    pcap = tmp_path / "out.pcap"
    assert cli("decode", raw(tmp_path / "a.cf32", samples), "--pcap", pcap).status == 0
    fields = ["frame.time_epoch", "wlan.fcs.status", "radiotap.flags.badfcs", "radiotap.datarate"]
    command = ["tshark", "-nr", pcap, "-o", "wlan.check_checksum:TRUE", "-T", "fields"]
    command += [word for name in [*fields, "wlan.seq"] for word in ("-e", name)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    text = text.replace("True", "1").replace("False", "0")
    rows = [[float(cell) for cell in line.split("\t")] for line in text.splitlines()]
    expected = [[n * 56e-6, n != 2, n == 2, 24, n] for n in range(4)]
    np.testing.assert_allclose(rows, expected)


def test_the_pcap_replaces_nothing_unasked(cli, rng, tmp_path):
    path, pcap = raw(tmp_path / "a.cf32", burst(rng, [6])[0]), tmp_path / "old.pcap"
    pcap.write_text("precious")
    assert cli("decode", path, "--pcap", pcap).status == 2
    assert pcap.read_text() == "precious"
    assert cli("decode", path, "--pcap", path, "--force").status == 2
    assert cli("decode", path, "--pcap", pcap, "--force").status == 0
    assert pcap.stat().st_size == 24 + 16 + 10 + 100


def test_our_own_frames_are_known_by_tx_where_there_is_one(cli, rng, tmp_path):
    ours, theirs = burst(rng, [24])[0], traffic(1120, rng, octets=100)  # They use our address.
    rx = add_noise(rng, np.concatenate([ours, theirs]), 30)
    capture, residual = tmp_path / "capture.npz", tmp_path / "residual.npz"
    np.savez(capture, tx=ours, rx=rx)
    np.savez(residual, residual=rx)

    def own(*arguments):
        return [frame["own"] for frame in decoded(cli, *arguments)["frames"]]

    assert own(capture) == [True, False]
    assert own(residual, "--tx", capture) == [True, False]
    assert own(residual) == [False, True]


@pytest.mark.parametrize(
    ("options", "rate_hz", "width_hz", "warned"),
    [
        ((), 40e6, 20e6, False),
        (("--sample-rate", "40M"), 40e6, 20e6, False),
        (("--sample-rate", "20M"), 20e6, 10e6, True),
        (("--sample-rate", "10M", "--channel-width", "5M"), 10e6, 5e6, False),
    ],
)
def test_finds_what_the_file_does_not_state(cli, rng, tmp_path, options, rate_hz, width_hz, warned):
    samples, psdus, _ = burst(rng, [9, 48], oversampling=2)
    report = decoded(cli, raw(tmp_path / "a.cf32", samples), *options)
    assert [bytes.fromhex(frame["psdu_hex"]) for frame in report["frames"]] == psdus
    assert (report["sample_rate_hz"], report["channel_width_hz"]) == (rate_hz, width_hz)
    assert bool(report["warnings"]) == warned


def test_noise_holds_no_frames(cli, rng, tmp_path):
    path = raw(tmp_path / "a.cf32", noise(rng, 20_000))
    assert decoded(cli, path)["frames"] == []
    result = cli("decode", path)
    assert result.out == "No 802.11a/g frames at 20 MS/s.\n"
    assert "--sample-rate" in result.err
    assert cli("decode", path, "--sample-rate", "2M").status == 2


def test_an_error_midway_leaves_no_output(cli, rng, tmp_path):
    samples = np.r_[burst(rng, [6])[0], np.zeros(300_000), np.nan]
    result = cli("decode", raw(tmp_path / "a.cf32", samples), "--json", "--pcap", tmp_path / "p")
    assert (result.status, result.out) == (2, "")
    assert f"sample {len(samples) - 1}" in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["a.cf32"]
