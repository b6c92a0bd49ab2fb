"""The cache of machine code, and what the code takes for granted."""

import errno
import os

import pytest

from sdrsic.core.kernels.native import block_kernel
from sdrsic.errors import SdrsicError
from sdrsic.system import memory, native


def triple(number):
    return 3 * number


def loaded(compiles):
    """`triple`, which it must have had to compile, or must not."""
    asked = []
    function = native.load("test", 1, lambda: asked.append(1) or triple)
    assert bool(asked) == compiles
    return function


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return tmp_path / "sdrsic"


@pytest.mark.parametrize("kept", [slice(0), slice(-1), slice(None, None, -1)])
def test_a_damaged_cache_is_made_anew(cache, kept):
    assert loaded(compiles=True)(5) == 15
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[kept])
    assert loaded(compiles=True)(6) == 18
    assert loaded(compiles=False)(7) == 21


def test_on_a_full_disk_it_runs_uncached(cache, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert loaded(compiles=True)(5) == 15
    assert not list(cache.iterdir())


def test_so_it_does_where_the_cache_cannot_be_a_folder(cache):
    cache.write_text("")
    assert loaded(compiles=True)(5) == 15


@pytest.mark.parametrize("shift", [8, 1 << 40])
def test_another_layout_of_arrays_is_an_error(monkeypatch, shift):
    monkeypatch.setattr(memory, "SAMPLES_FIELD", memory.SAMPLES_FIELD + shift)
    with pytest.raises(SdrsicError, match="lays its arrays out"):
        block_kernel.__wrapped__()
