import struct

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import load, open_signal, stream_writer
from sdrsic.recording.formats import matlab_writer


@pytest.fixture(params=["v6", "v7", "v7.3", "v7.3 compressed"])
def saved(request, tmp_path, save_v73):
    def save(variables):
        path = tmp_path / "a.mat"
        if request.param.startswith("v7.3"):
            save_v73(path, variables, compression="gzip" if " " in request.param else None)
        else:
            scipy.io.savemat(path, variables, do_compression=request.param == "v7")
        return path

    return save


def test_rows_columns_and_precision(saved, samples):
    tx, rx, noise = samples(201, np.complex64), samples(), samples(33)
    matrix = np.stack([noise.real, noise.imag], 1)
    capture = load(saved({"tx": tx[None], "rx": rx[:, None], "noise": matrix, "fs": 2e7, "e": []}))
    assert_array_equal(capture.tx, tx, strict=True)
    assert_array_equal(capture.rx, rx, strict=True)
    assert_array_equal(capture.noise, noise, strict=True)
    assert capture.sample_rate_hz == 2e7


def test_structs_and_separate_i_and_q(saved, samples):
    tx, rx = samples(), samples()
    run = {"tx": {"I": tx.real, "Q": tx.imag}, "rx": np.stack([rx.real, rx.imag]), "Fs": 5.0}
    capture = load(saved({"run": run}))
    assert_array_equal([capture.tx, capture.rx], [tx, rx])
    assert capture.sample_rate_hz == 5


def test_a_slice_of_a_matrix_of_channels(saved, samples):
    matrix = np.stack([samples(), samples(), samples()])
    for stored in (matrix, matrix.T):
        assert_array_equal(open_signal(saved({"m": stored}), var="m:1")[0][7:90], matrix[1, 7:90])


@pytest.mark.parametrize("order", "<>")
def test_whole_doubles_packed_as_integers_are_not_scaled(tmp_path, order):
    """MATLAB does this, and to each part on its own; SciPy's writer does not."""

    def element(kind, data):
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    parts = [
        element(6, struct.pack(f"{order}II", 0x806, 0)),
        element(5, struct.pack(f"{order}ii", 3, 1)),
        struct.pack(f"{order}I4s", 1 << 16 | 1, b"x"),
        struct.pack(f"{order}I4B", 3 << 16 | 2, 1, 2, 200, 0),
        element(3, struct.pack(f"{order}3h", -300, 0, 5)),
    ]
    header = b"MATLAB 5.0".ljust(124) + struct.pack(f"{order}HH", 0x100, 0x4D49)
    (tmp_path / "a.mat").write_bytes(header + element(14, b"".join(parts)))
    expected = scipy.io.loadmat(tmp_path / "a.mat")["x"].ravel()
    assert_array_equal(expected, [1 - 300j, 2, 200 + 5j])
    assert_array_equal(open_signal(tmp_path / "a.mat")[0][:], expected)


def test_cells_are_numbered_and_other_classes_passed_over(tmp_path, samples):
    cells = np.empty(2, object)
    cells[:] = samples(), samples(5)
    variables = {"c": cells, "s": scipy.sparse.eye(3).tocsc(), "b": [True, False], "t": "text"}
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert_array_equal(load(tmp_path / "a.mat", tx_var="c.1", rx_var="c.2").rx, cells[1])


def test_scipy_reads_what_we_write(tmp_path, samples):
    x, weights = samples(51, np.complex64), samples(6).reshape(2, 3)
    with stream_writer(tmp_path / "a.mat", names=["residual"], sample_rate_hz=1e6) as writer:
        writer.write(residual=x)
        writer.attach(
            model='{"é": 1}', model_weights=weights, model_lags=np.arange(3), model_on=True
        )
    file = scipy.io.loadmat(tmp_path / "a.mat")
    assert_array_equal(file["residual"], x[:, None], strict=True)
    assert_array_equal(file["model_weights"], weights)
    assert_array_equal(file["model_lags"].ravel(), [0, 1, 2])
    assert (file["sample_rate"], file["model_on"]) == (1e6, 1)
    assert '"format_version": 1' in file["meta"][0]
    assert open_signal(tmp_path / "a.mat")[0].meta["format_version"] == 1


def test_a_variable_too_long_for_matlab_is_refused(tmp_path, samples, monkeypatch):
    monkeypatch.setattr(matlab_writer, "_VARIABLE_BYTES", 1000)
    with (
        pytest.raises(InputError, match="2 GiB"),
        stream_writer(tmp_path / "a.mat", names=["rx"]) as writer,
    ):
        writer.write(rx=samples())
    assert not list(tmp_path.iterdir())


def test_hdf5_never_reads_other_files(tmp_path, samples):
    samples().tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["x"] = samples()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(str(tmp_path / "b.h5"), "x")
        file.create_dataset("far", (200,), complex, external=[(tmp_path / "other.bin", 0, 3200)])
    for name in ("link", "far"):
        with pytest.raises(InputError, match="not followed"):
            open_signal(tmp_path / "a.h5", var=name)


def test_version_4_names_the_fix(tmp_path, samples):
    scipy.io.savemat(tmp_path / "old.mat", {"x": samples()}, format="4")
    with pytest.raises(InputError, match="-v7"):
        open_signal(tmp_path / "old.mat")
