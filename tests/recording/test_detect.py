"""What is not read is named, and raw samples of another type are noticed."""

import bz2
import gzip
import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, open_signal
from tests.recording.instruments import tar

NOISE = np.random.default_rng(3).normal(0, 1, 8192)
TYPES = {"ci8": "i1", "cu8": "u1", "ci16": "<i2", "ci16_be": ">i2", "cf32": "<f4", "cf64": "<f8"}


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(name):
    def write(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(name, "")

    return written(write)


def stored(values, dtype):
    part = np.dtype(TYPES[dtype])
    if part.kind == "f":
        return values.astype(part)
    full_scale = 2 ** (8 * part.itemsize - 1)
    counts = np.clip(np.rint(values * full_scale), -full_scale, full_scale - 1)
    return (counts + full_scale * (part.kind == "u")).astype(part)


def complaint(path, dtype):
    try:
        return " ".join(open_signal(path, dtype=dtype)[0].meta.get("warnings", []))
    except InputError as error:
        return str(error)


FOREIGN = {
    "TDMS.*npTDMS": b"TDSm\x0e\0\0\0\x69\x12\0\0",
    r"Tektronix \.wfm.*CSV": b"\x0f\x0f:WFM#003",
    r"Tektronix \.isf": b":WFMPRE:BYT_NR 2;",
    "SignalVu": b'<DataFile offset="000012288"',
    "LeCroy": b"#9000001350WAVEDESC\0",
    "Keysight": b"AG10",
    "write_hw_ila_data": zipped("waveform.csv"),
    "spreadsheet": zipped("[Content_Types].xml"),
    "packet capture": b"\xd4\xc3\xb2\xa1\2\0\4\0",
    "Octave's binary.*-v7": b"Octave-1-L",
    "version 4.*-v7": written(lambda file: scipy.io.savemat(file, {"x": NOISE}, format="4")),
    "pickle": pickle.dumps(NOISE),
    "compressed": gzip.compress(b"samples"),
    "unpack": bz2.compress(b"samples"),
    "web page": b"<!DOCTYPE html>",
    "an archive with no": zipped("a.cf32"),
    "archive with no SigMF": tar({"a.cf32": bytes(8)}),
    "no rows of numbers": b"Dear colleague,\n\nthe samples\nfollow.\n" * 200,
}


@pytest.mark.parametrize("message", FOREIGN)
@pytest.mark.parametrize("dtype", [None, "ci8"])
def test_a_known_header_is_named_and_never_read_as_samples(tmp_path, message, dtype):
    (tmp_path / "a.dat").write_bytes(FOREIGN[message])
    with pytest.raises(InputError, match=message) as error:
        open_signal(tmp_path / "a.dat", dtype=dtype)
    assert "--dtype" not in str(error.value)


@pytest.mark.parametrize("suffix", [".wfm", ".tdms", ".sdriq", ".xlsx", ".gz"])
def test_a_name_alone_may_say_that_there_is_a_header(tmp_path, suffix):
    NOISE.tofile(tmp_path / f"a{suffix}")
    with pytest.raises(InputError, match="by its name"):
        open_signal(tmp_path / f"a{suffix}", dtype="cf64")


def test_an_unknown_header_of_text_is_noticed(tmp_path):
    header = b"ACME RECORDER\nrate=1000000\nformat=int16\n"
    (tmp_path / "a.dat").write_bytes(header + np.random.default_rng(0).bytes(4000))
    assert "begins with 'ACME" in complaint(tmp_path / "a.dat", None)
    assert "may be a header" in complaint(tmp_path / "a.dat", "ci16")


def test_our_own_formats_under_any_name(tmp_path, samples):
    x = samples(dtype=np.complex64)
    for suffix in ("npz", "mat", "sigmf", "npy", "wav", "csv"):
        path = Capture(x, x, 1e6).save(tmp_path / f"a.{suffix}")[-1].rename(tmp_path / "a.cf32")
        assert_array_equal(open_signal(path)[0][:].astype(np.complex64), x)
    np.savetxt(tmp_path / "ascii.mat", x.view("2f4"))
    assert_array_equal(open_signal(tmp_path / "ascii.mat")[0][:], x)


@pytest.mark.parametrize("true", TYPES)
@pytest.mark.parametrize("level", [0.05, 0.2])
def test_samples_read_as_any_other_type_are_told_their_own(tmp_path, true, level):
    stored(np.concatenate([np.zeros(4096 * (true != "cu8")), level * NOISE]), true).tofile(
        tmp_path / "a.dat"
    )
    assert f"look like {true}." in complaint(tmp_path / "a.dat", None)
    for said in TYPES.keys() - {true}:
        text = complaint(tmp_path / "a.dat", said)
        assert f"look like {true};" in text or f"such as {true}." in text, said


def test_an_absurd_power_is_a_warning(tmp_path):
    stored(1e20 * np.sign(NOISE), "cf32").tofile(tmp_path / "a.dat")
    assert "reach +400 dB" in complaint(tmp_path / "a.dat", "cf32")


@settings(max_examples=150)
@given(
    dtype=st.sampled_from(list(TYPES)),
    shape=st.sampled_from(["noise", "tone", "symbols", "burst", "real"]),
    level_db=st.integers(-90, 3),
    bits=st.sampled_from([8, 12, 16, 53]),
    dc=st.sampled_from([0, 0.01]),
)
def test_no_honest_signal_is_doubted(tmp_path_factory, dtype, shape, level_db, bits, dc):
    n = np.arange(len(NOISE))
    values = {
        "noise": NOISE / 2,
        "tone": np.exp(0.0123j * n).view(float),
        "symbols": np.sign(NOISE),
        "burst": NOISE / 2 * np.exp(-(((n - 4000) / 600) ** 2)),
        "real": NOISE / 2 * (n % 2 == 0),
    }[shape] * 10 ** (level_db / 20) + dc
    path = tmp_path_factory.getbasetemp() / "honest.dat"
    stored(np.round(values * 2.0 ** (bits - 1)) / 2.0 ** (bits - 1), dtype).tofile(path)
    assert not complaint(path, dtype)
