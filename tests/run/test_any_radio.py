"""Any waveform, start, path and oscillator, with no options: near the floor, and never louder."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import sdrsic
from tests.scenes import band_limited, channel, db, lag, leak, loudest_db, power, turning, white

pytestmark = pytest.mark.filterwarnings("error")

COUNT = 100_000
N = np.arange(COUNT)


@dataclass
class Case:
    """`kept` should stay in the residual. Samples that are not `judged` may be off the floor."""

    tx: np.ndarray
    leaked: np.ndarray
    floor_db: float = -55
    most_db: float = 2
    kept: np.ndarray | float = 0.0
    judged: np.ndarray | bool = True
    options: dict = field(default_factory=dict)


def plain(rng):
    tx = band_limited(rng, COUNT)
    return tx, lag(leak(tx, channel(rng)), 20)


def through(rng, tx, **more):
    return Case(tx, lag(leak(tx, channel(rng)), 20), **more)


def sweep_into_a_stop_band(rng):
    tx = np.resize(np.exp(1j * np.pi * 0.45 * N[:41_000] ** 2 / 41_000), COUNT)
    low_pass = np.sinc(0.55 * np.arange(-10, 11)) * np.hamming(21) * 0.55j
    return Case(tx, lag(np.convolve(tx, low_pass)[:COUNT], 45), floor_db=-35)


def hopping(rng):
    cycles = np.repeat(np.resize(rng.permutation(np.linspace(-0.4, 0.4, 11)), 25), 4000)
    return through(rng, np.exp(2j * np.pi * np.cumsum(cycles)), floor_db=-45)


def a_band_that_the_lead_in_never_saw(rng):
    tx = band_limited(rng, COUNT, 0.15) * np.where(N < 52_000, turning(-0.25, N), turning(0.2, N))
    return through(rng, tx, floor_db=-50, judged=N > 62_000)


def slow_tone(rng):
    return through(rng, turning(3e-4, N), floor_db=-35)


def bare_carrier(rng):
    return through(rng, np.ones(COUNT, complex))


def reader_and_tag(rng):
    place = N % 7000
    tx = np.where((place < 1500) & np.repeat(rng.random(COUNT // 20) < 0.3, 20), 0.2, 1) + 0j
    reply = np.repeat(np.outer(rng.choice([-1, 1], COUNT // 40), [1, -1]), 20)
    return through(rng, tx, kept=0.01j * reply * (np.abs(place - 4000) < 1500))


def chirped_pulses(rng):
    place = N % 2500
    return through(rng, np.exp(0.004j * np.pi * (place - 100) ** 2) * (place < 200), floor_db=-50)


def looped(period, samples, delay, silent=0, **options):
    def make(rng):
        tx = band_limited(rng, period)
        heard = leak(np.resize(np.roll(tx, delay), samples + period), channel(rng))[period:]
        return Case(tx, heard * (N[:samples] >= silent), floor_db=-35, options=options)

    return make


def amplifier_switched(rng):
    tx, leaked = plain(rng)
    return Case(tx, leaked * (N // 15_000 % 2), judged=N % 15_000 >= 128)


def new_phase_each_packet(rng):
    tx = band_limited(rng, COUNT) * (N % 5003 < 3000)
    case = through(rng, tx, judged=N % 5003 >= 21 + 128)
    case.leaked *= np.exp(2j * np.pi * rng.random(20))[N // 5003]
    return case


def gain_steps(rng):
    tx, leaked = plain(rng)
    gains = 10 ** (rng.choice([-9, -0.5, 0, 4], 15) / 20)
    return Case(tx, leaked * gains[N // 7001], judged=N % 7001 >= 128)


def far_end_as_loud_as_the_leak(rng):
    """A SINR of 30 dB."""
    return Case(*plain(rng), floor_db=-50, most_db=20, kept=band_limited(rng, COUNT))


def far_echoes(rng):
    tx, leaked = plain(rng)
    return Case(tx, leaked + 0.3j * lag(leaked, 4096) + 0.02 * lag(leak(tx, [1]), 777))


def an_echo_before_the_main_path(rng):
    tx, leaked = plain(rng)
    return Case(tx, lag(leaked, 1500) + 0.1 * leaked)


def a_far_echo_appears(rng):
    tx, leaked = plain(rng)
    return Case(tx, leaked + 0.05 * lag(leaked, 900) * (N > 51_000), judged=N > 75_000)


def dense_tail(rng):
    tx, leaked = plain(rng)
    tail = white(rng, 2000) * np.exp(-np.arange(2000) / 600)
    echoes = np.fft.ifft(np.fft.fft(leaked, 1 << 17) * np.fft.fft(tail, 1 << 17))[:COUNT]
    return Case(tx, leaked + 0.07 * echoes / np.linalg.norm(tail))


def moving_reflector(rng):
    tx, leaked = plain(rng)
    return Case(tx, leaked + 0.05 * lag(leaked, 6) * turning(-6e-6, N))


def moving_reflector_and_dc(rng):
    case = moving_reflector(rng)
    return Case(case.tx, case.leaked + 6e-5 * np.cumsum(white(rng, COUNT)), most_db=1.2)


def clipped(values, level):
    return np.clip(values.real, -level, level) + 1j * np.clip(values.imag, -level, level)


def dac_clips(rng):
    tx = band_limited(rng, COUNT)
    return Case(tx, leak(clipped(tx, 1.5), channel(rng)))


def receiver_limits(rng):
    tx, leaked = plain(rng)
    return Case(tx, leaked / np.maximum(np.abs(leaked) / 1.4, 1), most_db=0.5)


def adc_clips(rng):
    tx, leaked = plain(rng)
    return Case(tx, clipped(leaked + 0.1j, 1.5), most_db=0.5)


def tuned_apart(cycles, **options):
    def make(rng):
        tx = band_limited(rng, COUNT)
        turned = np.convolve(tx + 0.02 * tx.conj(), channel(rng))[:COUNT] * turning(cycles, N)
        receiver = 0.01j * turned.conj() * (not options) + 0.2
        return Case(tx, turned + receiver, options=options)

    return make


def two_radios(ppm, **options):
    def make(rng):
        """A sum of tones can be read at any time exactly."""
        cycles, sizes = rng.uniform(-0.2, 0.2, 60), white(rng, 60) / np.sqrt(60)
        response = np.exp(-2j * np.pi * np.outer(cycles, 50 + np.arange(5))) @ channel(rng)
        times = N, N * (1 + 1e-6 * ppm)
        tx, heard = (
            tones(cycles, each, at)
            for each, at in zip((sizes, sizes * response), times, strict=True)
        )
        return Case(tx, heard * turning(ppm * 6e-5, N), floor_db=-50, options=options)

    return make


def tones(cycles, sizes, times):
    """`times` are evenly spaced, so each phasor is a coarse one times a fine one."""
    coarse, fine = (np.exp(2j * np.pi * np.outer(at, cycles)) for at in (times[::500], times[:500]))
    return ((coarse * sizes) @ fine.T).ravel()


def offset_tuning(rng):
    tx, shift = band_limited(rng, COUNT), turning(-0.17, N)
    return Case(tx, leak(tx * shift + 0.01j, channel(rng)) / shift)


CASES = {
    "a loop that wraps midway": looped(3000, 6000, 2800),
    "a loop, with its delay given": looped(1500, 30_000, 400, delay_samples=401),
    "a loop that starts late": looped(2000, 40_000, 0, silent=29_000),
    "an offset of 1 ppm": tuned_apart(6e-5),
    "an intermediate frequency": tuned_apart(-0.31),
    "an intermediate frequency, for ALMS": tuned_apart(0.2, algorithm="alms"),
    "two radios": two_radios(100),
    "two radios, for ANLMS": two_radios(-30, algorithm="anlms"),
} | {
    case.__name__: case
    for case in (
        sweep_into_a_stop_band, hopping, a_band_that_the_lead_in_never_saw, slow_tone, bare_carrier,
        reader_and_tag, chirped_pulses, amplifier_switched, new_phase_each_packet, gain_steps,
        far_end_as_loud_as_the_leak, far_echoes, an_echo_before_the_main_path, a_far_echo_appears,
        dense_tail, moving_reflector, dac_clips, receiver_limits, adc_clips, offset_tuning,
        moving_reflector_and_dc,
    )
}  # fmt: skip


def run(make, cancel):
    """The residual's level over the floor in the second half, and its worst against RX."""
    rng = np.random.default_rng(4)
    case = make(rng)
    floor = white(rng, len(case.leaked)) * 10 ** (case.floor_db / 20)
    rx = case.leaked + case.kept + floor
    residual, at = cancel(case, rx), N[: len(rx)]
    judged = (at >= len(rx) // 2) & (at < len(rx) - 64) & case.judged
    excess_db = db(power((residual - case.kept)[judged]) / power(floor[judged]))
    return excess_db - case.most_db, loudest_db(rx, np.where(case.judged, residual, rx))


@pytest.mark.parametrize("name", CASES)
def test_a_recording_ends_near_the_floor_and_is_never_louder(name):
    results = []

    def cancel(case, rx):
        results.append(sdrsic.cancel(sdrsic.Capture(case.tx, rx), **case.options))
        return results[0].residual

    over_db, louder_db = run(CASES[name], cancel)
    assert over_db < 0
    assert louder_db < 1
    assert [event.kind for event in results[0].events] == ["refitted"] * ("appears" in name)


@pytest.mark.parametrize(
    "make", [hopping, amplifier_switched, dense_tail, two_radios(-100), offset_tuning]
)
def test_a_stream_does_too(make):
    def cancel(case, rx):
        canceller = sdrsic.Canceller()
        return np.concatenate([canceller.process(case.tx, rx), canceller.flush()])

    over_db, louder_db = run(make, cancel)
    assert over_db < 0
    assert louder_db < 1


def capture_of(case):
    noise = white(np.random.default_rng(0), len(case.leaked)) * 10 ** (case.floor_db / 20)
    return sdrsic.Capture(case.tx, case.leaked + case.kept + noise, sample_rate_hz=1e6)


def test_both_offsets_are_reported():
    found = sdrsic.cancel(capture_of(two_radios(-45)(np.random.default_rng(1)))).to_json()
    assert found["clock_offset_ppm"] == pytest.approx(-45, abs=0.1)
    assert found["carrier_offset_cycles"] == pytest.approx(-45 * 6e-5, rel=1e-3)


def test_a_tone_gets_the_least_delay():
    capture = capture_of(through(np.random.default_rng(1), turning(0.07, N[:30_000])))
    assert 0 <= sdrsic.cancel(capture, "alms").delay_samples <= 21


@pytest.mark.parametrize("algorithm", ["auto", "anlms", "ls", "rls"])
def test_rx_passes_once_the_interference_has_gone(algorithm):
    tx, leaked = (each[:30_000] for each in plain(np.random.default_rng(2)))
    capture = capture_of(Case(tx, leaked * (np.abs(N[:30_000] - 20_000) > 3000)))
    settings = {"basis": "alms"} if algorithm == "rls" else {}
    result = sdrsic.cancel(capture, algorithm, **settings)
    assert power(result.residual[17_128:21_224]) < 1.26 * power(capture.rx[17_128:21_224])
    assert algorithm == "rls" or result.cancellation_db > 28  # RLS must first forget the silence.


@pytest.mark.parametrize("doppler_hz", [100, -700])
def test_an_echo_at_the_kept_doppler_keeps_its_power(doppler_hz):
    tx, leaked = plain(np.random.default_rng(3))
    target = 0.01 * lag(leaked, 3) * turning(doppler_hz / 1e6, N)
    capture = capture_of(Case(tx, leaked, kept=target))
    half = slice(COUNT // 2, -64)

    def kept_db(**settings):
        residual = sdrsic.cancel(capture, **settings).residual
        return db(
            abs(np.vdot(target[half], residual[half]) / np.vdot(target[half], target[half])) ** 2
        )

    assert abs(kept_db(keep_doppler_hz=100)) < 1
    assert doppler_hz != 100 or kept_db() < -6


def test_a_doppler_in_hertz_needs_a_rate():
    with pytest.raises(sdrsic.InputError, match="needs the sample rate"):
        sdrsic.Canceller(keep_doppler_hz=10)


def test_more_taps_cost_lms_next_to_nothing():
    capture = sdrsic.load("captures/run1.npz")
    few, many = (sdrsic.cancel(capture, "anlms", taps=m, imd_taps=16) for m in (32, 64))
    assert many.cancellation_db > few.cancellation_db - 0.2


@pytest.mark.parametrize("algorithm", ["alms", "anlms"])
def test_lms_keeps_up_with_a_batch_fit_on_a_short_capture(algorithm):
    losses_db = []
    for seed in (5, 6, 7):
        tx, leaked = (each[:3000] for each in plain(np.random.default_rng(seed)))
        capture = capture_of(Case(tx, leaked))
        batch = sdrsic.cancel(capture, "ls", basis=algorithm, freeze_after=0.9)
        losses_db.append(batch.cancellation_db - sdrsic.cancel(capture, algorithm).cancellation_db)
    assert np.mean(losses_db) < 0.5


def test_a_model_of_two_radios_is_found_again_between_samples():
    capture = capture_of(two_radios(100)(np.random.default_rng(1)))
    canceller = sdrsic.Canceller().fit(capture.tx[:20_000], capture.rx[:20_000])
    later = capture.tx[45_000:55_000], capture.rx[45_000:55_000]  # 4.5 samples have slipped.
    canceller.restart(*later)
    assert db(power(canceller.process(*later)[100:600])) < -47
