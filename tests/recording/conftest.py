import numpy as np
import pytest


@pytest.fixture
def samples():
    """Makes seeded complex noise that stays inside full scale."""
    rng = np.random.default_rng(7)

    def make(count=200, dtype=np.complex128):
        return (rng.uniform(-0.9, 0.9, count) + 1j * rng.uniform(-0.9, 0.9, count)).astype(dtype)

    return make


@pytest.fixture
def save_v73():
    """Lays variables out as MATLAB's -v7.3 does: transposed, complex as a compound."""
    import h5py

    def add(group, variables, options):
        for name, value in variables.items():
            if isinstance(value, dict):
                group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
                add(group[name], value, options)
                continue
            stored = np.atleast_2d(value).T
            kind = {"float64": "double", "float32": "single"}.get(stored.real.dtype.name)
            kind = kind or stored.dtype.name
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            dataset = group.create_dataset(name, data=stored, **options)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)

    def save(path, variables, **options):
        with h5py.File(path, "w", userblock_size=512) as file:
            add(file, variables, options)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")

    return save
