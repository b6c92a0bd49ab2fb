"""Every kind of waveform, through everything that a bench does to it."""

from itertools import product

import numpy as np
import pytest
from scipy.signal import resample

from sdrsic import InputError
from sdrsic.core.acquire import find_delay, search, survey
from sdrsic.wlan import traffic
from tests.core.acquire.signals import WAVEFORMS, heard, turning
from tests.scenes import band_limited, lag, white

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = 50_000
AT = np.arange(SAMPLES)

# Each gives the arguments of `heard`, and what else is in RX.
BENCHES = {
    "plain": lambda rng: ({}, 30 - 20j),
    "tuned apart": lambda rng: ({"cycles": rng.uniform(-0.5, 0.5)}, 0),
    "two crystals": lambda rng: ({"cycles": rng.uniform(3e-5, 1e-3)}, 0),
    "under the noise": lambda rng: ({"snr_db": -10}, 0),
    "gain steps": lambda rng: ({"gain": 10 ** (rng.integers(-4, 5, 20) / 20)[AT // 3000]}, 0),
    "new phases": lambda rng: ({"gain": np.exp(7j * rng.random(20))[AT // 5000]}, 0),
    "far end": lambda rng: ({}, 2 * band_limited(rng, SAMPLES)),
    "neighbour": lambda rng: ({}, 10 * traffic(SAMPLES, rng, oversampling=2) * (AT % 7000 > 3000)),
    "narrow jammer": lambda rng: (
        {},
        10 * band_limited(rng, SAMPLES, 0.01) * turning(0.41, SAMPLES),
    ),
}


# Every other pair keeps the suite quick; with nine benches, each waveform meets four or five.
@pytest.mark.parametrize(("waveform", "bench"), [*product(WAVEFORMS, BENCHES)][1::2])
def test_the_delay_and_offset_are_the_true_ones(waveform, bench):
    rng = np.random.default_rng(list((waveform + bench).encode()))
    tx, delay = WAVEFORMS[waveform](rng, SAMPLES), int(rng.integers(5, 900))
    options, others = BENCHES[bench](rng)
    found = find_delay(tx, heard(rng, tx, delay, **options) + others)
    broad_peak = waveform in ("narrow", "hopping", "on-off", "keyed carrier", "slow sweep")
    assert found.delay_samples == pytest.approx(delay, abs=8 if broad_peak else 0)
    cycles = options.get("cycles", 0.0)
    # Along a sweep, each sample of delay is worth an offset of up to its rate.
    slack = 1e-5 * (1 + abs(found.delay_samples - delay) * (waveform == "slow sweep"))
    assert found.carrier_offset_cycles == pytest.approx(cycles, abs=slack if cycles else 0)
    assert not found.conjugated


@pytest.mark.parametrize("waveform", ["noise", "wlan", "fsk"])
def test_an_offset_is_found_under_the_noise(waveform):
    rng = np.random.default_rng(1)
    tx = WAVEFORMS[waveform](rng, SAMPLES)
    found = find_delay(tx, heard(rng, tx, 321, -10, cycles=-0.3))
    assert found.delay_samples == 321
    assert found.carrier_offset_cycles == pytest.approx(-0.3, abs=4e-6)


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_tx_is_detected_from_when_the_amplifier_is_on(waveform):
    rng = np.random.default_rng(list(waveform.encode()))
    tx, on_at = WAVEFORMS[waveform](rng, SAMPLES), int(rng.integers(3000, 30_000))
    found = find_delay(tx, heard(rng, tx, 60, gain=on_at <= AT))
    first = on_at + np.flatnonzero(tx[on_at - 60 :])[0]
    # A carrier looks like RX's own DC until it is keyed, and a dip in it like no carrier.
    early, late = (20, 6000) if tx.mean() > 0.1 else (0, 8)
    assert on_at - early <= found.detected_from <= first + late
    assert found.delay_samples == pytest.approx(60, abs=1)


@pytest.mark.parametrize("cycles", [(0.013,), (2e-4,), (0.013, 0.05), (-0.11, 0.02, 0.07), (0,)])
@pytest.mark.parametrize("offset", [0.0, 0.037])
def test_tones_get_the_least_delay_that_fits(cycles, offset):
    rng = np.random.default_rng(2)
    tx = sum(turning(each, 20_000) for each in cycles)
    found = find_delay(tx, heard(rng, tx, 30, cycles=offset))
    assert 0 <= found.delay_samples <= 30
    assert found.carrier_offset_cycles == pytest.approx(offset, abs=2e-6 if offset else 0)


@pytest.mark.parametrize("delay", [-1_000_000, 1_000_000])
def test_a_million_samples_either_way(delay):
    rng = np.random.default_rng(3)
    tx = white(rng, 1_100_000).astype(np.complex64)
    found = find_delay(tx, lag(tx, delay) + 0.1 * tx[::-1])
    assert (found.delay_samples, found.detected_from) == (delay, max(delay, 0))


def test_under_a_clock_offset_the_delay_is_that_where_tx_is_first_detected():
    rng = np.random.default_rng(4)
    tx, at = band_limited(rng, 200_000), np.arange(200_000)
    slower = resample(tx, 8 * len(tx))[np.round(8 * at * (1 - 1e-4)).astype(int)]
    found = find_delay(tx, heard(rng, slower, 50, cycles=-0.006, gain=at >= 100_000))
    assert found.delay_samples == pytest.approx(60, abs=1)
    assert found.detected_from == pytest.approx(100_000, abs=8)


def test_an_idle_tx_in_unsigned_counts_is_no_carrier():
    rng = np.random.default_rng(5)
    tx = lag(band_limited(rng, SAMPLES), 30_000)
    found = find_delay(4096 * tx + 32_768 * (1 + 1j), heard(rng, tx, 77) + 0.5)
    assert found.delay_samples == 77
    assert found.detected_from == pytest.approx(30_077, abs=8)


def test_the_delay_before_lost_samples_comes_first():
    rng = np.random.default_rng(6)
    tx = band_limited(rng, SAMPLES)
    found = find_delay(tx, np.delete(heard(rng, tx, 20), range(1500, 1600)))
    assert (found.delay_samples, found.detected_from) == (20, 20)


def test_a_given_delay_stands():
    rng = np.random.default_rng(7)
    tx = band_limited(rng, 9000)
    found = find_delay(tx, heard(rng, tx.conj(), 20, cycles=0.1), delay_samples=17)
    assert (found.delay_samples, found.conjugated, found.detected_from) == (17, True, 17)
    assert found.carrier_offset_cycles == pytest.approx(0.1, abs=5e-6)
    assert find_delay(tx, white(rng, 9000), delay_samples=17).coherence < 0.01


def test_each_refusal_names_its_cause():
    rng = np.random.default_rng(8)
    tx, rx = white(rng, 9000), white(rng, 9000)
    for arguments, options, message in (
        ((tx, rx), {}, "unrelated"),
        ((tx, np.r_[rx, np.nan, tx], 9000), {}, "unrelated.*first 9,000"),
        ((0 * tx, rx), {}, "TX is silent"),
        ((tx, 0 * rx + 0.5), {}, "RX is silent"),
        ((tx, rx), {"delay_samples": 9000}, "TX misses"),
    ):
        with pytest.raises(InputError, match=message):
            find_delay(*arguments, **options)


@pytest.mark.parametrize(("ahead", "gain"), [(100, 0.1), (20, 3), (3000, 3)])
def test_a_relay_finds_its_leak_and_not_the_signal_that_it_repeats(ahead, gain):
    rng = np.random.default_rng(ahead)
    wanted = band_limited(rng, SAMPLES)
    tx = lag(wanted, ahead)
    rx = heard(rng, tx, 12) + gain * wanted
    assert find_delay(tx, rx).delay_samples == (12 if gain < 1 else -ahead)
    assert find_delay(tx, rx, causal=True).delay_samples == 12
    assert survey(tx, rx, causal=True).alignment.delay_samples == 12
    assert search(tx, rx, range(4000, 12_000), range(-4000, 4000), causal=True).delay_samples == 12


@pytest.mark.parametrize(("waveform", "ppm"), [("white", -500), ("wlan", 500), ("packets", 400)])
def test_a_large_clock_offset_hides_neither_tx_nor_its_start(waveform, ppm):
    rng = np.random.default_rng(9)
    tx, at, cycles = WAVEFORMS[waveform](rng, 20_000), AT[:19_000], 60e-6 * ppm
    fine = resample(heard(rng, tx, 100), 16 * len(tx))
    found = find_delay(
        tx, fine[np.round(16 * at * (1 + ppm / 1e6)).astype(int)] * turning(cycles, len(at))
    )
    assert (found.delay_samples, found.detected_from) == pytest.approx((100, 100), abs=2)
    assert found.carrier_offset_cycles == pytest.approx(cycles, abs=2e-5)


def test_narrow_carriers_that_ramp_up():
    rng = np.random.default_rng(10)
    keyed = [np.exp(2j * band_limited(rng, SAMPLES, 0.001).real * (AT > 9000)) for _ in range(2)]
    tx = keyed[0] * turning(0.011, SAMPLES) + keyed[1] * turning(-0.0107, SAMPLES)
    tx *= np.sin(np.pi / 2 * np.minimum(AT / 5500, 1)) ** 2 + 1e-4
    rx = tx * (1 + 0.05 * np.abs(tx) ** 2) + 0.01 * white(rng, SAMPLES)
    for found in (find_delay(tx, rx), search(tx, rx, range(8192), range(-4096, 8192))):
        assert found.delay_samples == 0
        assert found.detected_from < 600  # Where TX is still 30 dB down.
