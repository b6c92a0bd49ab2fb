import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError
from sdrsic.radio.replay import ReplayRadio, Unpaired
from sdrsic.radio.waveform import LAG_SAMPLES
from sdrsic.recording import Capture

GAIN = np.complex64(0.3 - 0.4j)


def delayed(samples, delay, **more):
    source = np.random.default_rng(0).standard_normal(2 * samples + 8000, np.float32)
    source = source.view(np.complex64)
    return Capture(source[2000:][:samples], GAIN * source[2000 - delay :][:samples], **more)


@given(st.integers(5000, 30_000), st.integers(-1500, 1500))
def test_rx_lags_tx_by_the_usual_amount_whatever_the_delay(samples, delay):
    radio = ReplayRadio(recording := delayed(samples, delay))
    np.testing.assert_array_equal(np.concatenate([b.rx for b in radio.blocks()]), recording.rx)
    blocks = [block for block in radio.blocks() if not isinstance(block, Unpaired)]
    tx, rx = (np.concatenate([getattr(block, side) for block in blocks]) for side in ("tx", "rx"))
    assert len(tx) == len(rx) == radio.paired_samples >= samples - abs(delay)
    np.testing.assert_array_equal(rx[LAG_SAMPLES:], GAIN * tx[:-LAG_SAMPLES])
    np.testing.assert_array_equal(radio.capture(1000).rx, rx[:1000])


def test_recorded_gaps_come_back():
    gaps = [{"sample": 6000, "lost_samples": 77}, {"sample": 6001, "lost_samples": 5}]
    radio = ReplayRadio(delayed(9000, LAG_SAMPLES, meta={"gaps": gaps}))
    blocks = list(radio.blocks())
    starts = np.cumsum([0, *(len(block.rx) for block in blocks)])
    found = [(n, b.lost_samples) for n, b in zip(starts, blocks, strict=False) if not b.aligned]
    assert found == [(6000, 77), (6001, 5)]
    assert starts[-1] == 9000
    with pytest.raises(InputError, match="1 to 6000"):
        radio.capture(6001)


def test_a_delay_that_leaves_no_overlap_is_refused():
    with pytest.raises(InputError, match="overlap"):
        ReplayRadio(delayed(5000, 0), delay_samples=9000)
