import pytest

from sdrsic.errors import InputError
from sdrsic.report.style import new_figure, save_figure


def test_the_extension_chooses_the_format(tmp_path):
    figure, _ = new_figure(size_in=(1, 1))
    for name, start in (("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml")):
        save_figure(figure, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    with pytest.raises(InputError, match=r"\.png"):
        save_figure(figure, tmp_path / "a.npz")
