"""Captures as benches make them. With no options, each ends within 2 dB of the noise floor."""

from dataclasses import replace

import numpy as np
import pytest

import sdrsic
from sdrsic.wlan import traffic
from tests.scenes import (
    NOISE_DB,
    Scene,
    band_limited,
    channel,
    cubic,
    db,
    lag,
    leak,
    power,
    rapp,
    score_db,
)


def late(scene):
    scene.tx = band_limited(scene.rng, 100_000)
    return scene.capture(lag(leak(scene.tx, scene.h), 37_001))


def late_with_its_own_dc(scene):
    """Carrier leakage comes and goes with TX."""
    return scene.capture(np.pad(leak(scene.tx, scene.h) + 0.3j, (9000, 0)))


def later_than_half(scene):
    return scene.capture(np.pad(leak(scene.tx, scene.h), (55_000, 0)))


def early(scene):
    scene.tx = band_limited(scene.rng, 80_000)
    return scene.capture(leak(scene.tx, scene.h)[41_234:])


def half_sample_delay(scene):
    turn = np.exp(-2j * np.pi * np.fft.fftfreq(len(scene.tx)) * 20.5)
    return scene.capture(leak(np.fft.ifft(np.fft.fft(scene.tx) * turn), scene.h))


def dac_counts(scene):
    counts = np.round(scene.tx * 4096)
    return scene.capture(leak(counts / 4096, scene.h), tx=counts)


def unsigned_dac_counts(scene):
    counts = np.round(scene.tx * 4096)
    return scene.capture(leak(counts / 4096, scene.h, rapp(5)), tx=counts + 32_768 * (1 + 1j))


def large_dc(scene):
    return scene.capture(leak(scene.tx, scene.h) + 25 - 14j)


def swapped(scene):
    return scene.capture(1j * leak(scene.tx, scene.h).conj())


def bursts(scene):
    on = np.convolve(np.arange(len(scene.tx)) % 3700 < 1500, np.hanning(17) / 8, "same")
    scene.tx = scene.tx * (on + 1e-4)
    return scene.capture()


def repeating_preambles(scene):
    preamble = scene.tx[:640]
    for start in range(0, len(scene.tx) - 640, 1000):
        scene.tx[start : start + 640] = preamble
    return scene.capture(lag(leak(scene.tx, scene.h), 3300))


def wlan_frames(scene):
    scene.tx = traffic(len(scene.tx), scene.rng, oversampling=2).astype(complex)
    return scene.capture(lag(leak(scene.tx, scene.h), 5000))


def cyclic_stored_whole(scene):
    period = band_limited(scene.rng, 4096)
    scene.tx = np.tile(period, 10)
    return scene.capture(leak(np.tile(period, 12), scene.h)[3000:][: len(scene.tx)])


def cyclic_stored_once(scene):
    period = band_limited(scene.rng, 9000)
    return scene.capture(leak(np.tile(period, 6), scene.h)[7000:47_000], tx=period)


def carrier_offset(scene):
    turned = np.convolve(leak(scene.tx, [1]), scene.h)[: len(scene.tx)]
    turned *= np.exp(2j * np.pi * 1e-6 * np.arange(len(turned)))
    return scene.capture(turned + 0.03j * turned.conj() + 0.1)


def large_carrier_offset(scene):
    return scene.capture(leak(scene.tx, scene.h) * np.exp(-2j * np.pi * 1e-4 * np.arange(40_000)))


def changed(at, new):
    def make(scene):
        before, after = leak(scene.tx, scene.h), leak(scene.tx, new(scene))
        return scene.capture(np.concatenate([before[:at], after[at:]]))

    return make


def dropped(at, count):
    return lambda scene: scene.capture(np.delete(leak(scene.tx, scene.h), range(at, at + count)))


def blanked(at, count):
    """Some drivers and recorders fill a gap with zeros, to keep the timing."""

    def make(scene):
        capture = scene.capture()
        gap = (np.arange(len(capture.rx)) - at) // count == 0
        return replace(capture, rx=np.where(gap, 0, capture.rx))

    return make


def change_after_a_drop(scene):
    capture = changed(23_500, lambda scene: channel(scene.rng))(scene)
    return replace(capture, rx=np.delete(capture.rx, range(22_000, 22_363)))


def change_under_a_carrier_offset(scene):
    before, after = (np.convolve(scene.tx, h)[:40_000] for h in (scene.h, channel(scene.rng)))
    turn = np.exp(2j * np.pi * 4e-6 * np.arange(40_000))
    return scene.capture(np.concatenate([before[:24_000], after[24_000:]]) * turn)


def far_end_over_the_lead_in(scene):
    scene.tx = band_limited(scene.rng, 80_000)
    far_end = 0.5 * band_limited(scene.rng, 80_000) * (np.arange(80_000) < 41_000)
    return scene.capture(leak(scene.tx, scene.h) + far_end)


def short(case):
    def make(scene):
        scene.tx = scene.tx[:6000]
        return case(scene)

    return make


def full_band(scene, amplifier=cubic, occupancy=1.01):
    """The amplifier acts on the analogue signal, which the receiver then filters and samples."""
    scene.tx = band_limited(scene.rng, len(scene.tx), occupancy)
    lags = np.arange(-48, 49)
    low_pass = np.sinc(lags / 4) * np.kaiser(len(lags), 7)
    fine = np.zeros(4 * len(scene.tx), complex)
    fine[::4] = scene.tx
    analogue = leak(np.convolve(fine, low_pass, "same"), [1], amplifier)
    return scene.capture(
        np.convolve(np.convolve(analogue, low_pass / 4, "same")[1::4], scene.h)[:-4]
    )


def full_band_distorted_at_its_own_rate(scene):
    scene.tx = band_limited(scene.rng, len(scene.tx), 1.01)
    return scene.capture()


def compressed(scene):
    return scene.capture(leak(scene.tx, channel(scene.rng, 12), rapp(3)))


def glitches(scene):
    leaked = leak(scene.tx, scene.h)
    leaked[[3000, 3001, 11_111, 27_000]] += 30
    return scene.capture(leaked)


def distant_echo(scene):
    return scene.capture(leak(scene.tx, scene.h) + 0.05 * lag(leak(scene.tx, [1]), 90))


CASES = {
    "channel changes midway": changed(20_000, lambda scene: channel(scene.rng)),
    "channel changes in the lead-in": changed(8_000, lambda scene: channel(scene.rng)),
    "channel moves and grows": changed(24_000, lambda s: np.pad(channel(s.rng, 9), (6, 0)) * 2),
    "an echo appears": changed(24_000, lambda s: np.r_[s.h, np.zeros(12), 0.04j]),
    "one sample dropped": dropped(21_000, 1),
    "many samples dropped": dropped(22_222, 3_000),
    "samples dropped in the lead-in": dropped(7_000, 180),
    "a gap of zeros midway": blanked(22_000, 4_000),
    "a gap of zeros in the lead-in": blanked(3_000, 4_000),
    "channel changes near the end": changed(34_500, lambda scene: channel(scene.rng)),
    "short, and the channel changes": short(changed(3_600, lambda scene: channel(scene.rng))),
    "short, and samples dropped": short(dropped(3_600, 100)),
    "short, and samples dropped in the lead-in": short(dropped(1_500, 100)),
    "compressed, with little oversampling": lambda scene: full_band(scene, rapp(4), 0.8),
} | {
    case.__name__: case
    for case in (
        late, early, half_sample_delay, dac_counts, large_dc, swapped, bursts, repeating_preambles,
        wlan_frames, cyclic_stored_whole, cyclic_stored_once, carrier_offset, large_carrier_offset,
        full_band, full_band_distorted_at_its_own_rate, compressed, glitches, distant_echo,
        late_with_its_own_dc, later_than_half, unsigned_dac_counts, change_after_a_drop,
        change_under_a_carrier_offset, far_end_over_the_lead_in,
    )
}  # fmt: skip


def end_above_noise_db(result):
    return db(power(result.residual[-len(result.residual) // 10 : -32])) - NOISE_DB


@pytest.mark.parametrize("name", CASES)
def test_auto_ends_near_the_noise(name):
    result = sdrsic.cancel(CASES[name](Scene.seeded(1)))
    assert -0.3 < end_above_noise_db(result) < 2
    assert result.above_noise_db == pytest.approx(end_above_noise_db(result), abs=0.3)


@pytest.mark.parametrize(
    ("case", "delay"),
    [(late, 37_002), (early, -41_233), (repeating_preambles, 3301), (cyclic_stored_once, 2001)],
)
def test_the_delay_is_the_true_one(case, delay):
    found = sdrsic.cancel(case(Scene.seeded(2)), "alms").delay_samples
    assert found == pytest.approx(delay, abs=1)


@pytest.mark.parametrize("algorithm", ["auto", "anlms"])
def test_dropped_samples_are_reported_where_they_fell(algorithm):
    result = sdrsic.cancel(dropped(25_321, 777)(Scene.seeded(3)), algorithm)
    (event,) = result.events
    assert (event.kind, event.shift_samples) == ("realigned", -777)
    assert event.sample == pytest.approx(25_321, abs=8)
    assert any("dropped 777 samples near sample 25,3" in warning for warning in result.warnings)


@pytest.mark.parametrize("algorithm", ["auto", "anlms"])
@pytest.mark.parametrize("at", [1_500, 1_900, 4_000])
def test_an_early_drop_is_the_only_event(algorithm, at):
    result = sdrsic.cancel(dropped(at, 100)(Scene.seeded(3)), algorithm)
    (event,) = result.events
    assert (event.shift_samples, event.sample) == (-100, pytest.approx(at, abs=256))
    assert result.delay_samples == pytest.approx(1, abs=1)
    assert result.cancellation_db > 45


def test_a_gap_of_zeros_does_not_replace_the_trusted_model():
    capture = blanked(35_533, 2_490)(Scene.seeded(18, 50_000))
    assert end_above_noise_db(sdrsic.cancel(capture)) < 2


def test_a_chance_match_before_tx_began_is_not_fitted():
    capture = blanked(22_513, 1_027)(Scene.seeded(27, 50_000))
    result = sdrsic.cancel(capture)
    assert end_above_noise_db(result) < 2
    assert not any(event.shift_samples for event in result.events)


def test_a_late_lead_in_is_cancelled_too_and_the_rest_is_causal():
    capture = later_than_half(Scene.seeded(7))
    result = sdrsic.cancel(capture)
    assert db(power(result.residual[55_100:75_000])) < NOISE_DB + 2
    altered = capture.rx * np.where(np.arange(len(capture.rx)) < 76_500, 1, 0.9j)
    again = sdrsic.cancel(replace(capture, rx=altered)).residual
    assert np.array_equal(again[:76_500], result.residual[:76_500])


def test_zeros_after_tx_are_not_scored():
    scene = Scene.seeded(8, 20_000)
    scene.tx = np.pad(scene.tx, (0, 5000))
    capture = scene.capture()
    result = sdrsic.cancel(capture)
    expected_db = score_db(capture.rx[:20_001], result.residual[:20_001])
    assert result.cancellation_db == pytest.approx(expected_db, abs=0.1)
    assert result.above_noise_db < 1


def test_gaps_in_step_with_the_held_out_stretches_do_not_starve_the_model():
    scene = Scene.seeded(9, 60_000)
    scene.tx = scene.tx * (np.arange(60_000) % 6144 < 3000)
    result = sdrsic.cancel(scene.capture(leak(scene.tx, scene.h, lambda u: u)), "alms")
    assert end_above_noise_db(result) < 1


def test_deep_compression_is_not_taken_for_drift():
    for seed in range(3):
        scene = Scene.seeded(seed)
        leaked = leak(scene.tx, scene.h, rapp(0))
        result = sdrsic.cancel(scene.capture(3 * leaked), freeze_after=0.5)
        assert end_above_noise_db(result) < 2


def test_a_wandering_gain_is_no_change_of_channel():
    scene = Scene.seeded(4, 60_000)
    wander = np.exp(0.02j * np.sin(np.arange(60_000) / 900))
    assert sdrsic.cancel(scene.capture(leak(scene.tx, scene.h) * wander)).events == ()


@pytest.mark.parametrize("level_db", [-30, -10, 5])
def test_far_end_packets_are_no_change_of_channel(level_db):
    scene = Scene.seeded(3, 120_000)
    scene.tx, far_end = (traffic(120_000, scene.rng, oversampling=2) for _ in range(2))
    at = np.arange(120_000)
    far_end = far_end * 10 ** (level_db / 20) * ((at > 30_000) & (at % 17_000 < 6000))
    result = sdrsic.cancel(scene.capture(wanted=far_end))
    assert result.events == ()
    assert result.above_noise_db < 1


def test_a_steady_capture_has_no_events_or_warnings():
    result = sdrsic.cancel(Scene.seeded(4).capture())
    assert (result.events, result.warnings) == ((), ())


@pytest.mark.parametrize(("tx_scale", "rx_scale"), [(1e-12, 1e9), (1e12, 1e-15)])
@pytest.mark.parametrize("algorithm", ["auto", "anlms"])
def test_scale_does_not_matter(algorithm, tx_scale, rx_scale):
    plain = Scene.seeded(5, 12_000).capture()
    scaled = sdrsic.Capture(plain.tx * tx_scale, plain.rx * rx_scale)
    depths_db = [sdrsic.cancel(each, algorithm).cancellation_db for each in (plain, scaled)]
    assert depths_db[1] == pytest.approx(depths_db[0], abs=0.1)


@pytest.mark.parametrize(
    "clip",
    [
        lambda rx: np.clip(rx.real, -2, 2) + 1j * np.clip(rx.imag, -2, 2),
        lambda rx: rx / np.maximum(np.abs(rx) / 2.2, 1),
    ],
)
def test_clipping_is_named(clip):
    capture = Scene.seeded(6, 16_000).capture()
    result = sdrsic.cancel(replace(capture, rx=clip(capture.rx)), "anlms")
    assert any("clipping" in warning for warning in result.warnings)
    assert result.limit.cause == "clipping"
