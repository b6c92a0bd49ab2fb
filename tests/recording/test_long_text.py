"""Text is read in pieces, which must change nothing but the memory that it takes."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import decoding, open_signal
from sdrsic.recording.formats import text_table, vivado
from tests.recording import instruments as make


def forms(count):
    x = np.round(np.random.default_rng(1).normal(0, 0.1, 2 * count).view(complex) * 2**15) / 2**15
    rows = "".join(f"{value.real!r},{value.imag!r}\n" for value in x.tolist())
    return x, {
        "table": f"Bench, 5 µs\nI,Q\n{rows}".encode(),
        "row": ("Bench\n" + ", ".join(f"{v.real!r} + {v.imag!r}i" for v in x.tolist())).encode(),
        "tektronix": make.tektronix(x),
        "vivado": make.vivado(make.buses(rx=x)),
        "octave": make.octave(rx=x),
    }


X, FORMS = forms(60)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 256)
    monkeypatch.setattr(text_table, "_BATCH_ROWS", 7)
    monkeypatch.setattr(vivado, "_BATCH_CELLS", 30)


@pytest.mark.parametrize("form", [form for form in FORMS if form != "row"])
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8", "\r\n"), ("cp1252", "\r"), ("utf-16", "\r\r\n"), ("utf-32-be", "\n")],
)
def test_pieces_join_in_any_encoding(tmp_path, small_pieces, form, encoding, line_end):
    text = FORMS[form].decode().replace("\n", line_end)
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert_array_equal(open_signal(path)[0][:], X)
    lines = text.split(line_end)
    lines[50] = lines[50][:-2] + "z" + lines[50][-1]
    path.write_bytes(line_end.join(lines).encode(encoding))
    with pytest.raises(InputError, match="line 51: "):
        open_signal(path)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (" ", "."), ("\t", ","), ("; ", ",")])
def test_long_rows_of_i_and_of_q(tmp_path, separator, mark):
    x = forms(1500)[0]
    rows = [[repr(v).replace(".", mark) for v in part.tolist()] for part in (x.real, x.imag)]
    path = tmp_path / "a.csv"
    path.write_text("Fs: 2 MHz\n" + "\n".join(map(separator.join, rows)))
    samples, rate_hz = open_signal(path)
    assert_array_equal(samples[:], x)
    assert rate_hz == 2e6
    path.write_text("\n".join(map(separator.join, [rows[0], rows[1][1:]])))
    with pytest.raises(InputError, match="count of values"):
        open_signal(path)


@pytest.mark.parametrize("form", FORMS)
def test_each_further_byte_takes_under_three(tmp_path, monkeypatch, form):
    monkeypatch.setattr(decoding, "_PIECE_BYTES", 4096)
    monkeypatch.setattr(text_table, "_BATCH_ROWS", 256)
    monkeypatch.setattr(vivado, "_BATCH_CELLS", 1024)
    sizes, peaks = [], []
    for count in (1000, 4000):
        sizes.append((path := tmp_path / "a.csv").write_bytes(forms(count)[1][form]))
        tracemalloc.start()
        open_signal(path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.diff(peaks) < 3 * np.diff(sizes)


def test_a_file_that_does_not_fit_is_refused(tmp_path, monkeypatch):
    def out_of_memory(*arguments):
        raise MemoryError

    monkeypatch.setattr(decoding, "decode", out_of_memory)
    for data in FORMS.values():
        (path := tmp_path / "a.csv").write_bytes(data)
        with pytest.raises(InputError, match=r"does not fit in the memory .* \.cf32"):
            open_signal(path)
