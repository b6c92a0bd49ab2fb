import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import load, open_signal


@pytest.fixture
def opened(tmp_path):
    def run(arrays, **options):
        np.savez(tmp_path / "a.npz", **arrays)
        return load(tmp_path / "a.npz", **options)

    return run


@pytest.mark.parametrize(
    "names",
    [
        "TX RX Noise",
        "txSamples rxSamples noiseSamples",
        "sig_tx sig_rx rx_noise",
        "txdata rxdata noisefloor",
        "transmitted received noise_only",
        "txrx_run_tx txrx_run_rx txrx_run_noise",
        "tx_no_noise rx_with_noise noise",
        "tx rx noise tx_filtered rx_aligned",
    ],
)
def test_clear_names_need_no_flag(opened, samples, names):
    arrays = {name: samples() for name in names.split()}
    capture = opened(dict(reversed(arrays.items())))
    assert_array_equal([capture.tx, capture.rx, capture.noise], list(arrays.values())[:3])
    assert "warnings" not in capture.meta


@pytest.mark.parametrize("names", ["tx echo", "drive rx", "pa_in pa_out", "input output"])
def test_an_inference_is_announced(opened, samples, names):
    arrays = {name: samples() for name in names.split()}
    capture = opened(dict(reversed(arrays.items())))
    assert_array_equal([capture.tx, capture.rx], list(arrays.values()))
    assert "-var" in capture.meta["warnings"][0]


@pytest.mark.parametrize(
    "names", ["a b", "x y", "tx rx1 rx2", "tx a b", "tx tx_shifted", "tx noise", "tx wanted"]
)
def test_unclear_names_are_listed_with_the_flag(opened, samples, names):
    with pytest.raises(InputError, match="--rx-var") as error:
        opened({name: samples() for name in names.split()})
    assert all(f"\n  {name}: 200 complex" in str(error.value) for name in names.split())


@pytest.mark.parametrize("form", ["{}_i {}_q", "I_{} Q_{}", "{}Re {}Im", "{}.real {}.imag"])
def test_separate_i_and_q_are_joined(opened, samples, form):
    tx, rx, (i, q) = samples(), samples(), form.split()
    arrays = {q.format("tx"): tx.imag, i.format("tx"): tx.real}
    arrays |= {i.format("rx"): rx.real, q.format("rx"): rx.imag, "t": np.arange(200.0)}
    capture = opened(arrays)
    assert_array_equal([capture.tx, capture.rx], [tx, rx])
    with pytest.raises(InputError, match="only half"):
        opened(arrays, tx_var=i.format("tx"))


def test_any_two_real_vectors_can_be_named_as_i_and_q(opened, samples):
    tx = samples()
    arrays = {"a": tx.real, "b": tx.imag, "rx": samples(), "short": tx.real[:5]}
    assert_array_equal(opened(arrays, tx_var="a, b").tx, tx)
    with pytest.raises(InputError, match="one length"):
        opened(arrays, tx_var="a,short")


def test_two_channels_are_tx_then_rx_with_a_warning(opened, samples):
    both = np.stack([samples(), samples()], 1)
    capture = opened({"iq": both})
    assert_array_equal([capture.tx, capture.rx], both.T)
    assert "took 'iq:0' as TX" in capture.meta["warnings"][0]
    assert_array_equal(opened({"iq": both}, tx_var="1").rx, both[:, 0])


def test_doubt_about_noise_or_real_samples_is_a_warning(opened, samples):
    capture = opened(
        {"tx": samples().real, "rx": samples(), "noise1": samples(), "noise2": samples()}
    )
    assert capture.noise is None
    assert "--noise-var" in capture.meta["warnings"][0]
    assert "'tx' is real" in capture.meta["warnings"][1]


@pytest.mark.parametrize("names", ["a b", "rx tx", "tx_in tx_out", "rx_a rx_b"])
def test_naming_one_of_two_signals_leaves_the_other(opened, samples, names):
    arrays = {name: samples() for name in names.split()}
    first, second = arrays
    for choice in ({"tx_var": first}, {"rx_var": second}):
        capture = opened(arrays, **choice)
        assert_array_equal([capture.tx, capture.rx], list(arrays.values()))


def test_a_matlab_objects_handle_is_no_signal(opened, samples):
    handle = np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32)
    with pytest.raises(InputError, match="notes: an object"):
        opened({"a": samples(), "notes": handle})


def test_one_signal_cannot_be_both(opened, samples):
    with pytest.raises(InputError, match="both 'rx'"):
        opened({"tx": samples(), "rx": samples()}, tx_var="rx", rx_var="RX")


@pytest.mark.parametrize(
    ("scalars", "rate_hz"),
    [
        ({"Fs": 2e6}, 2e6),
        ({"samp_rate": 5}, 5),
        ({"fs_MHz": 20}, 20e6),
        ({"fs": 1, "srate": 2}, None),
    ],
)
def test_sample_rate_by_name(opened, samples, scalars, rate_hz):
    assert opened({"tx": samples(), "rx": samples(), **scalars}).sample_rate_hz == rate_hz


@pytest.mark.parametrize("names", ["rx tx", "residual noise", "only"])
def test_open_signal_takes_what_was_received(tmp_path, samples, names):
    arrays = {name: samples() for name in names.split()}
    np.savez(tmp_path / "a.npz", **arrays)
    assert_array_equal(open_signal(tmp_path / "a.npz")[0][:], arrays[names.split()[0]])


def test_names_cannot_steer_the_terminal(opened, samples):
    with pytest.raises(InputError) as error:
        opened({"\x1b[2J": samples(), "b": samples()})
    assert "\x1b" not in str(error.value)
