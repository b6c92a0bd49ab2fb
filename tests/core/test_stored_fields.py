"""Whatever a model file holds, it is refused on reading or it runs."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.export.firmware import in_float
from tests.core.test_storage import edited
from tests.scenes import band_limited, lag, white

FIXTURES = Path(__file__).parent.parent / "fixtures"
RNG = np.random.default_rng(6)
TX = np.array([band_limited(RNG, 3000), 3 * band_limited(RNG, 3000)])
RX = np.array([[0.8j, 0.1 - 0.1j], [0.2, -0.3j]]) @ [lag(TX[0], 20), lag(TX[1], 45)]
RX += 1e-3 * white(RNG, 6000).reshape(2, -1)
ODD = [np.nan, np.inf, -1, 0, 0.5, 7, 1e-300, 1e12, 1e29, 1e300, 2**31, -(2**31), 2**52, 10**30]
MISFITS = [None, True, "x", [], [1], {}]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "change",
    [
        {"dc": [np.nan, 0]},
        {"delay_samples": 10**12},
        {"delay_samples": None},
        {"gain": [1e300, 0]},
        {"residual_power": -1},
        {"swapped": "no"},
        {"limit": 0},
    ],
)
def test_a_field_out_of_range_is_named(tmp_path, version, change):
    path = edited(
        tmp_path, lambda h, a: h["model"].update(change), FIXTURES / f"model-v{version}.npz"
    )
    with pytest.raises(sdrsic.InputError, match=f"not a usable model .{next(iter(change))} is "):
        sdrsic.Canceller.load(path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Those of every version, and some with a checkpoint of this very kernel."""
    paths = sorted(FIXTURES.glob("model-*.npz"))
    paths.append(tmp_path_factory.mktemp("saved") / "two-by-two.npz")
    canceller = sdrsic.Canceller("linear").fit(TX, RX)
    canceller.process(TX[:, :2000], RX[:, :2000], adapt=np.arange(2000) > 9)
    canceller.save(paths[-1])
    for name, more in {"auto": {}, "rls": {"basis": "alms"}, "alms": {"textbook": True}}.items():
        leak = RX[0] - (0.1 - 0.1j) * lag(TX[1], 45)
        canceller = sdrsic.Canceller(name, **more).fit(TX[0], leak)
        canceller.process(TX[0, :2000], leak[:2000])
        paths.append(tmp_path_factory.mktemp("saved") / f"{name}.npz")
        canceller.save(paths[-1])
    return paths


def test_a_checkpoint_that_was_changed_is_left_out(tmp_path, files):
    def spoil(header, arrays):
        for name in (name for name in arrays if "checkpoint" in name):
            arrays[name] = np.frombuffer(b"\x7f" * arrays[name].nbytes, arrays[name].dtype)

    canceller = sdrsic.Canceller.load(edited(tmp_path, spoil, files[-3]))
    leak = 0.8j * lag(TX[0], 20)
    assert np.abs(canceller.process(TX[0, 2000:], leak[2000:])).max() < 0.01


@pytest.mark.parametrize("delay_samples", [2**32, -(2**32)])
def test_the_longest_delay_takes_no_memory(tmp_path, delay_samples):
    def change(header, arrays):
        del header["stream"]
        header["model"].update(delay_samples=delay_samples, at_sample=0)

    canceller = sdrsic.Canceller.load(edited(tmp_path, change, FIXTURES / "model-v2.npz"))
    residual = np.append(canceller.process(TX[0], RX[0]), canceller.flush())
    np.testing.assert_allclose(residual, RX[0], atol=0.1)


def places(value):
    """Each container and key in some JSON; of a long list, the first few."""
    for key in value if isinstance(value, dict) else range(min(len(value), 4)):
        yield value, key
        if isinstance(value[key], dict | list) and key != "checkpoint":
            yield from places(value[key])


@pytest.mark.parametrize("seed", range(100))
@pytest.mark.filterwarnings("error")
def test_any_one_change_is_refused_or_harmless(tmp_path_factory, files, seed):
    rng = np.random.default_rng(seed)

    def any_of(choices):
        return choices[rng.integers(len(choices))]

    def change(header, arrays):
        container, key = any_of(list(places(header)))
        name = any_of([name for name in arrays if name != "model" and "checkpoint" not in name])
        if (kind := rng.random()) < 0.75:
            container[key] = any_of(ODD + MISFITS)
        elif kind < 0.8:
            del container[key]
        elif kind < 0.95:
            arrays[name] = arrays[name] + np.float64(any_of(ODD))
        else:
            arrays[name] = any_of([np.zeros(0), np.ones((2, 3, 4)), np.array("x")])

    with np.errstate(all="ignore"):
        path = edited(tmp_path_factory.getbasetemp(), change, any_of(files))
    try:
        canceller = sdrsic.Canceller.load(path)
    except sdrsic.InputError:
        return
    rows = len(canceller.model.references) if canceller.model else 2
    tx, rx = TX[:rows, 2000:], RX[: len(canceller.channels), 2000:]
    with suppress(sdrsic.SdrsicError):
        assert np.isfinite(canceller.process(tx, rx)).all()
        json.dumps(canceller.diagnostics(), allow_nan=False)
    with suppress(sdrsic.InputError):
        assert not canceller.model or in_float(canceller.model).multiplications >= 0
