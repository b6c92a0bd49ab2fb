import struct
import wave

import numpy as np
import pytest
import scipy.io.wavfile
from numpy.testing import assert_allclose, assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import Capture, load, open_signal
from sdrsic.recording.formats import wav

EXPECTED = [-1 + 0.5j, 0.25j]
STORED = {
    "cf32": np.array([-1, 0.5, 0, 0.25], "<f4"),
    "cf64": np.array([-1, 0.5, 0, 0.25], "<f8"),
    "ci32": np.array([-(2**31), 2**30, 0, 2**29], "<i4"),
    "ci16": np.array([-32768, 16384, 0, 8192], "<i2"),
    "ci8": np.array([-128, 64, 0, 32], "i1"),
    "cu8": np.array([0, 192, 128, 160], "u1"),
}


def read(path, **options):
    return open_signal(path, **options)[0][:]


@pytest.mark.parametrize("dtype", STORED)
def test_raw_types_by_extension_or_option(tmp_path, dtype):
    for name in (f"a.{dtype.upper()}", "a.dat"):
        STORED[dtype].tofile(tmp_path / name)
    assert_array_equal(read(tmp_path / f"a.{dtype.upper()}"), EXPECTED)
    assert_array_equal(read(tmp_path / "a.dat", dtype=dtype), EXPECTED)
    assert read(tmp_path / "a.dat", dtype=dtype).itemsize == (16 if dtype in "cf64 ci32" else 8)


@pytest.mark.parametrize("name", ["a.dat", "a.bin", "a.iq", "a.raw", "a", "a.sigmf-data"])
def test_the_type_is_never_guessed(tmp_path, samples, name):
    samples(dtype=np.complex64).tofile(tmp_path / name)
    with pytest.raises(InputError, match="--dtype"):
        read(tmp_path / name)


def test_a_wrong_type_or_a_cut_sample_is_noticed(tmp_path, samples):
    (samples(2000).view(float) * 2000).astype("<i2").tofile(tmp_path / "a.cf32")
    with pytest.raises(InputError, match="does not look like cf32"):
        read(tmp_path / "a.cf32")
    (tmp_path / "b.ci16").write_bytes(bytes(10))
    with pytest.raises(InputError, match="last 2 bytes"):
        read(tmp_path / "b.ci16")
    (tmp_path / "c.cf32").write_bytes(b"\t\x07\x02\0\4strt\x0b\x02\0\7rx_rate".ljust(80))
    with pytest.raises(InputError, match="File Meta Sink"):
        read(tmp_path / "c.cf32")


def test_dtype_goes_to_the_file_that_needs_it(tmp_path):
    for name, dtype in {
        "a.cf32": "cf32",
        "a.dat": "cf32",
        "b.dat": "ci16",
        "b.sc16": "ci16",
    }.items():
        STORED[dtype].tofile(tmp_path / name)
    for tx, dtype in (("a.cf32", "ci16"), ("a.dat", "cf32,sc16")):
        capture = load(tx=tmp_path / tx, rx=tmp_path / "b.dat", dtype=dtype)
        assert_array_equal([capture.tx, capture.rx], [EXPECTED, EXPECTED])
        assert capture.meta == {"full_scale": 1}
    with pytest.raises(InputError, match="different types"):
        load(tx=tmp_path / "a.cf32", rx=tmp_path / "b.sc16", dtype="ci16")


@pytest.mark.parametrize(("scale", "message"), [(2, "clip"), (1e-6, "to zero")])
def test_integers_that_would_spoil_a_signal_are_not_written(tmp_path, samples, scale, message):
    with pytest.raises(InputError, match=message):
        Capture(samples(), scale * samples()).save(tmp_path / "a.ci16")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("dtype", ["cf32", "cf64", "ci32", "ci16", "cu8"])
def test_wav_as_scipy_writes_it(tmp_path, dtype):
    scipy.io.wavfile.write(tmp_path / "a.wav", 2_000_000, STORED[dtype].reshape(-1, 2))
    signal, rate_hz = open_signal(tmp_path / "a.wav")
    assert_array_equal(signal[:], EXPECTED)
    assert rate_hz == 2e6
    assert_array_equal(read(tmp_path / "a.wav", swap_iq=True), [0.5 - 1j, 0.25])


def test_24_bit_wav_with_two_signals(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((4, 3, 48000, 0, "NONE", ""))
        counts = [-(2**23), 2**22, 1, -1, 0, 2**21, 2, -2]
        file.writeframes(b"".join(n.to_bytes(3, "little", signed=True) for n in counts))
    capture = load(tmp_path / "a.wav")
    assert_array_equal(capture.tx, EXPECTED)
    assert_array_equal(capture.rx * 2**23, [1 - 1j, 2 - 2j])


def riff(*chunks):
    body = b"".join(struct.pack("<4sI", n, len(d)) + d + bytes(len(d) % 2) for n, d in chunks)
    return struct.pack("<4sI4s", b"RIFF", len(body) + 4, b"WAVE") + body


def test_extensible_wav_with_other_chunks_and_several_of_data(tmp_path):
    header = struct.pack("<HHIIHHHHII12x", 0xFFFE, 2, 8, 32, 4, 16, 22, 16, 3, 1)
    data = STORED["ci16"].tobytes()
    chunks = [(b"auxi", b"odd"), (b"fmt ", header), (b"data", data[:4]), (b"kiwi", bytes(10))]
    (tmp_path / "a.wav").write_bytes(riff(*chunks, (b"data", data[4:]), (b"LIST", b"note")))
    assert_array_equal(read(tmp_path / "a.wav"), EXPECTED)


def test_wav_from_a_recorder_that_was_stopped(tmp_path):
    header = struct.pack("<HHIIHH", 1, 2, 8, 32, 4, 16)
    (tmp_path / "a.wav").write_bytes(
        riff((b"fmt ", header), (b"data", b"")) + STORED["ci16"].tobytes()
    )
    signal, _ = open_signal(tmp_path / "a.wav")
    assert_array_equal(signal[:], EXPECTED)
    assert "lacks the length" in signal.meta["warnings"][0]


def test_rf64_past_four_gibibytes(tmp_path):
    length = 2**29 + 2
    with (tmp_path / "a.wav").open("wb") as file:  # A sparse file: it takes no room.
        file.write(wav.header(length, 1000))
        file.seek(8 * (length - 2), 1)
        file.write(STORED["cf32"].tobytes())
    signal, _ = open_signal(tmp_path / "a.wav")
    assert (len(signal), signal.meta) == (length, {})
    assert_array_equal(signal[-2:], EXPECTED)
    assert scipy.io.wavfile.read(tmp_path / "a.wav", mmap=True)[1].shape == (length, 2)


def test_scipy_reads_our_wav(tmp_path, samples):
    capture = Capture(samples(), samples(), 1e6)
    capture.save(tmp_path / "a.wav")
    rate_hz, data = scipy.io.wavfile.read(tmp_path / "a-rx.wav")
    assert rate_hz == 1e6
    assert_allclose(data @ [1, 1j], capture.rx, atol=1e-7)


@pytest.mark.parametrize(
    ("code", "channels", "frame_bytes", "message"),
    [(7, 2, 2, "compressed"), (1, 0, 4, "contradicts"), (1, 3, 6, "3 channels")],
)
def test_wav_that_is_not_iq(tmp_path, code, channels, frame_bytes, message):
    header = struct.pack("<HHIIHH", code, channels, 8, 32, frame_bytes, 8)
    (tmp_path / "a.wav").write_bytes(riff((b"fmt ", header), (b"data", bytes(12))))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.wav")
