import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from sdrsic.errors import InputError
from sdrsic.wlan import coding, decode, encode_frame, iter_frames, phy, receiver, traffic, with_fcs
from sdrsic.wlan.transmitter import modulate
from tests.wlan.air import FRAME_POWER, add_noise, burst, noise, rayleigh, shift, stretch

RATES = list(phy.RATES)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def intact(frames):
    return [frame.psdu for frame in frames if frame.fcs_ok]


@pytest.mark.parametrize(
    ("folder", "message", "packet", "fcs_ok"),
    [
        ("annex_i_2016", "I01_message.hex", "I22-I30_packet.csv", True),
        ("annex_g_1999", "G01_message.hex", "G24_packet.csv", False),  # Misprinted in the standard.
    ],
)
def test_the_worked_example_decodes_exactly(data, folder, message, packet, fcs_ok):
    table = np.loadtxt(data / "wlan" / folder / packet, delimiter=",", skiprows=1)
    (frame,) = decode(table[:, 1] + 1j * table[:, 2])
    assert frame.psdu == bytes.fromhex((data / "wlan" / folder / message).read_text())
    assert (frame.start_sample, frame.rate_mbps, frame.fcs_ok) == (0, 36, fcs_ok)
    assert frame.scrambler_seed == 0b1011101


@pytest.mark.parametrize(("rate_mbps", "count"), [(6, 20), (24, 19)])
def test_a_real_access_point_decodes(data, rate_mbps, count):
    stem = data / "wlan" / "openofdm" / f"dot11a_{rate_mbps}mbps"
    frames = decode(np.fromfile(f"{stem}.ci16", "<i2").astype(np.float32).view(np.complex64))
    table = csv.DictReader(stem.with_suffix(".frames.csv").read_text().splitlines())
    assert len(intact(frames)) == count
    for frame, row in zip(frames, table, strict=True):
        assert frame.psdu.hex() == row["psdu_hex"]
        assert abs(frame.start_sample - int(row["start_sample"])) <= 1
        assert frame.carrier_offset_hz == pytest.approx(-35e3, abs=1.5e3)
        assert frame.evm_db < -28
    # The access point counts its seeds up, which shows that our bit order is its own.
    assert set(np.diff([frame.scrambler_seed for frame in frames])) == {1}


@given(st.binary(min_size=1, max_size=300), st.sampled_from(RATES), st.integers(1, 127))
def test_any_octets_come_back(psdu, rate_mbps, seed):
    (frame,) = decode(encode_frame(psdu, rate_mbps, scrambler_seed=seed))
    assert (frame.psdu, frame.rate_mbps, frame.scrambler_seed) == (psdu, rate_mbps, seed)


@pytest.mark.parametrize("rate_hz", [18e6, 20e6, 25e6, 30.72e6, 40e6, 61.44e6, 200e6])
def test_back_to_back_frames_at_any_sample_rate(rng, rate_hz):
    sent, psdus, starts = burst(rng, RATES, oversampling=4)
    samples = stretch(np.pad(sent, (0, 99)), round((len(sent) + 99) * rate_hz / 80e6))
    frames = decode(add_noise(rng, shift(samples, 90e3 / rate_hz), 30, rate_hz / 20e6), rate_hz)
    assert intact(frames) == psdus
    for frame, start in zip(frames, starts, strict=True):
        assert abs(frame.start_sample / rate_hz - start / 80e6) < 80e-9
        assert frame.carrier_offset_hz == pytest.approx(90e3, abs=1e3)
        assert frame.evm_db == pytest.approx(-30, abs=1.2)


def wander(rng, samples, linewidth_hz):
    steps = rng.normal(scale=np.sqrt(2 * np.pi * linewidth_hz / 20e6), size=len(samples))
    return samples * np.exp(1j * np.cumsum(steps))


FAULTS = {
    "offset": lambda rng, x: shift(x, -550e3 / 20e6),
    "dc and carrier leak": lambda rng, x: shift(x + 0.15, 232e3 / 20e6) + 30 - 9j,
    "late echo": lambda rng, x: np.convolve(x, [1, *[0] * 13, 0.7j]),
    "weak first path": lambda rng, x: np.convolve(x, [0.4j, *[0] * 11, 1]),
    "spectral nulls": lambda rng, x: np.convolve(x, [1, 0, 0, 1j]),
    "phase noise": lambda rng, x: wander(rng, x, 1e3),
    "gain drift": lambda rng, x: x * (1 + 0.2 * np.sin(np.arange(len(x)) / 900)),
    "i and q swapped": lambda rng, x: 1j * shift(x, 0.004).conj(),
    "first samples missed": lambda rng, x: x[70:],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_every_rate_survives(rng, fault):
    sent, psdus, _ = burst(rng, RATES, 300)
    frames = decode(add_noise(rng, FAULTS[fault](rng, sent), 32))
    assert intact(frames) == psdus
    assert {frame.mirrored for frame in frames} == {fault == "i and q swapped"}


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(rng, scale):
    sent, psdus, _ = burst(rng, [54, 6], oversampling=2)
    assert intact(decode(sent * scale, 40e6)) == psdus


@pytest.mark.parametrize(
    ("ppm", "rate_mbps", "snr_db"), [(-150, 6, 2), (40, 54, 22), (150, 48, 22)]
)
def test_the_longest_frames_survive_a_clock_offset(rng, ppm, rate_mbps, snr_db):
    sent, psdus, _ = burst(rng, [rate_mbps], 4095, oversampling=2)
    sent = np.pad(sent, (0, 2**18 - len(sent)))
    (frame,) = decode(add_noise(rng, stretch(sent, round(2**17 * (1 + ppm * 1e-6))), snr_db))
    assert [frame.psdu] == psdus
    assert frame.evm_db == pytest.approx(-snr_db, abs=1)


def test_weak_frames_between_strong_ones(rng):
    parts = [burst(rng, [12]) for _ in range(8)]
    samples = np.concatenate([x[:-2] * 100 ** (n % 2) for n, (x, _, _) in enumerate(parts)])
    assert intact(decode(add_noise(rng, samples, 12))) == [psdus[0] for _, psdus, _ in parts]


def test_a_spur_stronger_than_the_frames(rng):
    sent, psdus, _ = burst(rng, [6, 12] * 4)
    assert intact(decode(add_noise(rng, sent, 15) + shift(np.full(len(sent), 3), 0.1234))) == psdus


@pytest.mark.parametrize("burst_samples", [600, 30_000])
def test_a_loud_coloured_burst_hides_no_frame_after_it(rng, burst_samples):
    sent, psdus, _ = burst(rng, [12] * 8)
    loud = np.convolve(noise(rng, burst_samples, 1e5), [1, 1.5j, -1])
    assert intact(decode(add_noise(rng, np.concatenate([loud, sent]), 6))) == psdus


def test_distortion_beside_the_channel(rng):
    sent, psdus, _ = burst(rng, [24] * 8, oversampling=2)
    spectrum = np.fft.fft(noise(rng, len(sent), 300))
    spectrum[np.abs(np.fft.fftfreq(len(sent), 1 / 40e6)) < 9e6] = 0
    assert intact(decode(add_noise(rng, sent, 14, 2) + np.fft.ifft(spectrum), 40e6)) == psdus


# At these levels plain Viterbi decoding with a known channel loses a tenth of the frames or more.
@pytest.mark.parametrize(("rate_mbps", "snr_db"), [(6, -0.3), (12, 2.7), (24, 8.3), (54, 17)])
def test_sensitivity(rng, rate_mbps, snr_db):
    sent, psdus, _ = burst(rng, [rate_mbps] * 60, 200)
    frames = decode(add_noise(rng, shift(sent, 0.003), snr_db))
    assert set(intact(frames)) <= set(psdus)
    assert len(intact(frames)) >= 57
    assert np.median([frame.evm_db for frame in frames]) == pytest.approx(-snr_db, abs=0.7)


def test_the_fast_path_alone_decodes_good_frames_and_reports_what_the_thorough_one_would(
    rng, monkeypatch
):
    sent, psdus, _ = burst(rng, RATES, 600, oversampling=2)
    sent = stretch(np.pad(sent, (0, 120_000 - len(sent))), 60_001)  # 17 ppm.
    samples = add_noise(rng, shift(wander(rng, np.convolve(sent, [1, 0.4j]), 100), 0.004), 24)
    both = []
    for skipped in ("demodulate", "demodulate_quickly"):
        with monkeypatch.context() as patch:
            patch.setattr(receiver, skipped, lambda *_: None)
            both.append(decode(samples))
        assert intact(both[-1]) == psdus
    for quick, thorough in zip(*both, strict=True):
        assert quick.evm_db == pytest.approx(thorough.evm_db, abs=0.2)
        assert quick.carrier_offset_hz == pytest.approx(thorough.carrier_offset_hz, abs=150)
        assert np.mean(abs(quick.points - thorough.points) ** 2) < 1e-3


def test_near_the_sensitivity_few_frames_need_the_thorough_path(rng, monkeypatch):
    sent, psdus, _ = burst(rng, [24] * 40, 1000)
    samples, both = add_noise(rng, shift(sent, 0.003), 8), []
    for skipped in ("demodulate", "demodulate_quickly"):
        with monkeypatch.context() as patch:
            patch.setattr(receiver, skipped, lambda *_: None)
            both.append({frame.psdu: frame.evm_db for frame in decode(samples) if frame.fcs_ok})
    quick, thorough = both
    assert quick.keys() <= set(psdus)
    assert len(quick) >= 36
    for psdu in quick.keys() & thorough.keys():
        assert quick[psdu] == pytest.approx(thorough[psdu], abs=0.2)


def test_the_shortest_frame_is_found_under_a_spur_between_two_loud_ones(rng):
    parts = [burst(rng, [rate], octets) for rate, octets in ((24, 500), (6, 5), (24, 500))]
    samples = np.concatenate(
        [x[:-2] * size for (x, _, _), size in zip(parts, (9, 1, 9), strict=True)]
    )
    samples = add_noise(rng, samples, 15) + shift(np.full(len(samples), 4), 0.1234)
    assert intact(decode(samples)) == [psdus[0] for _, psdus, _ in parts]


def test_linear_algebra_keeps_to_one_thread(rng, monkeypatch):
    solve, threads = np.linalg.solve, set()

    def watched(*arguments):
        threads.update(
            each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
        )
        return solve(*arguments)

    monkeypatch.setattr(np.linalg, "solve", watched)
    with threadpool_limits(2):
        decode(encode_frame(b"no valid FCS", 12))
    assert threads == {1}


def test_fading_channels(rng):
    parts = [burst(rng, [12]) for _ in range(40)]
    samples = np.concatenate([np.convolve(x, rayleigh(rng, 2)) for x, _, _ in parts])
    assert len(intact(decode(add_noise(rng, samples, 7)))) >= 38


def test_a_wrong_fcs_that_was_sent_is_not_repaired(rng):
    psdu = with_fcs(b"short")
    sent = [(int.from_bytes(psdu) ^ 1 << bit).to_bytes(len(psdu)) for bit in range(0, 72, 3)]
    samples = np.concatenate([encode_frame(octets, 12) for octets in sent]) / np.sqrt(FRAME_POWER)
    frames = decode(add_noise(rng, samples, 10))
    assert [(frame.psdu, frame.fcs_ok) for frame in frames] == [(octets, False) for octets in sent]


class Watched:
    def __init__(self, samples):
        self.samples, self.longest = samples, 0

    def __len__(self):
        return len(self.samples)

    def __getitem__(self, span):
        self.longest = max(self.longest, len(self.samples[span]))
        return self.samples[span]


def test_long_input_is_read_in_blocks_and_loses_no_frame_between_them(rng):
    source = Watched(traffic(400_000, rng, rate_mbps=54, octets=(600, 2000), gap_samples=7))
    frames = list(iter_frames(source))
    numbers = [int.from_bytes(psdu[22:24], "little") >> 4 for psdu in intact(frames)]
    assert numbers == list(range(len(frames)))
    assert frames[-1].end_sample > len(source) - phy.RATES[54].frame_samples(2000)
    assert source.longest < 70_000


PREAMBLE = encode_frame(b"a", 6)[:320]
NOT_FRAMES = {
    "empty": lambda rng: np.zeros(0, complex),
    "one sample": lambda rng: np.ones(1, complex),
    "silence": lambda rng: np.zeros(5000, complex),
    "dc": lambda rng: np.ones(5000),
    "noise": lambda rng: noise(rng, 2_000_000),
    "coloured noise": lambda rng: np.convolve(noise(rng, 50_000), np.ones(9)),
    "tone on a subcarrier": lambda rng: shift(np.ones(30_000), 8 / 64),
    "short training": lambda rng: np.tile(PREAMBLE[:160], 100),
    "preambles": lambda rng: np.tile(PREAMBLE, 30),
    "preambles in noise": lambda rng: add_noise(rng, np.tile(np.pad(PREAMBLE, (0, 999)), 60), 40),
    "headers": lambda rng: np.tile(encode_frame(bytes(900), 6)[:400], 80),
}


@pytest.mark.parametrize("kind", NOT_FRAMES)
def test_no_frame_where_none_was_sent(rng, kind):
    assert decode(NOT_FRAMES[kind](rng)) == []


@pytest.mark.parametrize("silence", [0, 4000])
def test_a_cut_frame_is_no_frame(rng, silence):
    sent, _, _ = burst(rng, [12], 200)
    for end in range(50, len(sent) - 80, 171):
        assert decode(add_noise(rng, np.pad(sent[:end], (0, silence)), 20)) == []


@pytest.mark.parametrize("claimed_octets", [0, 1, 60, 101, 400, 4095])
@pytest.mark.parametrize("parity_error", [0, 1])
def test_a_corrupt_length_hides_no_later_frame(rng, claimed_octets, parity_error):
    rate = phy.RATES[12]
    signal = np.r_[rate.field, 0, claimed_octets >> np.arange(19) & 1].astype(np.uint8)
    signal[17] = (signal.sum() + parity_error) % 2
    spectra, rows = coding.frame_spectra([with_fcs(rng.bytes(96))], [5], rate)
    spectra[0, phy.DATA_LANES] = coding.map_bits(signal, phy.SIGNAL_RATE)
    liar = modulate(spectra, rows) / np.sqrt(FRAME_POWER)
    later, psdus, _ = burst(rng, [24] * 6, 200)
    frames = decode(add_noise(rng, np.concatenate([liar, later]), 25))
    assert intact(frames) == psdus
    assert len(frames) <= len(psdus) + 1 - parity_error


@pytest.mark.parametrize(
    ("samples", "rate_hz", "named"),
    [
        (np.r_[np.ones(700), np.nan], 20e6, "sample 700"),
        (np.ones((9, 2)), 20e6, "1-D"),
        (np.ones(9), 2e6, "cannot hold"),
        (np.ones(9), 1e12, "decimate"),
        (np.ones(9), np.nan, "positive"),
    ],
)
def test_unusable_input_is_named(samples, rate_hz, named):
    with pytest.raises(InputError, match=named):
        decode(samples, rate_hz)
