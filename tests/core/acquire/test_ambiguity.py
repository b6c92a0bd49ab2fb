"""One search, as a stream makes it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic import InputError
from sdrsic.core.acquire import search
from sdrsic.wlan import traffic
from tests.core.acquire.signals import WAVEFORMS, heard, turning
from tests.scenes import band_limited, white

pytestmark = pytest.mark.filterwarnings("error")

SPAN, DELAYS = range(9000, 17_192), range(8192)
SAMPLES = 20_000


@given(
    waveform=st.sampled_from(["noise", "white", "wlan", "fsk"]),
    delay=st.integers(0, 8191),
    cycles=st.just(0.0) | st.floats(1e-4, 0.49) | st.floats(-0.49, -1e-4),
    conjugated=st.booleans(),
    decades=st.tuples(st.integers(-150, 150), st.integers(-150, 150)),
    single=st.booleans(),
)
def test_any_delay_offset_and_scale(waveform, delay, cycles, conjugated, decades, single):
    rng = np.random.default_rng(delay)
    tx = WAVEFORMS[waveform](rng, SAMPLES)
    rx = heard(rng, tx.conj() if conjugated else tx, delay, cycles=cycles) + 5 - 3j
    delays = range(delay, delay + 1) if single else DELAYS
    found = search(tx * 10.0 ** decades[0], rx * 10.0 ** decades[1], SPAN, delays)
    assert (found.delay_samples, found.conjugated, found.detected_from) == (delay, conjugated, 9000)
    assert found.carrier_offset_cycles == pytest.approx(cycles, abs=5e-6 if cycles else 0)
    assert found.coherence > 0.9


@given(on_at=st.integers(9020, 14_900), cycles=st.sampled_from([0, 0.2]))
def test_the_amplifier_comes_on_within_the_span(on_at, cycles):
    rng = np.random.default_rng(on_at)
    tx = band_limited(rng, SAMPLES)
    rx = heard(rng, tx, 40, cycles=cycles, gain=np.arange(SAMPLES) >= on_at)
    assert on_at <= search(tx, rx, SPAN, DELAYS).detected_from <= on_at + 6


@pytest.mark.parametrize("snr_db", [-10, 0, 10])
def test_coherence_is_the_share_explained(snr_db):
    rng = np.random.default_rng(1)
    tx = white(rng, SAMPLES)
    share = 1 / (1.0425 + 10 ** (-snr_db / 10))  # The other paths hold 0.0425.
    found = search(tx, heard(rng, tx, 7, snr_db), SPAN, DELAYS)
    assert found.coherence == pytest.approx(share, rel=0.25)


@pytest.mark.parametrize(("near", "delay"), [(0, 100), (2400, 2100), (2700, 3100)])
def test_a_tie_goes_to_the_nearest(near, delay):
    rng = np.random.default_rng(2)
    tx = np.tile(band_limited(rng, 1000), 20)
    assert search(tx, heard(rng, tx, 1100), SPAN, DELAYS, near=near).delay_samples == delay
    tone = turning(0.031, SAMPLES)
    assert search(tone, heard(rng, tone, 1100), SPAN, DELAYS, near=near).delay_samples == near


UNRELATED = {
    "white": white,
    "narrow": lambda rng, n: band_limited(rng, n, 0.004),
    "fsk": WAVEFORMS["fsk"],
    "pulses": lambda rng, n: WAVEFORMS["pulses"](rng, n) + 0.01 * white(rng, n),
    "wlan": lambda rng, n: traffic(n, rng),
    "wlan, oversampled": lambda rng, n: traffic(n, rng, oversampling=4),
    "wlan, short frames": lambda rng, n: traffic(n, rng, octets=(100, 400), gap_samples=300),
}


@pytest.mark.parametrize("name", UNRELATED)
def test_a_stranger_of_the_same_kind_is_not_detected(name):
    tx, rx = (UNRELATED[name](np.random.default_rng(seed), 50_000) for seed in (3, 4))
    for start in range(0, 40_000, 8192):
        assert search(tx, rx, range(start, start + 8192), DELAYS) is None


@pytest.mark.parametrize("name", ["tone", "carrier", *WAVEFORMS])
def test_nothing_is_detected_in_noise_or_silence(name):
    rng = np.random.default_rng(5)
    others = {"tone": lambda _, n: turning(0.1, n), "carrier": lambda _, n: turning(0, n)}
    tx = (WAVEFORMS | others)[name](rng, SAMPLES)
    assert search(tx, white(rng, SAMPLES), SPAN, DELAYS) is None
    assert search(tx, np.zeros(SAMPLES, complex), SPAN, DELAYS) is None
    assert search(0 * tx, tx, SPAN, DELAYS) is None


@given(
    sizes=st.tuples(st.integers(0, 3000), st.integers(0, 3000)),
    span=st.tuples(st.integers(-50, 3000), st.integers(0, 3000)),
    delays=st.tuples(st.integers(-4000, 4000), st.integers(0, 4000)),
    kept=st.sampled_from([1, 0.01, 0.001]),
)
def test_odd_sizes_never_raise(sizes, span, delays, kept):
    rng = np.random.default_rng(6)
    values = white(rng, 3000) * (rng.random(3000) < kept)
    delays = range(delays[0], sum(delays))
    found = search(values[: sizes[0]], values[: sizes[1]], range(span[0], sum(span)), delays)
    assert found is None or found.delay_samples in delays


def test_it_reads_only_what_the_delays_reach_and_names_a_nan():
    rng = np.random.default_rng(7)
    tx = band_limited(rng, SAMPLES)
    rx = heard(rng, tx, 150)
    tx[: SPAN.start - 199] = tx[SPAN.stop - 100 :] = rx[: SPAN.start] = rx[SPAN.stop :] = np.nan
    assert search(tx, rx, SPAN, range(100, 200)).delay_samples == 150
    with pytest.raises(InputError, match="TX sample 8800 is NaN"):
        search(tx, rx, SPAN, range(100, 201))


def test_each_delay_that_is_tried_is_logged(caplog):
    rng = np.random.default_rng(8)
    tx = band_limited(rng, SAMPLES)
    with caplog.at_level("DEBUG", "sdrsic"):
        search(tx, heard(rng, tx, 150), SPAN, DELAYS)
        search(tx, white(rng, SAMPLES), SPAN, DELAYS)
    first, *others = caplog.messages
    assert first.startswith("delay 150 ")
    assert first.endswith("kept")
    assert {message.split()[-1] for message in others} == {"dropped"}


@pytest.mark.parametrize(
    ("ours", "theirs", "gain", "cycles"),
    [
        ((0.1,), (0.13,), 1.5, 0),
        ((0.36,), (0.3627,), 8, 0),
        ((0.2,), (-0.2,), 4, 0),
        ((-0.081,), (-0.253, 0.4), 2, 5e-5),
        ((-0.16, 0.25, 0.08), (-0.23,), 6, 0),
        ((0,), (0.05,), 2, 0),
    ],
)
def test_a_stronger_tone_is_not_ours_when_ours_is_there(ours, theirs, gain, cycles):
    rng = np.random.default_rng(9)
    tx, wanted = (sum(turning(each, SAMPLES) for each in tones) for tones in (ours, theirs))
    found = search(tx, heard(rng, tx, 7, cycles=cycles) + gain * wanted, SPAN, DELAYS)
    assert (found.conjugated, found.detected_from) == (False, SPAN.start)
    assert found.carrier_offset_cycles == pytest.approx(cycles, abs=3e-6 * bool(cycles))
    assert found.coherence < 0.5


def two_bands(rng, width, cycles):
    return [
        band_limited(rng, SAMPLES, width) * turning(each, SAMPLES) for each in (cycles, -cycles)
    ]


@pytest.mark.parametrize(("spacing", "cycles"), [(0.05, 0), (0.12, 1e-3)])
def test_intermodulation_alone_is_found(spacing, cycles):
    rng = np.random.default_rng(10)
    a, b = two_bands(rng, 0.04, spacing)
    found = search(a + b, heard(rng, a * a * b.conj(), 300, 15, cycles), SPAN, DELAYS)
    assert (found.delay_samples, found.by_distortion) == (300, True)
    assert found.carrier_offset_cycles == pytest.approx(cycles, abs=5e-6 * bool(cycles))
    assert not search(a + b, heard(rng, a + b, 300), SPAN, DELAYS).by_distortion
    assert search(sum(two_bands(rng, 0.04, spacing)), a * a * b.conj(), SPAN, DELAYS) is None


def test_regrowth_between_two_bands_is_found():
    rng = np.random.default_rng(11)
    tx = sum(two_bands(rng, 0.1, 0.1))
    gap = np.abs(np.fft.fftfreq(SAMPLES)) < 0.025
    leak = np.fft.ifft(np.fft.fft(tx * (1 - 0.03 * np.abs(tx) ** 2)) * gap)
    found = search(tx, heard(rng, leak, 53, 20), SPAN, DELAYS)
    assert found.by_distortion
    assert found.delay_samples == pytest.approx(53, abs=1)


@pytest.mark.parametrize("other", ["narrow", "hopping", "keyed carrier"])
@pytest.mark.parametrize("waveform", ["noise", "pulses", "wlan"])
def test_a_narrow_stranger_is_not_taken_for_distortion(waveform, other):
    rng = np.random.default_rng(12)
    tx, rx = WAVEFORMS[waveform](rng, SAMPLES), WAVEFORMS[other](rng, SAMPLES)
    assert search(tx, rx * turning(0.3, SAMPLES) + 0.01 * white(rng, SAMPLES), SPAN, DELAYS) is None


@pytest.mark.parametrize("waveform", ["noise", "wlan", "packets"])
def test_the_shortcut_for_a_near_delay_agrees_with_the_whole_search(waveform):
    rng = np.random.default_rng(13)
    tx = WAVEFORMS[waveform](rng, SAMPLES)
    for span, cycles in ((SPAN, 0), (range(8192), 0), (range(12_000, SAMPLES), 1e-5)):
        rx = heard(rng, tx, 700, cycles=cycles)
        quick, whole = (search(tx, rx, span, DELAYS, near=near) for near in (690, 0))
        assert vars(quick) == pytest.approx(vars(whole), rel=1e-4)
