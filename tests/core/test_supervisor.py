"""The state machine under abuse, and what it tells of its decisions."""

import json
import logging
from concurrent.futures import Future
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sdrsic
from sdrsic.core.control import job, search
from tests.scenes import NOISE_DB, Scene, db, in_chunks, lag, leak, power

SCENE = Scene.seeded(5, 1 << 18)
TX = SCENE.tx.astype(np.complex64)
RX = SCENE.capture(lag(np.convolve(TX, SCENE.h)[: len(TX)], 30)).rx.astype(np.complex64)
QUICK = {"algorithm": "linear", "taps": 7, "lead_in_samples": 1024}


def depth_db(rx, residual):
    return db(power(rx) / power(residual))


class Late(Future):
    """A background job that ends when it is asked for the second time, so that runs repeat."""

    def __init__(self, work):
        super().__init__()
        self.asked = 0
        try:
            self.set_result(work())
        except Exception as error:
            self.set_exception(error)

    def done(self):
        self.asked += 1
        return self.asked > 1


@cache
def abuses():
    names = "block silence restart freeze unfreeze bad_tx bad_rx singular crash lost reset"
    return st.lists(st.tuples(st.sampled_from(names.split()), st.integers(1, 5000)), max_size=10)


@pytest.mark.parametrize("background", [False, True])
@settings(max_examples=20)
@given(steps=abuses())
def test_it_always_cancels_again(background, steps):
    faults, fit_model = [], search.fit_model

    def unreliable(*arguments, **keywords):
        if faults:
            raise faults.pop()
        return fit_model(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "in_background", Late)
        patch.setattr(search, "fit_model", unreliable)
        canceller, at = sdrsic.Canceller(background=background, **QUICK), 0

        def feed(count, tx_gain=1, rx_gain=1):
            nonlocal at
            span, at = slice(at, at + count), at + count
            with suppress(sdrsic.InputError, RuntimeError):
                return canceller.process(TX[span] * tx_gain, RX[span] * rx_gain)

        gains = {"silence": (0, 0), "bad_tx": (np.nan, 1), "bad_rx": (1, np.nan), "lost": (1, 0)}
        for name, count in steps:
            if name in ("restart", "freeze", "unfreeze", "reset"):
                getattr(canceller, name)()
            elif name in ("singular", "crash"):
                faults[:] = [np.linalg.LinAlgError() if name == "singular" else RuntimeError()]
            feed(count, *gains.get(name, ()))
        canceller.unfreeze()
        for _ in range(48):
            residual = feed(4096)
            if residual is not None and depth_db(RX, residual) > 40:
                break
        assert depth_db(RX, residual) > 40
        assert canceller.state == "cancelling"


def test_a_nan_before_the_first_background_fit_is_raised_once(monkeypatch):
    monkeypatch.setattr(job, "in_background", Late)
    canceller, tx, errors = sdrsic.Canceller(background=True), TX[:60_000].copy(), 0
    tx[5000] = np.nan
    for at in range(0, len(tx), 2000):
        try:
            residual = canceller.process(tx[at : at + 2000], RX[at : at + 2000])
        except sdrsic.InputError:
            errors += 1
    assert errors == 1
    assert depth_db(RX, residual) > 50


def test_the_shortest_lead_in_serves_a_stream():
    residual = in_chunks(sdrsic.Canceller(lead_in_samples=256), TX[:20_000], RX[:20_000], [1000])
    assert depth_db(RX, residual[-2000:]) > 50


def test_a_refit_keeps_a_given_delay_of_zero():
    before, after = (
        np.convolve(TX[:30_000], [1, 0.2j]),
        np.convolve(TX[:30_000], [0.1, 0, 0, 0, 1j]),
    )
    capture = SCENE.capture(np.r_[before[:18_000], after[18_000:30_000]], tx=TX[:30_000])
    result = sdrsic.cancel(capture, delay_samples=0)
    assert [event.kind for event in result.events] == ["refitted"]
    assert result.canceller.delay_samples == 0


def test_frozen_before_it_has_learnt_it_does_not_say_that_it_cancels():
    canceller = sdrsic.Canceller("anlms")
    canceller.freeze()
    canceller.process(TX[:12_000], RX[:12_000])
    assert canceller.state == "waiting"
    assert "unfreeze" in canceller.reason


def test_decisions_are_logged_with_their_figures(caplog):
    canceller = sdrsic.Canceller()
    assert json.loads(json.dumps(canceller.diagnostics()))["supervisor"] == "searching"
    with caplog.at_level(logging.DEBUG, "sdrsic"):
        canceller.process(TX[:20_000], np.delete(RX[:20_010], range(15_000, 15_010)))
    assert "sample 8192: SEARCHING -> TRACKING" in caplog.messages
    assert any("a moved model leaves" in line and "kept" in line for line in caplog.messages)
    figures = json.loads(json.dumps(canceller.diagnostics(), allow_nan=False))
    assert (figures["delay_samples"], figures["guard_statistic"]) == (21, 0)


def test_verbose_shows_them_on_stderr(cli):
    result = cli("cancel", "captures/run1.npz", "--verbose", "--json", "--algorithm", "alms")
    assert "taps fitted on" in result.err
    assert json.loads(result.out)["algorithm"] == "alms"
    assert "fitted" not in cli("cancel", "captures/run1.npz", "--algorithm", "alms").err


def test_a_new_reflector_keeps_the_amplifier_and_needs_no_whole_fit(monkeypatch):
    rx = SCENE.capture(lag(leak(TX, SCENE.h), 30)).rx[:60_000]
    rx = rx + 0.03j * lag(TX, 70)[:60_000] * (np.arange(60_000) > 40_000)
    monkeypatch.setattr(job, "in_background", Late)
    canceller = sdrsic.Canceller(background=True).fit(TX[:30_000], rx[:30_000])
    distortion = {tap.signal for tap in canceller.model.taps if "|" in tap.signal.name}
    monkeypatch.setattr(search, "fit_model", None)
    residual = in_chunks(canceller, TX[:60_000], rx, [1024])
    assert [event.kind for event in canceller.events] == ["refitted"]
    assert distortion & {tap.signal for tap in canceller.model.taps}
    assert db(power(residual[-4000:])) < NOISE_DB + 1


def test_tx_that_is_kept_ahead_changes_no_bit_of_the_residual():
    ahead = sdrsic.Canceller()
    ahead.process(TX[:40_000], [])
    lockstep = sdrsic.Canceller().process(TX[:40_000], RX[:40_000])
    assert np.array_equal(ahead.process([], RX[:40_000]), lockstep)
