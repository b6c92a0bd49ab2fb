"""A limit on the size of files stands in for a full disk."""

import resource
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdrsic.errors import SdrsicError
from sdrsic.recording import load, stream_writer

ROOM_BYTES = 200_000


@contextmanager
def little_room():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM_BYTES, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("suffix", ["npz", "mat", "sigmf", "sigmf-meta"])
@pytest.mark.parametrize("can_reserve", [True, False])
def test_what_came_before_is_kept(tmp_path, monkeypatch, samples, suffix, can_reserve):
    if not can_reserve:
        monkeypatch.setattr("os.posix_fallocate", lambda *arguments: None)
    path, stream = tmp_path / f"a.{suffix}", samples(90_000, np.complex64).reshape(3, -1)
    with little_room(), stream_writer(path, names=["tx", "rx"]) as writer:
        writer.attach(noise=stream[1:, :500])
        with pytest.raises(SdrsicError, match="free some space"):  # noqa: PT012
            for block in np.split(stream, 100, axis=1):
                writer.write(tx=block[0], rx=block[1:])
        with pytest.raises(SdrsicError):
            writer.write(tx=block[0, :1], rx=block[1:, :1])
    capture = load(path)
    assert writer.samples > 0.8 * ROOM_BYTES / 24
    assert_array_equal(np.vstack([capture.tx, capture.rx]), stream[:, : writer.samples])
    assert f"ends at sample {writer.samples:,}" in capture.meta["warnings"][0]
    assert sorted(tmp_path.iterdir()) == sorted(writer.paths)
