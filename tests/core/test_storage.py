"""Saved cancellers: exact resumption, the stored format, and damaged files."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdrsic
from tests.scenes import Scene, band_limited, db, lag, leak, power, rapp, white

FIXTURE = Path(__file__).parent.parent / "fixtures" / "model-v1.npz"
SCENE = Scene.seeded(11, 16_000)
TX, RX = SCENE.tx, SCENE.capture(lag(leak(SCENE.tx, SCENE.h, rapp(6)), 150)).rx


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "auto"},
        {"algorithm": "anlms"},
        {"algorithm": "rls", "basis": "alms"},
        {"algorithm": "anlms", "textbook": True, "mu": 1e-4, "delay_samples": 150},
        {"algorithm": "anlms", "textbook": True, "step": 0.01, "whitening": True},
    ],
)
@pytest.mark.parametrize("cut", [3001, 9999])
def test_a_loaded_canceller_goes_on_exactly(tmp_path, settings, cut):
    first = sdrsic.Canceller(**settings)
    first.process(TX[:cut], RX[:cut])
    first.save(tmp_path / "state.npz")
    second = sdrsic.Canceller.load(tmp_path / "state.npz")
    assert np.array_equal(second.process(TX[cut:], RX[cut:]), first.process(TX[cut:], RX[cut:]))


def test_saving_never_overwrites_unasked(tmp_path):
    (tmp_path / "state.npz").write_bytes(b"precious")
    with pytest.raises(sdrsic.InputError, match="exists"):
        sdrsic.Canceller().save(tmp_path / "state.npz")
    assert (tmp_path / "state.npz").read_bytes() == b"precious"


def test_format_version_1_still_opens_and_cancels():
    """The fixture is `Canceller(lead_in_samples=2048)` after 2,100 samples of TX and RX here."""
    canceller = sdrsic.Canceller.load(FIXTURE)
    canceller.freeze()
    assert db(power(RX) / power(canceller.process(TX[2100:], RX[2100:]))) > 45


def test_format_version_1_migrates_whole(tmp_path):
    stored = json.loads(str(np.load(FIXTURE)["model"]))["model"]
    canceller = sdrsic.Canceller.load(FIXTURE)
    np.testing.assert_allclose(
        canceller.weights, (np.array(stored["weights"]) @ [1, 1j])[1:], atol=1e-6
    )
    canceller.save(tmp_path / "new.npz")
    assert json.loads(str(np.load(tmp_path / "new.npz")["model"]))["format_version"] == 2
    # It was saved in mid-flight, so its very next samples need the TX that it holds.
    assert db(power(RX) / power(canceller.process(TX[2100:2250], RX[2100:2250]))) > 45
    at_rest = sdrsic.Canceller.load(edited(tmp_path, lambda header, _: header.pop("stream")))
    assert db(power(RX) / power(at_rest.process(TX, RX)[200:])) > 45


def test_format_version_2_goes_on_with_any_kernel():
    """The fixture was made as that of version 1 was, by a kernel that is not this one."""
    canceller = sdrsic.Canceller.load(FIXTURE.with_name("model-v2.npz"))
    residual = canceller.process(TX[2100:], RX[2100:])
    assert len(residual) == len(RX) - 2100
    assert db(power(RX) / max(power(residual[:150]), power(residual))) > 45


def edited(tmp_path, change, fixture=FIXTURE):
    arrays = dict(np.load(fixture))
    header = json.loads(str(arrays["model"]))
    change(header, arrays)
    np.savez(tmp_path / "edited.npz", **arrays | {"model": json.dumps(header)})
    return tmp_path / "edited.npz"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, a: h.update(format_version=4), "Upgrade sdrsic"),
        (lambda h, a: h["model"]["taps"][1].update(lag=10**6), "too far out"),
        (lambda h, a: h["model"]["taps"][1].update(signal=0, lag=-4609), "too far out"),
        (lambda h, a: h["model"]["taps"][1].update(signal=99), "not a usable model"),
        (lambda h, a: h["model"]["weights"].pop(), "bad sizes"),
        (lambda h, a: h["model"].update(tx_rms=0), "not a usable model"),
        (lambda h, a: a["model_rule_weights"].fill(np.nan), "not finite"),
        (lambda h, a: a.update(model_whitening=np.array([{}])), "not a usable model"),
        (lambda h, a: h["stream"].update(position=-5), "bad position"),
    ],
)
def test_a_doctored_model_is_refused(tmp_path, change, message):
    with pytest.raises(sdrsic.InputError, match=message):
        sdrsic.Canceller.load(edited(tmp_path, change))


@pytest.mark.parametrize(
    "change",
    [{"resampler_reach": 99}, {"timing_samples": 1e9}, {"rails": [1]}, {"at_sample": 7}],
)
def test_a_doctored_model_of_version_2_is_refused(tmp_path, change):
    path = edited(
        tmp_path, lambda h, a: h["model"].update(change), FIXTURE.with_name("model-v2.npz")
    )
    with pytest.raises(sdrsic.InputError, match="not a usable model"):
        sdrsic.Canceller.load(path)


@given(share=st.floats(0, 0.999))
def test_a_cut_file_is_refused(tmp_path_factory, share):
    whole = FIXTURE.read_bytes()
    path = tmp_path_factory.mktemp("cut") / "model.npz"
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(sdrsic.InputError, match="not a usable model"):
        sdrsic.Canceller.load(path)


def test_a_stream_of_version_2_opens_with_every_optional_part(tmp_path):
    """It was saved frozen after 700 of these samples, with the residual of the next 500."""
    path, rng = FIXTURE.with_name("model-v2-every-part.npz"), np.random.default_rng(5)
    tx, rx = band_limited(rng, 2000), white(rng, 2000)
    canceller = sdrsic.Canceller.load(path)
    canceller.save(tmp_path / "again.npz")
    old, new = (json.loads(str(np.load(each)["model"])) for each in (path, tmp_path / "again.npz"))
    for key, value in old["model"].items():
        if key == "signals":
            assert [s["kind"] for s in new["model"][key]] == [s["kind"] for s in value]
        elif isinstance(value, float) or key in ("weights", "gain", "image", "dc"):
            np.testing.assert_allclose(new["model"][key], value, atol=1e-6, err_msg=key)
        else:
            assert new["model"][key] == value, key
    residual = canceller.process(tx[700:1200], rx[700:1200])
    np.testing.assert_allclose(residual, np.load(path)["residual"], atol=1e-4)
    limited = edited(tmp_path, lambda h, a: h["model"].update(rails=None, limit=1.25), path)
    assert sdrsic.Canceller.load(limited).model.limit == 1.25
