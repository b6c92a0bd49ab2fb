from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from sdrsic.errors import InputError, RadioError
from sdrsic.radio.checks import WaveformMissing
from sdrsic.recording import Capture
from sdrsic.run.sweep import Sweep, parse_gains_db


@pytest.mark.parametrize(
    ("text", "gains_db"),
    [
        ("-40:-30:5", [-40, -35, -30]),
        ("-30:-40:5", [-40, -35, -30]),
        ("0:-7:-3", [-6, -3, 0]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("5:5:1", [5]),
    ],
)
def test_gains_always_rise(text, gains_db):
    assert parse_gains_db(text) == gains_db


@pytest.mark.parametrize(
    "text", ["", "5", "0:10", "0:10:0", "a:b:c", "0:inf:1", "0:1:nan", "0:1:1e-9"]
)
def test_a_bad_range_is_refused(text):
    with pytest.raises(InputError, match="--tx-gain"):
        parse_gains_db(text)


def cable(sent, *, heard_from_db=-99, rise=1):
    """RX peaks at TX gain + RX gain - 50 dBFS. RX gain starts at 30 dB, and goes down to 20."""

    @contextmanager
    def open_radio(tx_db, rx_db):
        rx_db = 30 if rx_db is None else rx_db
        if rx_db < 20:
            raise InputError("out of range")
        sent.append((tx_db, rx_db))
        if tx_db < heard_from_db:
            raise WaveformMissing("TX to RX")
        rx = 10 ** ((rise * tx_db + rx_db - 50) / 20) * 1j ** np.arange(8)
        capture = Capture(rx, rx, meta={"settings": {"rx_gain_db": rx_db}})
        yield SimpleNamespace(capture=lambda samples: capture)

    return open_radio


def test_a_gain_that_would_clip_is_never_sent():
    sweep = Sweep(cable(sent := []), range(0, 50, 6), 8, rx_gain_db=30)
    assert [gain_db for gain_db, _ in sweep.captures()] == [0, 6, 12, 18]
    assert (sent[-1], sweep.stopped) == ((18, 30), "RX would clip at a TX gain of 24 dB")


def test_an_open_rx_gain_is_lowered_to_the_end_of_its_range():
    sweep = Sweep(cable(sent := []), np.arange(0.5, 50, 6), 8)
    assert len(list(sweep.captures())) == 4
    assert sent == [(0.5, 30), (6.5, 30), (12.5, 30), (18.5, 25)]
    assert "would clip" in sweep.stopped


def test_clipping_that_was_not_foreseen_ends_the_sweep_without_a_row():
    sweep = Sweep(cable([], rise=3), [0, 8, 16], 8, rx_gain_db=30)
    assert [gain_db for gain_db, _ in sweep.captures()] == [0]
    assert "RX clipped" in sweep.stopped


def test_gains_too_low_to_hear_are_passed_over_but_power_does_not_rise_unheard_for_ever():
    sweep = Sweep(cable([], heard_from_db=-10), [-30, -20, -10, 0], 8)
    assert [capture is None for _, capture in sweep.captures()] == [True, True, False, False]
    with pytest.raises(RadioError, match="Check the cable"):
        list(Sweep(cable(sent := [], heard_from_db=99), range(0, 90, 10), 8).captures())
    assert sent[-1][0] == 30
