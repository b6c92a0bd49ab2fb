"""Telling tones from modulation, however narrow that is."""

import numpy as np
import pytest

from sdrsic.core.acquire.waveform import is_tonal, occupancy
from tests.core.acquire.signals import WAVEFORMS, held, turning
from tests.scenes import band_limited

pytestmark = pytest.mark.filterwarnings("error")

TONAL = {
    "carrier": lambda rng, n: turning(0, n),
    "tones": lambda rng, n: sum(turning(each, n) for each in (-0.31, -0.1, 0.02, 0.23)),
    "bursts of a tone": lambda rng, n: turning(0.1, n) * (np.arange(n) % 5000 < 1800),
    "12-bit hops": lambda rng, n: np.round(2047 * WAVEFORMS["hopping"](rng, n)),
    **{name: WAVEFORMS[name] for name in ("fast sweep", "slow sweep", "keyed carrier")},
}
MODULATED = {
    "very narrow": lambda rng, n: band_limited(rng, n, 0.004),
    "narrow fm": lambda rng, n: np.exp(0.05j * np.cumsum(band_limited(rng, n, 0.01).real)),
    "slow bpsk": lambda rng, n: held(rng.choice([-1, 1], n), 50, n) + 0j,
    **{name: WAVEFORMS[name] for name in ("narrow", "white", "wlan", "packets", "pulses", "fsk")},
}


@pytest.mark.parametrize("name", TONAL | MODULATED)
def test_tones_are_told_from_modulation(name):
    for seed, samples, scale in ((1, 4096, 1e-100), (2, 8192, 1), (3, 24_576, 1e100)):
        tx = (TONAL | MODULATED)[name](np.random.default_rng(seed), samples)
        assert is_tonal(scale * tx) == (name in TONAL)


@pytest.mark.parametrize("duty", [1, 0.1])
def test_occupancy_is_the_share_of_the_band_while_on_the_air(duty):
    tx = band_limited(np.random.default_rng(4), 40_960, 0.4)
    assert occupancy(tx * (np.arange(len(tx)) < duty * len(tx))) == pytest.approx(0.4, rel=0.1)
