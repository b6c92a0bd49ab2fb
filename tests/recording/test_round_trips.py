import itertools

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, load, open_recording, open_signal, save, stream_writer

WHOLE = [".npz", ".mat", ".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf-collection"]
ERRORS = {".npy": 0, ".cf64": 0, ".csv": 0, ".cf32": 1e-7, ".wav": 1e-7}
ERRORS |= {".ci32": 2**-31, ".ci16": 2**-15, ".ci8": 2**-7, ".cu8": 2**-7}

signals = st.sampled_from([np.complex64, np.complex128]).flatmap(
    lambda dtype: arrays(
        dtype, st.integers(2, 40), elements={"allow_nan": False, "allow_infinity": False}
    )
)


@pytest.mark.parametrize("suffix", WHOLE[:4])
@settings(max_examples=12)
@given(tx=signals, rx=signals, noise=st.none() | signals, note=st.text(), data=st.data())
def test_whole_captures_come_back_exactly(tmp_path_factory, suffix, tx, rx, noise, note, data):
    path = tmp_path_factory.mktemp("trip") / f"run{suffix}"
    rate_hz = data.draw(st.none() | st.floats(1, 1e10))
    save(Capture(tx, rx, rate_hz, noise, rx[::-1], {"note": note}), path)
    back = load(path)
    for stored, original in ((back.tx, tx), (back.rx, rx), (back.noise, noise)):
        assert_array_equal(stored, original, strict=True)
    assert_array_equal(back.wanted, rx[::-1])
    assert (back.sample_rate_hz, back.meta["note"]) == (rate_hz, note)
    assert "warnings" not in back.meta


def test_tx_and_rx_in_any_mix_of_formats(tmp_path, samples):
    capture, files = Capture(samples(), samples(150), 1e6), {}
    for suffix in [*WHOLE[:3], *ERRORS]:
        paths = capture.save(tmp_path / f"run{suffix}")
        files[suffix] = paths[0], paths[-1]
    for first, second in itertools.product(files, repeat=2):
        back = load(tx=files[first][0], rx=files[second][1])
        assert_allclose(back.tx, capture.tx, rtol=0, atol=ERRORS.get(first, 0))
        assert_allclose(back.rx, capture.rx, rtol=0, atol=ERRORS.get(second, 0))
        assert "warnings" not in back.meta


@pytest.mark.parametrize("suffix", [*WHOLE, ".npy", ".cf32", ".wav", ".csv"])
def test_streaming_in_any_blocks(tmp_path, samples, suffix):
    x, path = samples(300, np.complex64), tmp_path / f"out{suffix}"
    with stream_writer(path, names=["residual"], sample_rate_hz=1e6, meta={"a": 1}) as writer:
        for block in np.split(x, [0, 1, 100, 100, 299]):
            writer.write(residual=block)
        writer.attach(model_weights=x[:7], model="{}")
        writer.meta["late"] = True
        assert not list(tmp_path.iterdir())
    assert sorted(tmp_path.iterdir()) == sorted(writer.paths)
    signal, _ = open_signal(path)
    assert_array_equal(signal[:].astype(np.complex64), x)
    assert signal.meta.get("late", False) == (suffix in WHOLE)


def test_a_streamed_pair_keeps_its_noise(tmp_path, samples):
    tx, rx, noise = samples(), samples(), samples(20)
    with stream_writer(tmp_path / "a.sigmf", names=["tx", "rx"]) as writer:
        writer.write(tx=tx, rx=rx)
        writer.attach(noise=noise, wanted=None)
    capture = load(tmp_path / "a.sigmf")
    assert_array_equal([capture.tx, capture.rx], [tx, rx])
    assert_array_equal(capture.noise, noise)


def test_bad_outputs_fail_before_the_first_block(tmp_path):
    (tmp_path / "a-rx.cf32").touch()
    for name, message in {
        "a.cf32": "--force",
        "a.bin": "no format",
        "a.wav": "sample rate",
        "a-rx.cf32/a.npz": "is a file",
    }.items():
        with pytest.raises(InputError, match=message):
            stream_writer(tmp_path / name, names=["tx", "rx"]).__enter__()


def test_a_file_can_replace_the_one_that_it_is_read_from(tmp_path, samples):
    tx, rx, noise, path = samples(), samples(), samples(), tmp_path / "a.npz"
    Capture(tx, rx, noise=noise).save(path)
    save(open_recording(path, swap_iq="rx"), path, overwrite=True)
    back = load(path)
    assert_array_equal([back.tx, back.rx, back.noise], [tx, 1j * rx.conj(), 1j * noise.conj()])


@pytest.mark.parametrize(
    ("file", "options", "tx", "rx"),
    [
        ("epfl-10dbm/fdTestbedData20MHz10dBm.mat", {}, ["txSamples"], ["analogResidual"]),
        (
            "usrp-multitone/LabViewData_Sync_Multitone.mat",
            {},
            ["Sig_I_Tx", "Sig_Q_Tx"],
            ["Sig_I_Rx", "Sig_Q_Rx"],
        ),
        (
            "weblab-ofdm/espectros.mat",
            {"tx_var": "ofdmModOut_geral", "rx_var": "y_sync_nodpd_geral"},
            ["ofdmModOut_geral"],
            ["y_sync_nodpd_geral"],
        ),
    ],
)
def test_measured_matlab_files_read_as_scipy_reads_them(data, file, options, tx, rx):
    capture, theirs = load(data / file, **options), scipy.io.loadmat(data / file, squeeze_me=True)
    for ours, names in ((capture.tx, tx), (capture.rx, rx)):
        assert_array_equal(ours, sum(theirs[name] * 1j**k for k, name in enumerate(names)))
    assert_array_equal(capture.noise, theirs.get("noiseSamples"))


def test_measured_text_reads_as_numpy_reads_it(data):
    tx, rx = data / "opendpd-apa/test_input.csv", data / "opendpd-apa/test_output.csv"
    assert_array_equal(load(tx=tx, rx=rx).rx, np.loadtxt(rx, delimiter=",", skiprows=1) @ [1, 1j])
