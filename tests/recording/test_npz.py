import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, limits, load, open_recording, open_signal, sources

FIXTURES = Path(__file__).parent.parent / "fixtures"


def test_version_1_reads_as_it_always_has():
    capture, n = load(FIXTURES / "capture-v1.npz"), np.arange(8)
    assert_array_equal(capture.tx, (n + 1j * n[::-1]) / 8)
    assert_array_equal(capture.rx, (n[:6] - 2j) / 16)
    assert_array_equal(capture.noise, np.full(4, 2**-10 * 1j))
    assert_array_equal(capture.wanted, np.full(6, 2**-6))
    assert capture.sample_rate_hz == 20e6
    assert capture.meta["simulated"] is True
    assert capture.meta["gaps"] == [{"sample": 3, "lost_samples": 100}]


def test_numpy_opens_our_captures_without_pickle(tmp_path, samples):
    meta = {"gain": np.float32(3), "odd": np.nan, "software": {"libiio": "0.24"}}
    capture = Capture(samples(9, np.complex64), samples(5), 1e6, meta=meta)
    capture.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as file:
        assert_array_equal(file["tx"], capture.tx, strict=True)
        assert_array_equal(file["rx"], capture.rx, strict=True)
        assert file["sample_rate"] == 1e6
        stored = json.loads(str(file["meta"]))
    assert (stored["format_version"], stored["gain"], stored["odd"]) == (1, 3, None)
    assert set(stored["software"]) == {"libiio", "sdrsic", "numpy"}


def test_a_newer_version_is_refused(tmp_path, samples):
    np.savez(tmp_path / "a.npz", tx=samples(), rx=samples(), meta='{"format_version": 3}')
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        load(tmp_path / "a.npz")


@pytest.mark.parametrize("meta", ["a note", "[1]", '{"gaps": 3}', '{"full_scale": "1"}'])
def test_odd_metadata_is_dropped_aloud(tmp_path, samples, meta):
    np.savez(tmp_path / "a.npz", tx=samples(), rx=samples(), meta=meta)
    meta = load(tmp_path / "a.npz").meta
    assert list(meta) == ["warnings"]
    assert "ignored" in meta["warnings"][0]


def test_nothing_is_unpickled(tmp_path, samples, monkeypatch):
    np.savez(tmp_path / "a.npz", tx=np.array([{}]), rx=samples(), other=samples(), more=samples())
    monkeypatch.setattr(pickle, "load", None)
    monkeypatch.setattr(pickle, "loads", None)
    with pytest.raises(InputError, match="pickled"):
        load(tmp_path / "a.npz")
    assert len(load(tmp_path / "a.npz", tx_var="other").tx) == 200


LAYOUTS = {
    "row": lambda x: x[None],
    "column": lambda x: x[:, None],
    "big-endian": lambda x: x.astype(">c16"),
    "iq columns": lambda x: np.stack([x.real, x.imag], 1),
    "iq rows": lambda x: np.stack([x.real, x.imag]),
    "fortran": lambda x: np.asfortranarray(np.stack([x.real, x.imag], 1)),
    "records": lambda x: np.rec.fromarrays([x.imag, x.real], names="im,re"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_npy(tmp_path, samples, layout):
    x = samples()
    np.save(tmp_path / "a.npy", LAYOUTS[layout](x))
    assert_array_equal(open_signal(tmp_path / "a.npy")[0][3:-2], x[3:-2], strict=True)


def test_integers_are_scaled_to_full_scale(tmp_path):
    counts = np.array([[-32768, 16384], [1, 0], [2, 3]], np.int16)
    np.savez(tmp_path / "a.npz", tx=counts.astype(np.int64), rx=counts)
    capture = load(tmp_path / "a.npz")
    assert (capture.rx[0], capture.rx.dtype) == (-1 + 0.5j, np.complex64)
    assert capture.tx[0] == -32768 + 16384j
    assert capture.meta["full_scale"] == 1


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_slices_are_those_of_an_array(tmp_path, samples, monkeypatch, save):
    monkeypatch.setattr(sources, "CHUNK_BYTES", 100)
    x = samples(900, np.complex64)
    save(tmp_path / "a.npz", tx=x[::-1], rx=x)
    recording = open_recording(tmp_path / "a.npz")

    @given(st.lists(st.slices(1000), min_size=1))
    def check(spans):
        for span in spans:
            assert_array_equal(recording.rx[span], x[span], strict=True)

    check()


def test_overlapping_reads_inflate_each_chunk_once(tmp_path, samples, monkeypatch):
    monkeypatch.setattr(sources, "CHUNK_BYTES", 1024)
    monkeypatch.setattr(limits, "ALWAYS_VERIFIED_BYTES", 0)
    np.savez_compressed(tmp_path / "a.npz", tx=samples(8), rx=samples(6400))
    rx, inflated, inflate = open_recording(tmp_path / "a.npz").rx, [], sources.Inflated._inflate
    monkeypatch.setattr(
        sources.Inflated, "_inflate", lambda s, i, c: inflated.append(i) or inflate(s, i, c)
    )
    for start in range(640, 6400, 100):
        rx[start - 30 : start + 100]
    assert inflated == list(range(inflated[0], 101))


def test_a_flipped_bit_is_caught_on_opening_or_for_long_files_on_loading(
    tmp_path, samples, monkeypatch
):
    path, x = tmp_path / "a.npz", samples()
    np.savez(path, tx=samples(), rx=x)
    data = bytearray(path.read_bytes())
    data[data.index(x[50].tobytes())] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"checksum of 'rx\.npy'"):
        open_recording(path)
    monkeypatch.setattr(limits, "ALWAYS_VERIFIED_BYTES", 1000)
    assert len(open_recording(path).rx) == 200
    with pytest.raises(InputError, match="checksum"):
        load(path)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_load_names_the_sample_that_is_not_finite(tmp_path, value, word):
    rx = np.ones(140_000, np.complex64)
    rx[135_001] = complex(0, value)
    np.savez(tmp_path / "a.npz", tx=rx[:10], rx=rx)
    with pytest.raises(InputError, match=f"rx in .* is {word} at sample 135001"):
        load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({}, "no signal 'rx'"),
        ({"rx": np.zeros(0, complex)}, "'rx' is not a vector of samples .empty"),
        ({"rx": np.zeros((3, 4, 5))}, "3 x 4 x 5"),
        ({"rx": np.array(["a", "b"])}, "'rx' is not a vector"),
        ({"rx": np.ones(9, complex), "sample_rate": -1}, "positive rate"),
    ],
)
def test_unusable_arrays(tmp_path, samples, arrays, message):
    np.savez(tmp_path / "a.npz", tx=samples(), **arrays)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.npz")


def test_other_compression_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("tx.npy", b"x")
    with pytest.raises(InputError, match="other than deflate"):
        load(tmp_path / "a.npz")
