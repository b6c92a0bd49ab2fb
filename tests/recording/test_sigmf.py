import hashlib
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose, assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, load, open_signal

FIXTURES = Path(__file__).parent.parent / "fixtures"


@pytest.fixture
def record(tmp_path):
    def write(name, data, captures=(), **fields):
        fields = {"datatype": "cf64_le", "version": "1.2.0", **fields}
        document = {
            "global": {f"core:{key}": value for key, value in fields.items()},
            "captures": [{f"core:{key}": value for key, value in c.items()} for c in captures],
            "annotations": [],
        }
        (tmp_path / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(bytes(data))
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(document))
        return tmp_path / f"{name}.sigmf-meta"

    return write


def read(path, **options):
    return open_signal(path, **options)[0][:]


WIDE = [
    f"c{kind}_{order}e" for kind in ("f32", "f64", "i32", "i16", "u32", "u16") for order in "lb"
]


@pytest.mark.parametrize("datatype", [*WIDE, "ci8", "cu8"])
def test_every_complex_datatype(record, samples, datatype):
    kind, bits = datatype[1], int(datatype[2:].split("_")[0])
    part = np.dtype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")
    x = np.round(samples() * 128) / 128
    values = x.view(float) if kind == "f" else (x.view(float) + (kind == "u")) * 2.0 ** (bits - 1)
    assert_array_equal(read(record("a", values.astype(part), datatype=datatype)), x)


def test_any_of_its_names_opens_a_recording(record, samples, tmp_path):
    x = samples()
    record("a.1", x, sample_rate="2e6", datatype=" CF64 ")
    for name in ("a.1", "a.1.sigmf-data", "a.1.sigmf-meta"):
        signal, rate_hz = open_signal(tmp_path / name)
        assert_array_equal(signal[:], x)
        assert rate_hz == 2e6


def test_two_channels(record, samples):
    both = np.stack([samples(), samples()], 1)
    path = record("a", both, num_channels=2)
    for capture in (load(path), load(tx=path, rx=path)):
        assert_array_equal([capture.tx, capture.rx], both.T)
        assert "'ch0' as TX" in capture.meta["warnings"][0]
    capture = load(path, tx_var="1", rx_var="ch0")
    assert_array_equal([capture.rx, capture.tx], both.T)
    assert "warnings" not in capture.meta


@pytest.mark.parametrize("offset", [0, 1000])
def test_headers_on_each_segment_and_a_trailer(record, samples, offset):
    x = samples()
    data = b"HEAD!" + x[:50].tobytes() + x[50:70].tobytes() + b"H" * 16 + x[70:].tobytes() + b"END"
    captures = [
        {"sample_start": offset, "header_bytes": 5},
        {"sample_start": offset + 50},
        {"sample_start": offset + 70.0, "header_bytes": 16},
    ]
    digest = hashlib.sha512(data).hexdigest()
    path = record(
        "a", data, captures, dataset="a.bin", trailing_bytes=3, offset=offset, sha512=digest
    )
    assert_array_equal(read(path), x)
    assert_array_equal(open_signal(path)[0][69:71], x[69:71])


def test_gaps_come_from_the_global_index(record, samples):
    starts = {0: 5000, 40: 5040, 90: 5190, 120: 5227}
    captures = [{"sample_start": start, "global_index": n} for start, n in starts.items()]
    capture = load(tx=record("a", samples()), rx=record("b", samples(), captures))
    assert capture.meta["gaps"] == [
        {"sample": 90, "lost_samples": 100},
        {"sample": 120, "lost_samples": 7},
    ]


@pytest.mark.parametrize("as_pairs", [False, True])
def test_collections(record, samples, tmp_path, as_pairs):
    signals = {"run_rx": samples(), "run_noise": samples(9), "run_tx": samples()}
    streams = [
        [name, hashlib.sha512(record(name, x).read_bytes()).hexdigest()]
        for name, x in signals.items()
    ]
    streams = streams if as_pairs else [{"name": name, "hash": h} for name, h in streams]
    path = tmp_path / "run.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    capture = load(path)
    for role in ("tx", "rx", "noise"):
        assert_array_equal(getattr(capture, role), signals[f"run_{role}"])
    assert "warnings" not in capture.meta
    record("run_tx", signals["run_tx"], author="edited")
    assert "has changed" in load(path).meta["warnings"][0]
    (tmp_path / "run_tx.sigmf-meta").unlink()
    with pytest.raises(InputError, match="missing"):
        load(path)


@pytest.mark.parametrize("packing", ["", "gz", "xz", "zip"])
def test_archives_of_two_recordings(record, samples, tmp_path, packing):
    tx, rx = samples(), samples()
    record("rx", rx), record("tx", tx)
    members, path = sorted(tmp_path.iterdir()), tmp_path / f"a.sigmf.{packing}".rstrip(".")
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED)
        if packing == "zip"
        else tarfile.open(path, f"w:{packing}")
    ) as archive:
        for member in members:
            (archive.write if packing == "zip" else archive.add)(member, f"../up/{member.name}")
    capture = load(path)
    assert_array_equal([capture.tx, capture.rx], [tx, rx])
    assert not (tmp_path.parent / "up").exists()


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"datatype": "cq15"}, "core:datatype 'cq15'"),
        ({"num_channels": 3}, "no whole number"),
        ({"num_channels": "two"}, "whole number"),
        ({"num_channels": 10**9}, "limit"),
        ({"trailing_bytes": 10**6}, "shorter than"),
        ({"captures": [{"sample_start": 500}]}, "shorter than"),
        ({"sha512": "0" * 128}, "core:sha512"),
        ({"extensions": [{"name": "zstd", "optional": False}]}, "extension 'zstd'"),
    ],
)
def test_metadata_that_does_not_fit(record, samples, fields, message):
    with pytest.raises(InputError, match=message):
        read(record("a", samples(), **fields))


@pytest.mark.parametrize("name", ["../secret", "{folder}/secret", "C:\\secret"])
def test_a_dataset_outside_the_folder_is_refused(tmp_path, name):
    (tmp_path / "secret").write_bytes(bytes(16))
    (tmp_path / "in").mkdir()
    fields = {"core:datatype": "ci8", "core:dataset": name.format(folder=tmp_path)}
    (tmp_path / "in/a.sigmf-meta").write_text(json.dumps({"global": fields}))
    with pytest.raises(InputError, match="outside its own folder"):
        read(tmp_path / "in/a.sigmf-meta")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_metadata_in_any_encoding(record, samples, encoding):
    path = record("a", samples())
    text = '{"global":\r\n{"datatype": "cf64", "core:author": "Zoë"}}'
    path.write_bytes(text.encode(encoding))
    assert open_signal(path)[0].meta == {"author": "Zoë"}
    path.write_bytes(text.replace('"}}', '",}}').encode(encoding))
    with pytest.raises(InputError, match="line 2"):
        read(path)


def test_different_rates_are_resampled_unless_overridden(record, samples):
    files = {
        "tx": record("a", samples(), sample_rate=1e6),
        "rx": record("b", samples(), sample_rate=2e6),
    }
    assert (len(load(**files).tx), load(**files).sample_rate_hz) == (400, 2e6)
    forced = load(**files, sample_rate_hz=2e6)
    assert (len(forced.tx), forced.sample_rate_hz) == (200, 2e6)
    assert "--tx-rate 1000000" in forced.meta["warnings"][0]
    with pytest.raises(InputError, match=r"NOISE .* 1,000,000 Hz and RX at 2,000,000"):
        load(**files, noise=files["tx"])


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf-meta", ".sigmf-collection"])
def test_the_sigmf_package_validates_and_reads_what_we_write(tmp_path, samples, suffix):
    meta = {"settings": {"frequency_hz": 2.4e9}, "gaps": [{"sample": 50, "lost_samples": 9}]}
    capture = Capture(samples(), samples(90, np.complex64), 2e7, samples(8), meta=meta)
    paths = capture.save(tmp_path / f"a{suffix}")
    for path in paths:
        if path.suffix in (".sigmf", ".sigmf-meta"):
            sigmf.fromfile(str(path)).validate()
    theirs = sigmf.fromfile(str(tmp_path / f"a{suffix}"))
    if suffix == ".sigmf-collection":
        assert_allclose(theirs.get_SigMFFile("a-tx").read_samples(), capture.tx, atol=1e-7)
        theirs = theirs.get_SigMFFile("a-rx")
    assert_array_equal(theirs.read_samples(), capture.rx)
    assert theirs.get_captures()[1] == {
        "core:sample_start": 50,
        "core:global_index": 59,
        "core:frequency": 2.4e9,
    }


def test_our_recordings_work_together_and_apart(tmp_path, samples):
    capture = Capture(samples(), samples())
    capture.save(tmp_path / "a.sigmf-meta")
    tx_path, rx_path = tmp_path / "a-tx.sigmf-meta", tmp_path / "a.sigmf-meta"
    assert_array_equal(load(tx_path).rx, capture.rx)
    assert_array_equal(read(tx_path), capture.tx)
    (tmp_path / "a.sigmf-collection").unlink()
    assert_array_equal(load(tx=tx_path, rx=rx_path).tx, capture.tx)


def test_version_1_of_our_extension_reads_as_it_always_has():
    ours, reference = load(FIXTURES / "capture-v1.sigmf"), load(FIXTURES / "capture-v1.npz")
    for role in ("tx", "rx", "noise", "wanted"):
        assert_array_equal(getattr(ours, role), getattr(reference, role))
    assert (ours.sample_rate_hz, ours.meta) == (reference.sample_rate_hz, reference.meta)
