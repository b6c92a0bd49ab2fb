"""The block, under the system's real scheduler. tools/test runs this in its second venv."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr

import sdrsic
from sdrsic.errors import InputError
from sdrsic.gnuradio import canceller_cc
from tests.scenes import NOISE_DB, Scene, channel, db, in_chunks, lag, leak, power


class Flowgraph(gr.top_block):
    def __init__(self, block, tx, rx, *, repeat=False, tags=((), ())):
        super().__init__()
        self.block, self.sink, self.store = block, blocks.vector_sink_c(), blocks.message_debug()
        for port, samples in enumerate((tx, rx)):
            self.connect(blocks.vector_source_c(samples, repeat, 1, tags[port]), (block, port))
        self.connect(block, blocks.null_sink(gr.sizeof_gr_complex) if repeat else self.sink)
        self.msg_connect(block, "figures", self.store, "store")

    def residual(self):
        self.run()
        return np.array(self.sink.data(), np.complex64)

    @property
    def figures(self):
        return [pmt.to_python(self.store.get_message(k)) for k in range(self.store.num_messages())]


def above_floor_db(residual):
    return db(power(residual[-5000:])) - NOISE_DB


@pytest.fixture
def scene():
    return Scene.seeded(4, samples=60_000)


@pytest.fixture
def streams(scene):
    capture = scene.capture(lag(leak(scene.tx, scene.h), 40))
    return capture.tx.astype(np.complex64), capture.rx.astype(np.complex64)


def test_the_residual_is_the_librarys_with_the_tags_of_rx(streams):
    tags = [[gr.python_to_tag((30_000, pmt.intern(key), pmt.PMT_T))] for key in ("tx", "rx")]
    flowgraph = Flowgraph(canceller_cc(report_samples=8192), *streams, tags=tags)
    residual = flowgraph.residual()
    np.testing.assert_array_equal(residual, in_chunks(sdrsic.Canceller(), *streams, [1000]))
    assert [(tag.offset, str(tag.key)) for tag in flowgraph.sink.tags()] == [(30_000, "rx")]

    first, *_, before, last = flowgraph.figures
    span = slice(before["sample"], last["sample"])
    assert (first["cancellation_db"], first["weights"]) == (0, 0)
    assert (last["state"], last["delay_samples"]) == ("cancelling", 41)
    depth_db = db(power(streams[1][span]) / power(residual[span]))
    assert last["cancellation_db"] == pytest.approx(depth_db, abs=0.01)


def test_a_sample_that_is_no_number_costs_one_block(streams):
    tx, rx = streams
    rx[30_000] = np.nan
    flowgraph = Flowgraph(canceller_cc(), tx, rx)
    residual = flowgraph.residual()
    assert len(residual) == len(rx)
    assert above_floor_db(residual) < 1.5


def test_a_fault_of_ours_passes_rx_and_is_reported(streams, monkeypatch, caplog):
    monkeypatch.setattr(sdrsic.Canceller, "process", lambda *_: 1 / 0)
    flowgraph = Flowgraph(canceller_cc(), *streams)
    np.testing.assert_array_equal(flowgraph.residual(), streams[1])
    assert [(f["state"], f["reason"]) for f in flowgraph.figures] == [("error", "division by zero")]
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("messages", "frozen"),
    [
        ([pmt.PMT_T, pmt.intern("nonsense")], True),
        ([pmt.PMT_T, pmt.cons(pmt.intern("pressed"), pmt.from_long(0))], False),
    ],
)
def test_a_saved_model_follows_a_new_channel_unless_frozen(
    scene, streams, tmp_path, messages, frozen
):
    sdrsic.cancel(sdrsic.Capture(*streams)).canceller.save(tmp_path / "model.npz")
    delay = 40 if frozen else 700
    moved = scene.capture(lag(leak(scene.tx, scene.h + 0.02 * channel(scene.rng)), delay))
    block = canceller_cc(model=tmp_path / "model.npz")
    flowgraph = Flowgraph(block, moved.tx, moved.rx)
    for message in messages:
        block.to_basic_block()._post(pmt.intern("freeze"), message)
    level_db = above_floor_db(flowgraph.residual())
    assert 6 < level_db < 30 if frozen else level_db < 1.5


def test_in_the_background_an_endless_stream_comes_to_the_floor(scene):
    looped = scene.capture(leak(np.tile(scene.tx, 2), scene.h)[len(scene.tx) :])
    flowgraph = Flowgraph(canceller_cc(background=True), looped.tx, looped.rx, repeat=True)
    flowgraph.start()
    deadline_s = time.monotonic() + 120
    while time.monotonic() < deadline_s and not any(
        figures["residual_db"] < NOISE_DB + 1.5 for figures in flowgraph.figures
    ):
        time.sleep(0.1)
    flowgraph.stop()
    flowgraph.wait()
    assert min(figures["residual_db"] for figures in flowgraph.figures) < NOISE_DB + 1.5


def test_wrong_settings_are_refused_before_the_flowgraph_starts():
    with pytest.raises(InputError, match="tapz"):
        canceller_cc(tapz=3)
