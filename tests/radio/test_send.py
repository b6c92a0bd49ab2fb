"""The user's waveform, on the twin. Each driver's own tests send one through its emulator."""

import numpy as np
import pytest

import sdrsic
from sdrsic.errors import InputError
from sdrsic.radio import RadioSettings, open_radio
from sdrsic.radio.send import looped

NOISE = np.random.default_rng(0).normal(0, 0.1, (5001, 2)).astype("f4").view("c8")[:, 0]


def capture(samples=12_000, **settings):
    with open_radio("twin", RadioSettings(**settings)) as radio:
        return radio.capture(samples)


@pytest.mark.parametrize("start", [-12, -1, 0, 3, 40])
@pytest.mark.parametrize("samples", [0, 2, 5, 23])
def test_looping_is_indexing_modulo_the_period(start, samples):
    assert list(looped(np.arange(5), start, samples)) == [(start + n) % 5 for n in range(samples)]


def test_it_is_looped_from_its_start_and_cancelled():
    made = capture(60_000, send=NOISE, send_rate_hz=5e6)
    np.testing.assert_array_equal(made.tx, np.resize(NOISE, 60_000))
    assert (made.sample_rate_hz, made.meta["warnings"]) == (5e6, [])
    assert sdrsic.cancel(made).above_noise_db < 1


def test_one_that_would_clip_is_scaled_with_a_warning():
    made = capture(5001, send=NOISE * 1e4)
    assert np.abs(made.tx.view("f4")).max() == pytest.approx(0.9)
    np.testing.assert_allclose(made.tx, NOISE * 1e4 * made.meta["sent"]["scale"], rtol=1e-5)
    assert [w for w in made.meta["warnings"] if "scaled" in w] == made.meta["warnings"] != []


def test_pauses_do_not_make_the_twin_send_the_rest_louder():
    steady, keyed = capture(send=NOISE), capture(send=np.pad(NOISE, (0, 100_000)))
    assert np.var(keyed.rx[:5000]) == pytest.approx(np.var(steady.rx[:5000]), rel=0.05)


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"send": NOISE, "send_rate_hz": 5e6, "sample_rate_hz": 20e6}, "Resample"),
        ({"send": np.broadcast_to(0.1j, 1 << 40)}, "too long"),
        ({"send": np.zeros(9)}, "zeros"),
        ({"send": np.zeros(0)}, "empty"),
        ({"send": np.array([0.1, np.nan])}, "sample 1 "),
        ({"send": np.ones((9, 2))}, "1-D"),
        ({"send": "mine.cf32"}, "array"),
    ],
)
def test_what_cannot_be_sent_is_refused(settings, says):
    with pytest.raises(InputError, match=says):
        capture(**settings)
