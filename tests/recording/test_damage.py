"""Whatever happens to a file, reading it gives samples or an InputError, and nothing else."""

import gzip
import json
import os
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, limits, load, open_signal
from tests.recording.instruments import every_form

X = np.round(np.exp(1j * np.arange(40) ** 2) * 2**14).astype(np.complex64) / 2**15
INSTRUMENTS = every_form(X)
CHECKSUMMED = ["a.npz", "packed.npz", "packed.mat", "a.sigmf-data", "a.sigmf.gz"]
FRAMED = [*CHECKSUMMED, "a.mat", "a.sigmf", "a-rx.npy", "a-rx.wav"]
FRAMED += ["a.iq.tar", "a.wv", "a.tmp", "meta-sink.dat", "octave.mat"]
FILES = [*FRAMED, "a.sigmf-meta", "a.sigmf-collection", "a-rx.csv", "a-rx.cf32"]
FILES += ["tektronix.csv", "vivado.csv"]


@pytest.fixture(scope="module")
def damaged(tmp_path_factory):
    """Gives RX from a file after `change` has been made to its bytes, or None if it is refused."""
    folder = tmp_path_factory.mktemp("damage")
    for suffix in ("npz", "mat", "sigmf", "sigmf-meta", "npy", "wav", "csv", "cf32"):
        Capture(X[::-1], X, 1e6).save(folder / f"a.{suffix}")
    np.savez_compressed(folder / "packed.npz", tx=X[::-1], rx=X)
    scipy.io.savemat(folder / "packed.mat", {"tx": X[::-1], "rx": X}, do_compression=True)
    (folder / "a.sigmf.gz").write_bytes(gzip.compress((folder / "a.sigmf").read_bytes(), mtime=0))
    for name, data in INSTRUMENTS.items():
        (folder / name).write_bytes(data)

    def read(name, change):
        original = (folder / name).read_bytes()
        (folder / name).write_bytes(change(original))
        try:
            return load(tx=folder / "a-tx.npy", rx=folder / name, rx_var=variable(name)).rx
        except InputError:
            return None
        finally:
            (folder / name).write_bytes(original)

    def variable(name):
        return "rx" if name.endswith((".npz", ".mat")) else None

    for name in FILES:
        assert_array_equal(read(name, bytes).astype(np.complex64), X)
    return read


@pytest.mark.parametrize("name", FILES)
@given(fraction=st.integers(0, 999))
def test_truncation(damaged, name, fraction):
    rx = damaged(name, lambda data: data[: len(data) * fraction // 1000])
    if rx is not None and name in FRAMED:
        assert_array_equal(rx, X)
    elif rx is not None:  # Nothing says how long these should be.
        assert_array_equal(rx[:-1].astype(np.complex64), X[: len(rx) - 1])


@pytest.mark.parametrize("name", FILES)
@given(st.lists(st.tuples(st.integers(0, 9999), st.integers(1, 255)), min_size=1, max_size=3))
def test_corruption(damaged, name, flips):
    def corrupt(data):
        data = bytearray(data)
        for index, bits in flips:
            data[index % len(data)] ^= bits
        return data

    rx = damaged(name, corrupt)
    if rx is not None and name in CHECKSUMMED:
        assert_array_equal(rx, X)
    assert rx is None or np.isfinite(rx).all()


def test_a_cut_v73_file(tmp_path, save_v73):
    save_v73(tmp_path / "a.mat", {"tx": X, "rx": X})
    data = (tmp_path / "a.mat").read_bytes()
    for size in range(100, len(data), 300):
        (tmp_path / "a.mat").write_bytes(data[:size])
        with pytest.raises(InputError, match="cut short"):
            load(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.wav", "a.npy", "a.csv", "a.sigmf", "a.cf32"])
def test_missing_empty_and_other_files(tmp_path, name):
    path = tmp_path / name
    with pytest.raises(InputError, match="no file"):
        load(path)
    path.touch()
    with pytest.raises(InputError, match="empty"):
        load(path)
    path.write_text("<html>Not Found</html>")
    with pytest.raises(InputError, match=name):
        load(path)


def test_folders_and_pipes_do_not_hang(tmp_path):
    os.mkfifo(tmp_path / "a.cf32")
    with pytest.raises(InputError, match="a pipe"):
        load(tmp_path / "a.cf32")
    with pytest.raises(InputError, match="a folder"):
        load(tmp_path)


def test_limit_on_metadata_size(tmp_path):
    with (tmp_path / "a.sigmf-meta").open("wb") as file:
        file.truncate(limits.METADATA_BYTES + 1)
    with pytest.raises(InputError, match="limit of 64 MiB"):
        load(tmp_path / "a.sigmf-meta")


@pytest.mark.parametrize("depth", [limits.NESTING_LEVELS + 1, 100_000])
def test_limit_on_nesting_of_json(tmp_path, depth):
    text = '{"a":' * depth + "1" + "}" * depth
    (tmp_path / "a.sigmf-meta").write_text(text)
    np.savez(tmp_path / "a.npz", tx=X, rx=X, meta=text)
    for name in ("a.sigmf-meta", "a.npz"):
        with pytest.raises(InputError, match="limit of 32 levels"):
            load(tmp_path / name)


def test_limit_on_nesting_of_structs_and_groups(tmp_path):
    nested = {"x": X}
    for _ in range(limits.NESTING_LEVELS + 1):
        nested = {"x": nested}
    scipy.io.savemat(tmp_path / "a.mat", nested)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["loop/again"] = file.create_group("loop")
    for name in ("a.mat", "a.h5"):
        with pytest.raises(InputError, match="limit of 32 levels"):
            load(tmp_path / name)


def test_limit_on_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", limits.MIB)
    silence = np.zeros(1 << 17, complex)
    np.savez_compressed(tmp_path / "a.npz", rx=silence)
    scipy.io.savemat(tmp_path / "a.mat", {"rx": silence}, do_compression=True)
    (tmp_path / "a.sigmf.gz").write_bytes(gzip.compress(silence.tobytes()))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("rx", (10**12,), complex, chunks=(1024,))
    for name in ("a.npz", "a.mat", "a.sigmf.gz", "a.h5"):
        with pytest.raises(InputError, match="limit of 400 times"):
            open_signal(tmp_path / name)


def test_limit_on_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ENTRIES", 3)
    scipy.io.savemat(tmp_path / "a.mat", dict.fromkeys("abcd", X))
    with (
        zipfile.ZipFile(tmp_path / "a.npz", "w") as zip,
        tarfile.open(tmp_path / "a.sigmf", "w") as tar,
    ):
        for name in "abcd":
            zip.writestr(name, "")
            tar.addfile(tarfile.TarInfo(name))
    streams = {"collection": {"core:streams": list("abcd")}}
    (tmp_path / "a.sigmf-collection").write_text(json.dumps(streams))
    for name in ("a.mat", "a.npz", "a.sigmf", "a.sigmf-collection"):
        with pytest.raises(InputError, match="more entries"):
            load(tmp_path / name)
