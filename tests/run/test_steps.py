"""One residual sample for each RX sample, whatever the blocks and gaps."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

import sdrsic
from sdrsic.radio import Block, open_radio
from sdrsic.run.sinks import PipeSink
from sdrsic.run.steps import Limits, Step, run_steps
from sdrsic.system.pipes import Pipe


def white(rng, samples):
    return rng.standard_normal(2 * samples, np.float32).view(np.complex64)


def test_a_model_that_looks_ahead_stays_in_step_across_a_gap():
    rng = np.random.default_rng(0)
    tx, far = white(rng, 60_000), 0.01 * white(rng, 60_000)
    rx = (0.5j * tx + (0.1 - 0.2j) * np.roll(tx, -2) + far).astype(np.complex64)
    spans = [(20_000, 30_000, 0), (30_000, 30_001, 0), (30_001, 40_000, 0), (45_000, 60_000, 5000)]
    blocks = [Block(tx[a:b], rx[a:b], lost, wanted=far[a:b]) for a, b, lost in spans]
    canceller = sdrsic.Canceller().fit(tx[:20_000], rx[:20_000])
    assert canceller.lookahead_samples >= 2
    steps = list(run_steps(SimpleNamespace(blocks=lambda: iter(blocks)), canceller, Limits()))

    assert all(len(step.residual) == len(step.block.rx) for step in steps)
    kept = np.r_[20_000:40_000, 45_000:60_000]
    np.testing.assert_array_equal(np.concatenate([step.block.rx for step in steps]), rx[kept])
    starts = np.cumsum([0, *(len(step.residual) for step in steps)])
    assert [n for n, step in zip(starts, steps, strict=False) if step.follows_gap] == [20_000]
    error = np.concatenate([step.residual for step in steps]) - far[kept]
    for stretch in (error[100:19_900], error[20_100:-100]):
        assert np.mean(np.abs(stretch) ** 2) < 0.01 * np.var(far)


def test_the_iterator_gives_the_residual_of_an_open_radio():
    with open_radio("twin") as radio:
        canceller = sdrsic.Canceller("anlms")
        blocks = list(sdrsic.cancel_live(radio, canceller, samples=100_000))
        floor = np.var(radio.noise())
        assert next(sdrsic.cancel_live(radio)).lost_samples == 0
    residual, rx = (
        np.concatenate([getattr(b, name) for b in blocks]) for name in ("residual", "rx")
    )
    assert len(residual) == len(rx) == 100_000
    assert 10 * np.log10(np.var(residual[50_000:]) / floor) == pytest.approx(0, abs=1)
    assert np.var(rx) > 1e5 * floor
    assert len(canceller.weights)


class Reader(Pipe):
    """A pipe whose reader starts only when told."""

    def __init__(self):
        self.go, self.data = threading.Event(), bytearray()

    def write(self, data):
        self.go.wait()
        self.data += data


def step(value, lost=0):
    samples = np.full(100, value, np.complex64)
    return Step(Block(samples, samples, lost), samples, 0)


def test_a_pipe_gets_zeros_for_a_gap():
    sink = PipeSink(reader := Reader(), 1e6, waits=False)
    reader.go.set()
    sink.write(step(1))
    sink.write(step(2j, lost=70_000))
    sink.finish(None)
    expected = np.repeat([1, 0, 2j], [100, 70_000, 100])
    np.testing.assert_array_equal(np.frombuffer(reader.data, "<c8"), expected)


@pytest.mark.parametrize(("wakes", "read"), [(True, 500), (False, 0)])
def test_a_reader_that_is_too_slow_for_a_radio_misses_counted_samples(wakes, read):
    sink = PipeSink(reader := Reader(), 1000, waits=False)  # Half a second is five steps.
    for value in range(20):
        sink.wait()
        sink.write(step(value))
    if wakes:
        reader.go.set()
    sink.finish(None if wakes else 0.01)
    assert (len(reader.data) // 8, sink.dropped_samples) == (read, 2000 - read)
    reader.go.set()
