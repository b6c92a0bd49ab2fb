"""Whole recordings: loops, padding, and where the lead-in ends."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdrsic.core.acquire import Looped, reference_delays, survey
from tests.core.acquire.signals import WAVEFORMS, heard, turning
from tests.scenes import band_limited, lag, white
from tools.benchmark.recordings import load_measured

pytestmark = pytest.mark.filterwarnings("error")


def looping(rng, period, samples, delay, **options):
    return heard(rng, np.resize(np.roll(period, delay), samples), 0, **options)


def facts(found):
    return found.alignment, found.period_samples, found.lead_in_stop, found.unconfirmed


@given(start=st.integers(0, 60), count=st.integers(0, 60), period=st.integers(1, 20))
def test_a_loop_reads_as_its_repeats(start, count, period):
    values = np.arange(period)
    span = slice(start, start + count)
    assert np.array_equal(Looped(values, 100)[span], np.resize(values, 100)[span])


@settings(max_examples=12)
@given(
    period=st.sampled_from([64, 500, 2400, 9000]),
    phase=st.floats(0, 0.999),
    silent=st.sampled_from([0, 0, 700, 21_000]),
    cycles=st.sampled_from([0, 0, 0.21]),
    given_delay=st.booleans(),
)
def test_one_period_is_repeated(period, phase, silent, cycles, given_delay):
    delay, samples = int(phase * period), 48_000
    rng = np.random.default_rng([period, delay])
    tx = band_limited(rng, period)
    rx = looping(rng, tx, samples, delay, cycles=cycles, gain=np.arange(samples) >= silent)
    found = survey(tx, rx, delay_samples=delay if given_delay else None)
    restated = found.alignment.delay_samples
    assert (found.period_samples, restated % period) == (period, delay)
    assert restated <= -4608
    assert len(found.tx) + restated > samples
    assert silent <= found.alignment.detected_from <= silent + 8
    assert found.lead_in_stop == (found.alignment.detected_from * (silent > 700) + samples) // 2
    assert found.alignment.carrier_offset_cycles == pytest.approx(cycles, abs=5e-6 * bool(cycles))


LOOPS = {
    "weak and short": (lambda rng: band_limited(rng, 100), {"snr_db": -10}),
    "weak and long": (lambda rng: band_limited(rng, 12_000), {"snr_db": -10}),
    "padded": (lambda rng: np.pad(band_limited(rng, 2000), (3000, 6000)), {}),
    "keyed": (lambda rng: np.roll(WAVEFORMS["keyed carrier"](rng, 6000), 2000), {}),
    "a tone with a seam": (lambda rng: turning(0.0133, 1000), {}),
    "a sweep, tuned apart": (lambda rng: WAVEFORMS["fast sweep"](rng, 3000), {"cycles": 0.05}),
}


@pytest.mark.parametrize("name", LOOPS)
def test_loops_of_other_kinds(name):
    rng = np.random.default_rng(1)
    tx = LOOPS[name][0](rng)
    found = survey(tx, looping(rng, tx, 60_000, 77, **LOOPS[name][1]))
    assert (found.period_samples, found.alignment.delay_samples % len(tx)) == (len(tx), 77)


@pytest.mark.parametrize("tx", [turning(0, 1000), turning(0.05, 1000)], ids=["carrier", "tone"])
def test_a_seamless_loop(tx):
    assert survey(tx, looping(np.random.default_rng(2), tx, 20_000, 0)).period_samples == 1000


@pytest.mark.parametrize("wrap", [2250, 2395, 2400, 3500])
@pytest.mark.parametrize("loops", [True, False])
def test_a_late_wrap_is_confirmed_by_the_samples_that_pass(wrap, loops):
    rng = np.random.default_rng(wrap)
    tx = band_limited(rng, 4000)
    rx = looping(rng, tx, 4800, wrap, gain=loops | (np.arange(4800) < wrap))
    found = survey(tx, rx)
    assert found.period_samples == (4000 if loops else None)
    assert found.lead_in_stop <= (2400 if loops else wrap // 2)
    assert found.unconfirmed.stop <= wrap + 256
    assert not (loops and wrap == 2250 and found.unconfirmed)
    if loops:
        unseen = np.arange(4800) >= 2400
        unseen[found.unconfirmed] = False
        assert facts(survey(tx, np.where(unseen, white(rng, 4800), rx))) == facts(found)


@pytest.mark.parametrize("waveform", ["noise", "wlan", "slow sweep"])
@pytest.mark.parametrize(
    ("sent", "delay", "samples"), [(6000, 3, 6000), (3000, 500, 40_000), (20_000, 26_000, 46_000)]
)
def test_tx_sent_once_has_a_lead_in_that_rests_on_nothing_later(waveform, sent, delay, samples):
    rng = np.random.default_rng(3)
    tx = WAVEFORMS[waveform](rng, sent)
    rx = heard(rng, np.pad(tx, (0, samples - sent)), delay)
    found = survey(tx, rx)
    assert (found.tx is tx, found.period_samples) == (True, None)
    assert found.alignment.delay_samples == delay
    assert found.lead_in_stop == pytest.approx((delay + min(delay + sent, samples)) / 2, abs=2)
    rx[found.lead_in_stop :] *= 0.9j
    assert facts(survey(tx, rx)) == facts(found)
    assert survey(tx, rx, latest=found.lead_in_stop - 99).lead_in_stop == found.lead_in_stop - 99


def test_idle_and_padding_are_not_part_of_the_span():
    rng = np.random.default_rng(4)
    tx = np.pad(band_limited(rng, 20_000), (40_000, 10_000))
    found = survey(tx, lag(tx, 10) + 0.01 * white(rng, len(tx)), reserved_share=0.1)
    assert (len(found.tx), found.period_samples) == (60_000, None)
    assert found.alignment.detected_from == pytest.approx(40_010, abs=2)
    assert found.lead_in_stop == pytest.approx(50_010, abs=2)


@pytest.mark.parametrize(
    ("name", "delay", "period", "detected_from"),
    [
        ("pluto-loop", 1946, 2250, 0),
        ("pluto-sweep", 90, 60_501, 0),
        ("usrp-chirp", 217_082, 4096, 217_082),
        ("usrp-multitone", 2850, 10_000, 0),
        ("epfl-10dbm", 11, None, 11),
        ("opendpd-apa", 0, None, 0),
        ("weblab-ofdm", 0, None, 0),
    ],
)
def test_measured_recordings(data, name, delay, period, detected_from):
    path = data / name / "pair.npz"
    pair = np.load(path) if path.exists() else vars(load_measured(data)[name])
    found = survey(pair["tx"], pair["rx"])
    assert found.period_samples == period
    miss = (found.alignment.delay_samples - delay + 2) % (period or 1 << 30) - 2
    assert abs(miss) <= (2 if name in ("pluto-sweep", "usrp-chirp") else 0)
    assert detected_from <= found.alignment.detected_from <= detected_from + 8
    assert found.alignment.carrier_offset_cycles == 0


@pytest.mark.parametrize(
    ("period", "delay", "at", "lost", "jump_rad"),
    [
        (1000, 300, 900, 170, 0),
        (1248, 50, 1170, 1057, -1.2),
        (300, 261, 270, 120, 0),
        (700, 9, 1300, 20, 3),
    ],
)
def test_a_loop_is_spliced_where_it_slips_in_the_lead_in(period, delay, at, lost, jump_rad):
    rng = np.random.default_rng(period)
    tx = band_limited(rng, period)
    whole = looping(rng, tx, 3000 + lost, delay)
    assert survey(tx, whole).slip is None
    rx = np.delete(whole, range(at, at + lost))
    rx[:at] *= np.exp(1j * jump_rad)
    found = survey(tx, rx)
    slip = found.slip
    assert slip.phase_rad == pytest.approx(jump_rad, abs=0.02)
    assert slip.fraction_samples == pytest.approx(0, abs=0.02)
    assert (slip.before % period, slip.after % period) == (delay, (delay - lost) % period)
    assert (slip.at, found.alignment.detected_from) == (pytest.approx(at, abs=3), 0)
    start = -found.alignment.delay_samples
    x = found.tx[start : start + len(rx)]
    assert abs(np.vdot(x, rx)) > 0.98 * np.linalg.norm(x) * np.linalg.norm(rx)


def test_an_echo_or_a_late_start_is_no_slip():
    rng = np.random.default_rng(5)
    tx = band_limited(rng, 1000)
    late = looping(rng, tx, 4000, 40, gain=np.arange(4000) >= 700)
    for rx in (late, looping(rng, tx, 4000, 40) + 0.8 * looping(rng, tx, 4000, 300)):
        assert survey(tx, rx).slip is None


@pytest.mark.parametrize("channel", [0, 1])
def test_measured_recordings_with_two_references(data, channel):
    pair = np.load(data / "dualband" / "pair.npz")
    found = survey(tuple(pair["tx"]), pair["rx"][channel]).alignment
    assert (found.reference, found.delay_samples) == (channel, 0)
    pair = np.load(data / "ad9361-2x2" / "pair.npz")
    rx = pair["rx"][channel]
    plan = survey(tuple(pair["tx"]), rx)
    assert (plan.period_samples, plan.slip.after - plan.slip.before) == (1248, 191)
    assert plan.slip.at == pytest.approx(1170, abs=10)
    delays = reference_delays(plan.tx, rx, range(plan.lead_in_stop), plan.alignment)
    assert delays == (plan.slip.after,) * 2
    # One plain fit to all of RX, with a slope for its small carrier offset, serves both sides.
    taps = [tx[k - delays[0] :][: len(rx)] for tx in plan.tx for k in range(-12, 13)]
    rows = np.c_[np.transpose(taps), np.transpose(taps) * np.linspace(-1, 1, len(rx))[:, None]]
    left = rx - rows @ np.linalg.lstsq(rows, rx, rcond=None)[0]
    assert left.var() < 0.01 * rx.var()


@pytest.mark.parametrize("fraction", [0, 0.15, -0.4])
def test_a_slip_may_be_no_whole_number_of_samples(fraction):
    rng = np.random.default_rng(6)
    tx = band_limited(rng, 1000)
    later = np.fft.ifft(np.fft.fft(tx) * np.exp(-2j * np.pi * fraction * np.fft.fftfreq(1000)))
    sent = np.r_[np.resize(np.roll(later, 300), 900), np.resize(np.roll(tx, 120), 3000)[900:]]
    slip = survey(tx, heard(rng, sent, 0, 55, cycles=3e-5)).slip
    assert (slip.before + slip.fraction_samples - slip.after) % 1000 == pytest.approx(
        180 + fraction, abs=1e-3
    )
    assert slip.phase_rad == pytest.approx(0, abs=1e-3)
