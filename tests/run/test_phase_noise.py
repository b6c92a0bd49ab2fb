"""Following phase noise, judged by the far end's SINR."""

import numpy as np
import pytest

import sdrsic
from tests.scenes import band_limited, channel, db, leak, power, turning, white

COUNT = 50_000
N = np.arange(COUNT)
RMS_RAD, MEMORY = 0.01, 0.97


def capture(far_end=None, rms_rad=RMS_RAD):
    """A first-order phase error, and noise 60 dB down."""
    rng = np.random.default_rng(0)
    tx = band_limited(rng, COUNT)
    phase = np.convolve(rng.standard_normal(COUNT), MEMORY ** np.arange(400))[:COUNT]
    rx = leak(tx, channel(rng)) * np.exp(1j * rms_rad * phase / phase.std())
    wanted = np.zeros(COUNT) if far_end is None else far_end(rng)
    return sdrsic.Capture(tx, rx + 1e-3 * white(rng, COUNT) + wanted), wanted


def error_db(made, **settings):
    residual = sdrsic.cancel(made[0], **settings).residual
    return db(power((residual - made[1])[COUNT // 2 : -32]))


def test_it_comes_near_what_cannot_be_predicted():
    innovation = RMS_RAD**2 * (1 - MEMORY**2)
    assert 0 < error_db(capture()) - db(innovation + 1e-6) < 3


def steady(level_db, occupancy, cycles=0.0):
    return lambda rng: (
        10 ** (level_db / 20) * band_limited(rng, COUNT, occupancy) * turning(cycles, N)
    )


def packets(level_db):
    return lambda rng: steady(level_db, 0.45)(rng) * (N % 6000 < 1500) * (N > COUNT // 2)


FAR_ENDS = {
    "faint": (steady(-45, 0.45), 4),
    "faint and narrow": (steady(-42, 0.01, 0.1), 2),
    "loud": (steady(-25, 0.45), -0.2),
    "loud and narrow": (steady(-20, 0.01, -0.05), -0.2),
    "as loud as the leak": (steady(0, 0.9), -0.2),
    "packets a little over the phase noise": (packets(-32), 2),
    "loud packets": (packets(-5), 2),
}


@pytest.mark.parametrize("name", FAR_ENDS)
def test_no_far_end_is_the_worse_for_it(name):
    far_end, least_gain_db = FAR_ENDS[name]
    made = capture(far_end)
    assert error_db(made, phase_tracking=False) - error_db(made) > least_gain_db


def test_it_stays_off_with_clean_oscillators():
    made, _ = capture(steady(-30, 0.1), rms_rad=0)
    on, off = (sdrsic.cancel(made, phase_tracking=choice).residual for choice in (True, False))
    assert np.array_equal(on, off)


def test_a_frozen_canceller_does_not_track():
    assert error_db(capture(), freeze_after=0.5) > db(RMS_RAD**2) - 0.5
