import gc

import numba
import numpy as np
import pytest

from sdrsic.system import jit
from sdrsic.system.inner import inner


@inner
def halved(value):
    return value / 2


def both_halved(whole, other):
    return halved(whole), halved(other)


def mistaken(value):
    return halved(value)


@pytest.fixture
def compiled(monkeypatch):
    """As one of the package's kernels, but never cached."""

    def compile_(function):
        jit._watch_compiler()
        monkeypatch.setattr(function, "__module__", "sdrsic.tested")
        return numba.njit(function)

    return compile_


def test_one_function_serves_python_and_each_type_in_a_kernel(compiled):
    assert compiled(both_halved)(3, np.complex64(1j)) == both_halved(3, 1j) == (1.5, 0.5j)
    assert gc.isenabled()


def test_the_collector_runs_again_after_a_compile_that_failed(compiled):
    with pytest.raises(numba.TypingError):
        compiled(mistaken)(None)
    assert gc.isenabled()
