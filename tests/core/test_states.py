"""Waiting, fitting and cancelling; fits in the background; copies, threads and a user's basis."""

import copy
import pickle
import sys
import threading
import tracemalloc
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sdrsic
from sdrsic.core.control import job as background
from sdrsic.core.control import search
from tests.scenes import NOISE_DB, Scene, channel, db, in_chunks, lag, leak, power, rapp, turning

SCENE = Scene.seeded(3, 60_000)
TX, LEAKED = SCENE.tx, lag(leak(SCENE.tx, SCENE.h), 30)
RX = SCENE.capture(LEAKED).rx


def above_noise_db(residual):
    return db(power(residual)) - NOISE_DB


def test_it_waits_for_tx_then_fits_then_cancels():
    tx = np.r_[np.zeros(20_000), TX[:20_000]]
    rx = SCENE.capture(lag(leak(tx, SCENE.h), 30)).rx.astype(np.complex64)
    canceller, states, blocks = sdrsic.Canceller(), {}, []
    for at in range(0, len(tx), 1000):
        blocks.append(canceller.process(tx[at : at + 1000], rx[at : at + 1000]))
        states.setdefault(canceller.state, canceller.reason)
    assert list(states) == ["waiting", "fitting", "cancelling"]
    assert "silent" in states["waiting"]
    assert "31 samples late" in states["fitting"]
    assert np.array_equal(np.concatenate(blocks)[:26_000], rx[:26_000])
    assert above_noise_db(np.concatenate(blocks)[30_000:]) < 1


@pytest.mark.parametrize("delay", [20_000, 1_000_000])
def test_it_waits_for_a_long_loop(delay):
    tx = np.r_[TX, np.random.default_rng(0).standard_normal(2 * delay).view(complex)]
    rx = SCENE.capture(np.r_[np.zeros(delay), leak(TX, SCENE.h)]).rx
    canceller = sdrsic.Canceller("anlms")
    residual = canceller.process(tx, rx)
    assert canceller.delay_samples == delay + 1
    assert above_noise_db(residual[-20_000:]) < 2


def test_memory_is_bounded_while_it_waits():
    canceller, silence = sdrsic.Canceller(), np.zeros(len(RX), np.complex64)
    for _ in range(60):
        canceller.process(silence, RX)
    tracemalloc.start()
    for _ in range(60):
        canceller.process(silence, RX)
    kept_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert kept_bytes < RX.nbytes


def test_it_says_when_rx_is_ahead_of_tx():
    canceller = sdrsic.Canceller()
    canceller.process(TX[:20_000], RX[331:20_331])
    assert canceller.state == "waiting"
    assert "300 samples ahead" in canceller.reason


def finish_fit():
    for thread in threading.enumerate():
        if thread.name == "sdrsic-fit":
            thread.join()


def test_in_the_background_no_call_waits_for_the_fit(monkeypatch):
    release, fit_model, interval_s = threading.Event(), search.fit_model, sys.getswitchinterval()

    def held(*arguments, **keywords):
        assert release.wait(60)
        return fit_model(*arguments, **keywords)

    monkeypatch.setattr(search, "fit_model", held)
    canceller = sdrsic.Canceller(background=True)
    canceller.process(TX[:9000], RX[:9000])
    finish_fit()  # That was only the look.
    passed = canceller.process(TX[9000:30_000], RX[9000:30_000])
    assert canceller.state == "fitting"
    assert np.array_equal(passed, RX[9000:30_000].astype(np.complex64))
    release.set()
    finish_fit()
    assert above_noise_db(canceller.process(TX[30_000:], RX[30_000:])[4096:]) < 1
    finish_fit()
    assert sys.getswitchinterval() == interval_s


def test_a_fit_in_the_background_does_not_cut_blocks_into_pieces(monkeypatch):
    """Each piece waits for the interpreter, which made a live run fall behind for good."""
    job, looks = Future(), []
    monkeypatch.setattr(job, "done", lambda: looks.append(1))
    monkeypatch.setattr(background, "in_background", lambda work: job)
    canceller = sdrsic.Canceller(background=True)
    for _ in range(5):
        canceller.process(TX, RX)
    assert 1 <= len(looks) <= 5


@pytest.mark.parametrize("gap", [False, True])
def test_in_the_background_a_new_channel_is_taken_up_even_across_a_gap(gap):
    other = SCENE.capture(
        lag(leak(TX, np.pad(channel(np.random.default_rng(1), 9), (7, 0))), 30)
    ).rx
    canceller = sdrsic.Canceller(background=True).fit(TX[:8000], RX[:8000])
    canceller.process(TX[:20_000], RX[:20_000])
    for at in range(20_000, 60_000, 2500):
        residual = canceller.process(TX[at : at + 2500], other[at : at + 2500])
        assert len(residual) == 2500
        if gap and at == 20_000:
            canceller.restart()
        finish_fit()
    assert above_noise_db(residual) < 1.5


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
@pytest.mark.parametrize("cut", [5000, 13_001])
def test_a_copy_goes_on_exactly(clone, cut):
    rx = RX[:20_000] * turning(0.01, np.arange(20_000))
    first = sdrsic.Canceller("anlms")
    first.process(TX[:cut], rx[:cut])
    second = clone(first)
    assert np.array_equal(second.process(TX[cut:], rx[cut:]), first.process(TX[cut:], rx[cut:]))


def test_threads_get_the_same_results_and_leave_blas_as_it_was():
    capture = sdrsic.Capture(TX[:8000], RX[:8000])
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as threads:
        before = threadpool_info()
        results = list(threads.map(lambda _: sdrsic.cancel(capture, "anlms"), range(4)))
        assert threadpool_info()[: len(before)] == before
    assert all(np.array_equal(result.residual, results[0].residual) for result in results)


def compressed(x):
    return rapp(3)(x)


@pytest.mark.parametrize("algorithm", ["auto", "anlms", "ls", "rls"])
def test_a_basis_of_ones_own_serves_every_rule(algorithm):
    tx = TX[:12_000] / np.sqrt(power(TX[:6000]))
    capture = SCENE.capture(np.convolve(compressed(tx), SCENE.h)[:12_000], tx=tx)
    result = sdrsic.cancel(capture, algorithm, basis={"rapp": (compressed, range(-2, 5))})
    assert result.above_noise_db < 1
    assert result.to_json()["terms"] == {"rapp": list(range(-2, 5))}


def test_a_basis_of_ones_own_streams_and_pickles_but_is_not_saved(tmp_path):
    basis = {"x": (np.asarray, range(-3, 6)), "image": (np.conj, range(-1, 3))}
    first = sdrsic.Canceller(basis=basis).fit(TX[:4000], RX[:4000])
    second = pickle.loads(pickle.dumps(first))
    whole = first.process(TX[:9000], RX[:9000])
    assert np.array_equal(in_chunks(second, TX[:9000], RX[:9000], [700, 33]), whole)
    with pytest.raises(sdrsic.InputError, match="cannot hold functions"):
        first.save(tmp_path / "model.npz")


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ([np.conj], "maps each name"),
        ({"x": (np.conj, [999])}, "lags of up to"),
        ({"mean": (np.mean, [0])}, "one finite number for each"),
    ],
)
def test_a_bad_basis_is_named(basis, message):
    with pytest.raises(sdrsic.InputError, match=message):
        sdrsic.Canceller(basis=basis).fit(TX[:4000], RX[:4000])


def test_replacing_a_saved_model_is_reported():
    first = sdrsic.cancel(sdrsic.Capture(TX[:8000], RX[:8000]))
    harder = SCENE.capture(leak(TX[:30_000], channel(np.random.default_rng(2), 12), rapp(4)))
    result = sdrsic.cancel(harder, model=first.canceller)
    assert result.events[0].saved_weights == first.weights
    assert any(f"saved model of {first.weights} weights" in each for each in result.warnings)
