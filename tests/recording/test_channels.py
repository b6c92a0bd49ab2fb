import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf
from numpy.testing import assert_array_equal
from scipy.io import wavfile

from sdrsic.errors import InputError
from sdrsic.recording import Capture, load, open_recording, open_signal, stream_writer
from sdrsic.recording.signal import channels_of, length_of, span_of

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rows(samples):
    return lambda count, length=200: np.stack([samples(length, np.complex64) for _ in range(count)])


def assert_holds(capture, **arrays):
    for role, expected in arrays.items():
        assert_array_equal(getattr(capture, role), expected, strict=True)


def write_sigmf(stem, channels):
    channels = np.atleast_2d(channels)
    channels.T.tofile(f"{stem}.sigmf-data")
    stated = {"core:datatype": "cf32_le", "core:num_channels": len(channels)}
    Path(f"{stem}.sigmf-meta").write_text(json.dumps({"global": stated}))
    return f"{stem}.sigmf-meta"


@pytest.mark.parametrize("turn", [np.asarray, np.transpose, lambda x: x.T.copy()])
@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3", "hdf5"])
def test_matrices_either_way_round(rows, save_v73, kind, turn):
    arrays = {"tx": rows(3), "rx": rows(2, 150), "noise": rows(2, 70), "wanted": rows(2, 150)}
    stored = {name: turn(array) for name, array in arrays.items()}
    with Path("a").open("w+b") as file:
        if kind == "npz":
            np.savez(file, **stored)
        elif kind == "v7":
            scipy.io.savemat(file, stored, do_compression=True)
        elif kind == "hdf5":
            with h5py.File(file, "w") as hdf5:
                hdf5.update(stored)
    if kind == "v7.3":
        save_v73(Path("a"), stored)
    assert_holds(load("a"), **arrays)
    assert "warnings" not in load("a").meta


def test_a_chosen_rx_channel_brings_its_own_noise(rows):
    tx, rx, noise = rows(2), rows(3), rows(3)
    np.savez("a.npz", tx=tx, rx=rx, noise=noise)
    assert_holds(load("a.npz", rx_var="rx:2"), tx=tx, rx=rx[2], noise=noise[2])
    coupler = load("a.npz", tx_var=["tx:0", "rx:1"])
    assert_holds(coupler, tx=np.stack([tx[0], rx[1]]), rx=rx[::2], noise=noise[::2])
    assert_holds(load("a.npz").channel(1), tx=tx, rx=rx[1], noise=noise[1])


def test_matrices_are_named_and_inferred_as_vectors_are(rows):
    x, y = rows(2), rows(2)
    np.savez("a.npz", y=y, x=x)
    with pytest.raises(InputError, match="--tx-var NAME --rx-var NAME, once for each channel"):
        load("a.npz")
    assert_holds(load("a.npz", tx_var="X", rx_var="y"), tx=x, rx=y)
    assert_holds(load("a.npz", tx_var="x"), tx=x, rx=y)
    np.savez("b.npz", pa_out=y, pa_in=x)
    assert_holds(load("b.npz"), tx=x, rx=y)
    assert "took 'pa_in:0', 'pa_in:1' as TX" in load("b.npz").meta["warnings"][0]


def test_what_had_one_meaning_keeps_it(rows):
    both = rows(2)
    np.savez("a.npz", tx=[both[0].real, both[0].imag], rx=both[1:])
    for file in ("a.npz", write_sigmf("b", both)):
        assert_holds(load(file), tx=both[0], rx=both[1])
        assert_holds(load(tx=file, rx=file), tx=both[0], rx=both[1])
        assert_array_equal(open_signal(file)[0][:], both[1])


def test_the_channels_of_sigmf_and_wav(rows):
    tx, rx = rows(2), rows(3)
    wavfile.write("rx.wav", 1000, rx.T.copy().view(np.float32))
    capture = load(tx=write_sigmf("tx", tx), rx="rx.wav")
    assert_holds(capture, tx=tx, rx=rx)
    assert "took both channels as TX" in capture.meta["warnings"][0]
    four = write_sigmf("four", [*tx, *rx[:2]])
    assert_holds(load(four, tx_var=["ch0", "ch1"], rx_var=["3", "2"]), tx=tx, rx=rx[1::-1])


def test_a_collection_of_numbered_recordings(rows):
    tx, rx = rows(2), rows(2)
    named = {"rx-10": rx[1], "rx-9": rx[0], "tx0": tx[0], "tx1": tx[1]}
    for name, row in named.items():
        write_sigmf(name, row)
    listing = {"collection": {"core:streams": [{"name": name} for name in named]}}
    Path("a.sigmf-collection").write_text(json.dumps(listing))
    assert_holds(load("a.sigmf-collection"), tx=tx, rx=rx)


def test_files_that_end_at_different_samples(rows):
    long, short = rows(1)[0], rows(1, 150)[0]
    long.tofile("long.cf32")
    short.tofile("short.cf32")
    capture = load(tx=["long.cf32", "short.cf32"], rx=["short.cf32", "long.cf32"])
    assert_holds(capture, tx=np.stack([long, np.pad(short, (0, 50))]))
    assert_holds(capture, rx=np.stack([short, long[:150]]))
    assert ["150 to 200" in warning for warning in capture.meta["warnings"]] == [True] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tx": ["a.npz"] * 2, "rx": "b.npz", "tx_var": ["tx"] * 3}, "2 files of TX and 3"),
        ({"path": "a.npz", "noise_var": "tx"}, "noise has 3 channels and RX has 2"),
        ({"path": "a.npz", "tx_var": "rx", "rx_var": "rx:1"}, "both 'rx:1'"),
        ({"path": "b.npz"}, "rx:1 in b.npz is NaN at sample 7"),
    ],
)
def test_refusals(rows, options, message):
    tx, rx = rows(3), rows(2)
    np.savez("a.npz", tx=tx, rx=rx)
    rx[1, 7] = np.nan
    np.savez("b.npz", tx=tx, rx=rx)
    with pytest.raises(InputError, match=message):
        load(**options)


@pytest.mark.parametrize("suffix", ["npz", "mat", "sigmf", "sigmf-meta", "sigmf-collection"])
def test_only_several_channels_make_version_2(rows, suffix):
    arrays = {"tx": rows(1)[0], "rx": rows(2), "noise": rows(2, 30)}
    Capture(**arrays).save(f"a.{suffix}")
    capture = load(f"a.{suffix}")
    assert_holds(capture, **arrays)
    assert (capture.meta["format_version"], capture.meta.get("warnings")) == (2, None)
    capture.channel(0).save(f"b.{suffix}")
    assert load(f"b.{suffix}").meta["format_version"] == 1


def test_other_programs_read_what_we_write(rows):
    rx = rows(3)
    for suffix in ("npz", "mat", "sigmf-meta", "wav", "cf32"):
        with stream_writer(f"a.{suffix}", names=["rx"], sample_rate_hz=1e6) as writer:
            for block in np.split(rx, [0, 1, 77], axis=1):
                writer.write(rx=block)
    assert_array_equal(np.load("a.npz")["rx"], rx)
    assert_array_equal(scipy.io.loadmat("a.mat")["rx"], rx.T)
    assert_array_equal(sigmf.fromfile("a.sigmf-meta").read_samples(), rx.T)
    assert_array_equal(wavfile.read("a.wav")[1].view(np.complex64), rx.T)
    assert_array_equal([np.fromfile(f"a-rx{k}.cf32", np.complex64) for k in range(3)], rx)
    assert_array_equal(open_signal("a.npz", several=True)[0], rx)
    with pytest.raises(InputError, match="3 channels; choose one with --rx-var rx:0"):
        open_signal("a.npz")


def test_a_stream_keeps_its_channels(rows):
    with stream_writer("a.npz", names=["rx"]) as writer:
        writer.write(rx=rows(2))
        for block, message in ((rows(3), "began with 2"), (rows(2).T, "channels, samples")):
            with pytest.raises(InputError, match=message):
                writer.write(rx=block)


@pytest.mark.parametrize("name", ["capture-v2.npz", "capture-v2.sigmf"])
def test_version_2_opens(name):
    ramp = (np.arange(16) * (1 - 2j) / 64).astype(np.complex64).reshape(2, 8)
    capture = load(FIXTURES / name)
    assert_holds(capture, tx=ramp, rx=1j * ramp[::-1], noise=ramp[:, :4] / 8)
    assert (capture.sample_rate_hz, capture.meta["simulated"]) == (20e6, True)


def test_a_slice_of_a_long_recording_reads_only_that_slice(rows):
    tx = np.tile(rows(2, 1000), 500)
    np.savez("a.npz", tx=tx, rx=tx.T)
    recording = open_recording("a.npz")
    tracemalloc.start()
    pieces = span_of(recording.tx, 5000, 5100), channels_of(recording.rx)[1][5000:5100]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < tx.nbytes / 100
    assert_array_equal(np.vstack(pieces), tx[[0, 1, 1], 5000:5100])
    assert (length_of(recording.rx), recording.rx.shape) == (500_000, tx.shape)


def test_info_and_convert_take_repeated_flags(cli, rows):
    tx, rx = rows(2), rows(2)
    Capture(tx, rx).save("a.npz")
    assert "2 TX, 2 RX" in cli("info", "a.npz").out
    assert "TX has 2 channels, and fit-twin takes one" in cli("fit-twin", "a.npz").err
    assert cli("convert", "a.npz", "b.cf32").status == 0
    files = [word for n in ("tx0", "tx1", "rx0", "rx1") for word in (f"--{n[:2]}", f"b-{n}.cf32")]
    assert cli("info", *files).out.count("raw cf32") == 4
    assert cli("convert", *files, "c.mat").status == 0
    assert_holds(load("c.mat"), tx=tx, rx=rx)
    assert cli("convert", "c.mat", "d.npz", "--rx-var", "rx:1", "--rx-var", "rx:0").status == 0
    assert_holds(load("d.npz"), tx=tx, rx=rx[::-1])


def test_a_residual_of_two_channels_is_no_pair(cli, rows):
    residual = rows(2)
    with stream_writer("a.npz", names=["residual"]) as writer:
        writer.write(residual=residual)
    with pytest.raises(InputError, match="it is a residual"):
        load("a.npz")
    assert (cli("info", "a.npz").err, cli("convert", "a.npz", "b.sigmf").err) == ("", "")
    assert_array_equal(open_signal("b.sigmf", several=True)[0], residual)
