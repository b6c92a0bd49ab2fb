import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError
from sdrsic.wlan import (
    PEAK_AMPLITUDE,
    Traffic,
    coding,
    decode,
    encode_frame,
    phy,
    traffic,
    with_fcs,
)

EXAMPLES = [
    ("annex_g_1999/G01_message.hex", "annex_g_1999/G24_packet.csv"),
    ("annex_i_2016/I01_message.hex", "annex_i_2016/I22-I30_packet.csv"),
]


@pytest.mark.parametrize(("message", "packet"), EXAMPLES)
@pytest.mark.parametrize("oversampling", [1, 4])
def test_matches_the_worked_example(data, message, packet, oversampling):
    psdu = bytes.fromhex((data / "wlan" / message).read_text())
    table = np.loadtxt(data / "wlan" / packet, delimiter=",", skiprows=1)
    frame = encode_frame(psdu, 36, scrambler_seed=0b1011101, oversampling=oversampling)
    frame = frame[oversampling - 1 :: oversampling]
    assert np.abs(frame - (table[:, 1] + 1j * table[:, 2])).max() < 0.001


def reference_symbols(bits, carrier_bits, stolen):
    """Clause 17 one bit at a time. `stolen` marks the coder outputs of a period left unsent."""
    register, coded = 0, []
    for bit in bits:
        register = register >> 1 | int(bit) << 6
        coded += [(register & 0o133).bit_count() % 2, (register & 0o171).bit_count() % 2]
    coded = [bit for n, bit in enumerate(coded) if stolen[n % len(stolen)] == "."]
    size, s = 48 * carrier_bits, max(carrier_bits // 2, 1)
    axis = {
        1: {"0": -1, "1": 1},
        2: {"00": -3, "01": -1, "11": 1, "10": 3},
        3: {"000": -7, "001": -5, "011": -3, "010": -1, "110": 1, "111": 3, "101": 5, "100": 7},
    }[s]
    points = []
    for start in range(0, len(coded), size):
        text = ""
        for j in range(size):  # The standard's deinterleaver: the inverse of what we implement.
            i = s * (j // s) + (j + 16 * j // size) % s
            text += str(coded[start + 16 * i - (size - 1) * (16 * i // size)])
        for k in range(0, size, carrier_bits):
            imag = axis[text[k + s : k + 2 * s]] if carrier_bits > 1 else 0
            points.append(complex(axis[text[k : k + s]], imag))
    return np.array(points) / np.sqrt({1: 1, 2: 2, 4: 10, 6: 42}[carrier_bits])


@pytest.mark.parametrize(
    ("mbps", "carrier_bits", "stolen"),
    [
        (6, 1, ".."), (9, 1, "...xx."), (12, 2, ".."), (18, 2, "...xx."),
        (24, 4, ".."), (36, 4, "...xx."), (48, 6, "...x"), (54, 6, "...xx."),
    ],
)  # fmt: skip
def test_every_rate_matches_a_plain_loop(mbps, carrier_bits, stolen):
    bits = np.random.default_rng(mbps).integers(0, 2, 3 * 4 * mbps, dtype=np.uint8)
    ours = coding.map_bits(bits, phy.RATES[mbps]).ravel()
    np.testing.assert_allclose(ours, reference_symbols(bits, carrier_bits, stolen), atol=1e-6)


@pytest.mark.parametrize("rate_mbps", [6, 54])
@pytest.mark.parametrize("oversampling", [2, 4])
def test_spectrum_is_inside_the_mask(rate_mbps, oversampling):
    size = 300 * oversampling  # A Hann window then resolves 100 kHz.
    rng = np.random.default_rng(0)
    samples = traffic(400 * size, rng, oversampling=oversampling, rate_mbps=rate_mbps)
    density = np.mean(np.abs(np.fft.fft(samples.reshape(-1, size) * np.hanning(size))) ** 2, axis=0)
    offset_mhz = np.abs(np.fft.fftfreq(size, 1 / (20 * oversampling)))
    mask_db = np.interp(offset_mhz, [9, 11, 20, 30], [0, -20, -28, -40])
    assert np.all(10 * np.log10(density / density.max()) <= mask_db)


@pytest.mark.parametrize("oversampling", [1, 3])
def test_traffic_has_unit_power_and_bounded_peaks(oversampling):
    samples = traffic(1_000_000, np.random.default_rng(1), oversampling=oversampling)
    assert samples.dtype == np.complex64
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, abs=0.004)
    assert np.abs(samples).max() <= PEAK_AMPLITUDE


@given(st.lists(st.integers(0, 9000), min_size=1, max_size=5), st.integers(0, 50))
def test_traffic_is_the_same_in_any_chunking(sizes, gap_samples):
    settings = {"oversampling": 2, "gap_samples": gap_samples, "octets": (40, 200)}
    stream = Traffic(np.random.default_rng(2), **settings)
    whole = traffic(sum(sizes), np.random.default_rng(2), **settings)
    np.testing.assert_array_equal(np.concatenate([stream.take(n) for n in sizes]), whole)


@given(st.binary(max_size=40))
def test_fcs_leaves_the_standard_remainder(octets):
    assert zlib.crc32(with_fcs(octets)) == 0x2144DF1C


@pytest.mark.parametrize(
    ("psdu", "rate_mbps", "more", "named"),
    [
        (b"a", 11, {}, "no rate"),
        (b"", 6, {}, "octets"),
        (bytes(4096), 6, {}, "octets"),
        (b"a", 6, {"scrambler_seed": 0}, "seed"),
        (b"a", 6, {"oversampling": 1.5}, "whole number"),
    ],
    ids=["rate", "empty", "long", "seed", "oversampling"],
)
def test_impossible_frames_are_refused(psdu, rate_mbps, more, named):
    with pytest.raises(InputError, match=named):
        encode_frame(psdu, rate_mbps, **more)


@pytest.mark.parametrize("octets", [(36, 40), (200, 200), (300, 4095)])
def test_traffic_draws_what_numpy_would_frame_by_frame(octets):
    ours, plain = np.random.default_rng(3), np.random.default_rng(3)
    frames = decode(traffic(70_001, ours, rate_mbps=54, octets=octets))
    for frame in [*frames, None]:  # The last one was drawn, and cut.
        payload = plain.bytes(int(plain.integers(*octets, endpoint=True)) - 36)
        seed = plain.integers(1, 128)
        assert frame is None or (frame.psdu[32:-4], frame.scrambler_seed) == (payload, seed)
    assert len(frames) > 5
    assert ours.random() == plain.random()
