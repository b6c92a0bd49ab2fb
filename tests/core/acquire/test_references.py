"""Several references in one RX."""

import numpy as np
import pytest

from sdrsic import InputError
from sdrsic.core.acquire import find_delay, reference_delays, search_references, survey
from tests.core.acquire.signals import WAVEFORMS, heard, turning
from tests.scenes import band_limited, lag, white

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES, SPAN = 20_000, range(3000, 12_000)


def mixed(rng, txs, delays, levels_db):
    """Each through its own mild amplifier and path, 50 dB over the noise."""
    sent = [tx * (1 - 0.01 * np.abs(tx) ** 2) for tx in txs]
    paths = zip(sent, delays, levels_db, strict=True)
    leak = sum(heard(rng, tx, delay, 100) * 10 ** (level / 20) for tx, delay, level in paths)
    return leak + 0.003 * white(rng, len(leak))


@pytest.mark.parametrize(
    ("waveform", "levels_db", "cycles", "conjugated"),
    [
        ("noise", (-30, 0), 0, False),
        ("wlan", (0, -30), 0.01, False),
        ("packets", (-1, 0, -30), 0, True),
        ("white", (-3, -3, -3, 0, -3, -15, -3, -30), 0, False),
    ],
)
def test_each_reference_gets_its_own_delay(waveform, levels_db, cycles, conjugated):
    rng = np.random.default_rng(1)
    txs = tuple(WAVEFORMS[waveform](rng, SAMPLES) for _ in levels_db)
    delays = tuple(rng.integers(5, 300, len(txs)).tolist())
    rx = mixed(rng, txs, delays, levels_db) * turning(cycles, SAMPLES)
    rx = rx.conj() if conjugated else rx
    found = find_delay(txs, rx)
    assert (found.reference, found.conjugated) == (levels_db.index(0), conjugated)
    assert search_references(txs, rx, SPAN, range(400)).reference == found.reference
    assert reference_delays(txs, rx, SPAN, found) == delays


def test_silent_unheard_and_late_references():
    rng = np.random.default_rng(2)
    ours, unheard, late = (band_limited(rng, 40_000) for _ in range(3))
    txs = (0 * ours, unheard, late * (np.arange(40_000) >= 20_000), ours)
    rx = mixed(rng, txs[2:], (70, 9), (10, 0))
    found = find_delay(txs, rx)
    assert (found.reference, found.delay_samples, found.detected_from) == (3, 9, 9)
    assert reference_delays(txs, rx, SPAN, found) == (None, None, None, 9)
    assert reference_delays(txs, rx, range(22_000, 50_000), found) == (None, None, 70, 9)
    assert reference_delays(txs, rx, range(0), found) == (None, None, None, 9)
    with pytest.raises(InputError, match="unrelated"):
        find_delay(txs[:2], rx[:9000])


def test_references_that_are_alike():
    rng = np.random.default_rng(3)
    tx, own = band_limited(rng, SAMPLES), band_limited(rng, SAMPLES)
    txs = tx, 1j * tx, lag(tx, 9) + 0.02 * white(rng, SAMPLES), 0.7 * (tx + own)
    rx = mixed(rng, (tx, txs[3], tx), (12, 200, 1000), (0, -10, -25))
    assert reference_delays(txs, rx, SPAN, find_delay(txs, rx)) == (12, 12, 3, 200)


def test_all_references_loop_with_the_primary():
    rng = np.random.default_rng(4)
    txs = band_limited(rng, 2400), band_limited(rng, 2400)
    rx = mixed(rng, [np.tile(tx, 9) for tx in txs], (700, 730), (-25, 0))[2400:]
    plan = survey(txs, rx)
    assert (plan.period_samples, plan.alignment.reference, len(plan.tx)) == (2400, 1, 2)
    delays = reference_delays(plan.tx, rx, range(plan.lead_in_stop), plan.alignment)
    assert (delays[1] % 2400, delays[1] - delays[0]) == (730, 30)
