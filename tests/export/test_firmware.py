"""The exported C, compiled with every warning as an error, against the Python model."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import welch

import sdrsic
from sdrsic.core.basis import TX, LongFir, Tap
from sdrsic.errors import InputError
from sdrsic.export.firmware import in_fixed_point, in_float
from sdrsic.export.stimulus import stimulus
from sdrsic.export.tables import as_header
from tests.scenes import NOISE_DB, Scene, band_limited, db, lag, leak, power, rapp, score_db
from tools.benchmark.firmware import STRICT, compiled, residual_of
from tools.benchmark.recordings import load_measured

UNDEFINED_BEHAVIOUR = "-fsanitize=undefined", "-fno-sanitize-recover"


def exported(model, bits, **options):
    return in_fixed_point(model, bits, **options) if bits else in_float(model, **options)


def predicted(model, tx, samples):
    """The equation in `Model`'s docstring."""
    v = model.interference(tx, 0, samples) * model.gains(0, samples)
    return model.rx_rms * model.saturated(v + model.image * v.conj() + model.dc)


@pytest.fixture(scope="module")
def capture():
    scene = Scene.seeded(5, samples=16_000)
    return scene.capture(lag(leak(scene.tx, scene.h, rapp(10)), 20) + 0.05j)


@pytest.fixture(scope="module")
def model(capture):
    return sdrsic.cancel(capture, max_weights=24).canceller.model


@pytest.mark.parametrize("name", ["epfl-10dbm", "opendpd-apa", "weblab-ofdm", "usrp-multitone"])
def test_both_forms_match_the_frozen_model_on_measured_recordings(data, name, tmp_path):
    capture = load_measured(data)[name]
    frozen = sdrsic.cancel(capture, freeze_after=0.9)
    for bits in (None, 16):
        program = compiled(exported(frozen.canceller.model, bits).source, tmp_path)
        depth_db = score_db(capture.rx, residual_of(program, capture.tx, capture.rx))
        assert depth_db == pytest.approx(frozen.cancellation_db, abs=0.2)


def test_twelve_weights_in_16_bits_reach_the_published_depth(data, tmp_path):
    capture = load_measured(data)["epfl-10dbm"]
    model = sdrsic.cancel(capture, "ls", freeze_after=0.9, max_weights=12).canceller.model
    program = compiled(in_fixed_point(model, 16).source, tmp_path, "-O2")
    assert score_db(capture.rx, residual_of(program, capture.tx, capture.rx)) >= 44.5


@pytest.mark.parametrize(("bits", "error_db"), [(None, -105), (16, -68)])
@pytest.mark.parametrize(
    "change",
    [
        {"swapped": True, "delay_samples": 5000, "gain": 0.6 - 0.5j, "image": 0.1 + 0.2j},
        {"delay_samples": -300, "cfo_rad": -2.1, "image": 0.1j, "dc": 0.3 - 0.1j},
        {"tx_limit": 1.5, "swapped": True, "rails": (-1.0, 1.1, -1.2, 0.9)},
        {"limit": 1.3, "cfo_rad": 0.01, "at_sample": 777},
    ],
    ids=["swapped and late", "early and turning", "clipped", "limited"],
)
def test_the_c_computes_the_model(capture, model, tmp_path, bits, error_db, change):
    model = replace(model, tx_rms=3000 * model.tx_rms, rx_rms=1e-4 * model.rx_rms, **change)
    tx = 3000 * (capture.tx.conj() if model.swapped else capture.tx)[:9000]
    rx = predicted(model, tx, 12_001)
    residual = residual_of(compiled(exported(model, bits).source, tmp_path), tx, rx)
    assert len(residual) == len(rx)
    assert db(power(residual) / power(rx)) < error_db


@pytest.mark.parametrize("bits", [None, 16])
def test_trackers_find_and_follow_gain_and_dc_and_spare_the_far_end(capture, model, tmp_path, bits):
    n = np.arange(len(capture.rx))
    wanted = 0.03 * band_limited(np.random.default_rng(1), len(n))
    model = replace(model, cfo_rad=0.3)
    moved = replace(model, gain=-0.7j * model.gain, dc=-0.1)
    rx = predicted(moved, capture.tx, len(n)) * np.exp(2e-6j * n) + wanted
    program = compiled(exported(model, bits, track=True).source, tmp_path)
    assert score_db(wanted, residual_of(program, capture.tx, rx) - wanted) > 23


@pytest.mark.parametrize(
    ("bits", "track", "change"),
    [
        (16, False, {}),
        (18, True, {"cfo_rad": 1.0, "delay_samples": -70, "limit": 1.5}),
        (8, True, {"cfo_rad": -1e-4, "tx_limit": 2, "rails": (-2, 2, -1, 1)}),
    ],
)
def test_vectors_are_bit_exact_and_reach_saturation(model, tmp_path, bits, track, change):
    built = in_fixed_point(replace(model, **change), bits, track=track)
    program = compiled(built.source, tmp_path, *UNDEFINED_BEHAVIOUR)
    vectors = tmp_path / "vectors.hex"
    vectors.write_text(built.vectors)
    assert subprocess.check_output([program, "--check", vectors]).startswith(b"0 of 4")

    words = np.loadtxt(vectors, int, comments="//", converters=lambda word: int(word, 16))
    assert (words == 1 << bits - 1).any(axis=0).all()
    words[2000, 5] ^= 1
    np.savetxt(vectors, words, "%x")
    run = subprocess.run([program, "--check", vectors], capture_output=True, check=False)
    assert (run.returncode, run.stdout[:4]) == (1, b"1 of")


def test_the_printed_loss_is_what_the_recording_loses(capture, model, tmp_path):
    built = in_fixed_point(model, 12)
    exact_db = score_db(capture.rx, capture.rx - predicted(model, capture.tx, len(capture.rx)))
    residual = residual_of(compiled(built.source, tmp_path), capture.tx, capture.rx)
    assert exact_db > -NOISE_DB - 10
    assert built.lost_db > 0.5
    assert built.lost_db == pytest.approx(exact_db - score_db(capture.rx, residual), rel=0.3)


def test_without_a_known_depth_the_loss_is_given_as_a_bound(model):
    fact = in_fixed_point(replace(model, fitted_samples=0), 12).facts["lost to rounding"]
    at_that_depth = replace(model, residual_power=10 ** (-float(fact.split()[-2]) / 10))
    assert in_fixed_point(at_that_depth, 12).lost_db == pytest.approx(0.1, abs=0.005)


def test_a_linear_filter_costs_four_multiplications_a_weight(capture):
    model = sdrsic.cancel(capture, "ls", basis="alms", taps=5).canceller.model
    assert in_fixed_point(model, 16).multiplications == 4 * 5  # The image's weights ride along.


def test_fixed_point_needs_no_floating_point_and_no_library(model, tmp_path):
    source = in_fixed_point(replace(model, cfo_rad=0.1), 16, track=True).source
    (tmp_path / "model.c").write_text(source)
    flags = ["-O2", "-mgeneral-regs-only", "-fno-stack-protector", "-c"]
    subprocess.run(["cc", *STRICT, *flags, "model.c"], cwd=tmp_path, check=True)
    needed = subprocess.check_output(["nm", "-uj", tmp_path / "model.o"], text=True).split()
    assert set(needed) <= {"memset", "memmove", "memcpy"}


def test_the_delay_can_be_set_when_compiling_and_tx_can_loop(capture, model, tmp_path):
    tx, delay = capture.tx[:1000], model.delay_samples + 77
    rx = predicted(replace(model, delay_samples=delay), np.tile(tx, 10), 9000)
    program = compiled(in_float(model).source, tmp_path, f"-DSDRSIC_DELAY_SAMPLES={delay}")
    assert db(power(residual_of(program, tx, rx))) < -100


def test_main_names_a_bad_file_and_never_overwrites_an_input(model, tmp_path):
    program = compiled(in_float(model).source, tmp_path)
    (tmp_path / "good").write_bytes(bytes(80))
    (tmp_path / "cut").write_bytes(bytes(83))
    for files, message in (
        ("good gone out", "gone: No such file"),
        ("good cut out", "cut: it ends inside a sample"),
        ("cut good good", "good: that is an input"),
    ):
        run = subprocess.run([program, *files.split()], cwd=tmp_path, capture_output=True)
        assert run.returncode == 2
        assert message in run.stderr.decode()
    assert (tmp_path / "good").stat().st_size == 80


@pytest.mark.parametrize("swapped", [False, True])
def test_the_stimulus_lies_in_the_band_of_tx(swapped):
    scene = Scene.seeded(2, samples=8000, occupancy=0.3)
    scene.tx = scene.tx * np.exp(2j * np.pi * 0.25 * np.arange(8000))
    capture = scene.capture(tx=scene.tx.conj() if swapped else scene.tx)
    model = sdrsic.cancel(capture, "ls", basis="linear", taps=7).canceller.model
    frequencies, spectrum = welch(stimulus(model, 1 << 14)[0], return_onesided=False)
    in_band = np.abs(frequencies - (-0.25 if swapped else 0.25)) < 0.17
    assert spectrum[in_band].sum() > 0.98 * spectrum.sum()


def test_parts_that_the_c_lacks_are_refused_by_name(model):
    with pytest.raises(InputError, match="has a clock offset and offset tuning"):
        in_float(replace(model, resampler_half_taps=8, lo_offset_rad=0.1, limit=2.0))
    slow = Tap(LongFir("slow x", Tap(TX), np.ones(4096) / 4096))
    with pytest.raises(InputError, match="has slow memory, which the C cannot compute"):
        in_float(replace(model, taps=(*model.taps[:-1], slow)))
    with pytest.raises(InputError, match="delay is 1,000,000,000 samples"):
        in_fixed_point(replace(model, delay_samples=10**9), 16)


def test_the_header_carries_the_optional_parts(model, tmp_path):
    model = replace(model, rails=(-1, 1, -2, 2.5), resampler_half_taps=8, clock_offset_ppm=4.5)
    (tmp_path / "model.h").write_text(as_header(model))
    (tmp_path / "main.c").write_text(
        '#include "model.h"\nint main(void) { return sdrsic_rails[3] + sdrsic_clock_offset_ppm; }'
    )
    assert subprocess.run("cc main.c && ./a.out", shell=True, cwd=tmp_path).returncode == 7


def test_what_the_numbers_cannot_hold_is_refused(model):
    with pytest.raises(InputError, match="too far from 1"):
        in_float(replace(model, rx_rms=1e-20))
    with pytest.raises(InputError, match="only rounding noise"):
        in_fixed_point(replace(model, weights=1e9 * model.weights), 16)
