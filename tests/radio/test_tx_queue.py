import os
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdrsic.errors import InputError
from sdrsic.radio.tx_queue import TxQueue, read_cf32
from tests.radio.waveforms import noise

PATIENT_S = 60


def drained(source, samples=1000, channels=1):
    send, taken = TxQueue(source), []
    send.start(channels, 0.1)
    while not taken or taken[-1].size:
        taken.append(send.take(samples, PATIENT_S))
    return send, np.hstack(taken)


@given(st.lists(st.integers(0, 3000), max_size=6), st.integers(100, 5000))
def test_any_blocks_in_give_the_same_samples_out(cuts, samples):
    signal = noise(3000, -20)
    send, sent = drained(np.split(signal, sorted(cuts)), samples)
    assert np.array_equal(sent, [signal])
    assert (send.figures()["sent_samples"], send.warnings(), send.failure) == (3000, [], None)


def test_a_late_source_gives_counted_zeros_and_loses_nothing():
    signal, go_on = noise(300, -20), threading.Event()

    def source():
        yield signal[:100]
        go_on.wait(PATIENT_S)
        yield signal[100:]

    send = TxQueue(source())
    send.start(1, 0.1)
    taken = [send.take(60, PATIENT_S), send.take(60), send.take(60)]
    go_on.set()
    taken.append(send.take(1000, PATIENT_S, lead_s=5))
    assert np.array_equal(np.hstack(taken)[0], np.insert(signal, 100, np.zeros(80)))
    assert (send.inserted_zeros, send.underruns) == (80, 1)
    assert send.figures()["max_delay_s"] >= 5


def test_a_fast_source_is_read_only_a_little_ahead():
    read = []
    send = TxQueue(read.append(n) or np.zeros(100) for n in range(1000))
    send.start(1, 0.1)
    for _ in range(10):
        send.take(100, PATIENT_S)
    send.close()
    assert len(read) <= 13


def test_overdrive_is_clipped_and_nan_is_zeroed():
    block = np.array([0.5, 3 - 1e300j, np.nan, 1j * np.inf, -1.5 + 0.25j])
    send, sent = drained([block])
    assert sent.tolist() == [[0.5, 0, 0, 0, -1 + 0.25j]]
    assert (send.clipped_samples, send.invalid_samples, len(send.warnings())) == (1, 3, 2)


@pytest.mark.parametrize(
    ("block", "words"),
    [(noise(4096) * 2**15, "past full scale"), (np.ones((2, 9)), "1-D"), (b"ab", "numbers")],
)
def test_an_unusable_block_ends_tx_and_never_goes_out(block, words):
    send, sent = drained([np.full(10, 0.5), block, np.full(10, 0.5)])
    assert sent.shape == (1, 10)
    assert isinstance(send.failure, InputError)
    assert words in str(send.failure)


@pytest.mark.parametrize("queue_s", [0, -1, 2, np.nan])
def test_a_queue_of_no_use_is_refused(queue_s):
    with pytest.raises(InputError, match="TX queue"):
        TxQueue([], queue_s=queue_s)


def test_a_pipe_that_breaks_off_sends_its_whole_samples_only(tmp_path):
    os.mkfifo(path := tmp_path / "tx")
    signal = noise(200_000, -20).reshape(-1, 2)
    writer = threading.Thread(target=path.write_bytes, args=(signal.tobytes()[:-5],))
    writer.start()
    send, sent = drained(read_cf32(path, 2), 30_000, channels=2)
    writer.join()
    assert np.array_equal(sent, signal[:-1].T)
    assert "11 bytes into a sample" in str(send.failure)
