import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from sdrsic.errors import InputError
from sdrsic.recording import load, open_signal

X = [0.5 - 0.25j, -1.5 + 2j, 0.125 + 0.001j]
ROWS = "0.5,-0.25\n-1.5,2\n0.125,1e-3\n"


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")

    def run(text, encoding="utf-8", name="a.csv", **options):
        (folder / name).write_bytes(text.encode(encoding))
        return open_signal(folder / name, **options)

    return run


SPELLINGS = {
    "bare": ROWS,
    "no last line end": ROWS.strip(),
    "header": "I,Q\n" + ROWS,
    "titles": "Bench 3, run 2\n2024-01-02\nPoints,3\n\nReal,Imag\n,\n" + ROWS + "\n,\n",
    "date title": "02.01.2024\n" + ROWS,
    "count first": "3\n" + ROWS,
    "units row": "In-phase,Quadrature\nV,V\n" + ROWS,
    "q first": "Q,I\n-0.25,0.5\n2,-1.5\n.001,.125",
    "q first in a comment": "# imag, real\n-0.25 0.5\n2 -1.5\n.001 .125",
    "units in names": "I (V)  Q (V)\n0.5  -0.25\n-1.5  2\n0.125  1.0E-03",
    "excel": 'sep=;\n"I";"Q";\n"0,5";"-0,25";\n"-1,5";"2";\n"0,125";"1E-03";',
    "quoted decimal commas": '"0,5","-0,25"\n"-1,5",2\n"0,125","0,001"',
    "spaces and decimal commas": "0,5 -0,25\n-1,5 2\n0,125 0,001",
    "indented table": "\t\t\n\tre\tim\n\t0.5\t-0.25\n\t-1.5\t+2\n\t0.125\t1D-3",
    "index": "n,re,im\n0,0.5,-0.25\n1,-1.5,2\n2,0.125,0.001",
    "unnamed index": ",I,Q\n0,0.5,-0.25\n1,-1.5,2\n2,0.125,0.001",
    "bare time": "0,0.5,-0.25\n5e-8,-1.5,2\n1e-7,0.125,0.001",
    "time stamps": "when,I,Q\n12:00,0.5,-0.25\n12:01,-1.5,2\n12:02,0.125,0.001",
    "notes": "0.5,-0.25,ok\n-1.5,2,ok\n0.125,0.001,last one",
    "empty notes": "I,Q,notes\n0.5,-0.25,\n-1.5,2,\n0.125,0.001,",
    "comments": "% made by hand\n0.5,-0.25\n# a remark\n-1.5,2\n0.125,0.001",
    "typeset": "0.5,\u00a0\u22120.25\n\u22121.5,2\n\uff10.125,0.001",
    "matlab": "0.5-0.25i\n-1.5+2i\n0.125+1e-3i",
    "upper case": "SAMPLES\n0.5-0.25I\n-1.5+2J\n1.25E-1+1E-3I",
    "spaced": "  0.5000 - 0.2500i\n -1.5000 + 2.0000i\n  0.1250 + 0.0010i",
    "numpy": " (0.5+-0.25j)\n (-1.5+2j)\n (0.125+0.001j)",
    "complex with decimal commas": "0,5-0,25i\n-1,5+2i\n0,125+0,001i",
    "complex with an index": "1;0,5-0,25i\n2;-1,5+2i\n3;0,125+0,001i",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(opened, spelling):
    signal, _ = opened(SPELLINGS[spelling])
    assert_array_equal(signal[:], X)
    assert "warnings" not in signal.meta


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2\n-3,4", [1 + 2j, -3 + 4j]),
        ("0\n2i\n1-i\n-3", [0, 2j, 1 - 1j, -3]),
        ('"1,234.5",2\n7,"-2,000.25"', [1234.5 + 2j, 7 - 2000.25j]),
        ("1.234,5;2\n7;-2 000,25", [1234.5 + 2j, 7 - 2000.25j]),
        ("1,234;2\n0,001;3", [1.234 + 2j, 0.001 + 3j]),
        (",".join(["1+2i", "3-4i"] * 50), [1 + 2j, 3 - 4j] * 50),
        ("1 3 " * 50 + "\n" + "2 -4 " * 50, [1 + 2j, 3 - 4j] * 50),
    ],
    ids=lambda value: str(value)[:20],
)
def test_other_tables(opened, text, expected):
    assert_array_equal(opened(text)[0][:], expected)


@given(
    values=st.lists(st.complex_numbers(max_magnitude=1e9), min_size=1, max_size=20),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    title=st.sampled_from(["", "Messung für Kanal 1\n"]),
    as_complex=st.booleans(),
    case=st.sampled_from([str.lower, str.upper]),
)
def test_any_mix_of_forms(opened, values, marks, encoding, line_end, title, as_complex, case):
    row = "{0.real:.17e}{0.imag:+.17e}i\n" if as_complex else "{0.real:.17e}_{0.imag:.17e}\n"
    text = "I_Q\n" * (not as_complex) + "".join(map(row.format, values))
    text = title + case(text).replace(".", marks[1]).replace("_", marks[0])
    assert_array_equal(opened(text.replace("\n", line_end), encoding)[0][:], values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ROWS + "NaN,1\n" + ROWS, "line 4: 'NaN' is not finite"),
        (ROWS + "1e999,1\n", "line 4: '1e999' is not finite"),
        ("I,Q\n\n" + ROWS + "0.5\n" + ROWS, "line 6: .* is 1, and in other rows 2"),
        (ROWS + "0.5,", "line 4: the count of values"),
        (ROWS + "-", "line 4"),
        (ROWS + "1,2\u0131", "line 4"),
        (ROWS + "#N/A,1\n" + ROWS, "line 4: '#N/A' is not a number"),
        (ROWS + "####,1\n" + ROWS, "line 4"),
        (ROWS + "(0.5),1\n", r"line 4: '\(0.5\)' is not a number"),
        (ROWS + "I,Q\n" + ROWS, "line 4: 'I' is not a number"),
        (ROWS + "Total,4\n", "line 4"),
        (",0.5\n" + ROWS, "line 1"),
        ("0.5x,1\n" + ROWS, "line 1"),
        ("n/a,1\n" + ROWS, "line 1"),
        ("0.5 0.25i\n1+2i\n3+4i", "line 1"),
        ("I,Q\nabout 1,2\n" + ROWS, "line 2"),
        ("0.5;1\n0.5;1\n0,5;1", "line 3: '0,5' is not a number"),
        ("I;Q\n12;-1,234\n567;89", "line 2: '-1,234' could have a decimal mark or a thousands"),
        ("0,512\n-0,034\n0,250", "line 2: the commas"),
        ("I,Q\n0,5,0,25\n1,5,2,5", "line 2: line 1 names 2 columns"),
        ("Magnitude (dB),Phase (deg)\n" + ROWS, "line 1: .* magnitude and phase"),
        ("I (V),Q (mV)\n" + ROWS, "line 1: it holds several signals"),
        ("V1,V2\n" + ROWS, "line 1: 'V1' and 'V2' may be two real signals, or I and Q; choose"),
        ("5,2,3\n1,7,2\n3,1,9", "line 1: .*--rx-var I_NAME,Q_NAME"),
        ("tx_i,tx_q,rx_i,rx_q\n1,2,3,\n0,5,1,", "line 2: line 1 names 4 columns"),
        ("just words\n", "no rows of numbers"),
    ],
)
def test_doubt_is_an_error_with_the_line(opened, text, message):
    with pytest.raises(InputError, match=message):
        opened(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("ch1,ch2\n" + ROWS, "line 1: took 'ch1' and 'ch2' as I and Q"),
        ("0,1\n" + ROWS, "line 1: taken as the columns' numbers"),
        (ROWS + "END OF DATA\n", "line 4: the samples end here"),
    ],
)
def test_what_is_assumed_is_said(opened, text, warning):
    signal, _ = opened(text)
    assert_array_equal(signal[:], X)
    assert warning in signal.meta["warnings"][0]


@pytest.mark.parametrize(
    ("text", "rate_hz"),
    [
        ("# sample_rate = 20e6\n" + ROWS, 20e6),
        ("Sample Rate (MHz),2.5\nI,Q\n" + ROWS, 2.5e6),
        ("Fs: 30.72 MS/s\n" + ROWS, 30.72e6),
        ("XDelta,5e-8\nY\n" + ROWS, 20e6),
        ("Sample rate: 20,000,000\n" + ROWS, None),
        ("Time (us),I,Q\n0,1,5\n0.5,0,1\n1,2,3", 2e6),
        ("Time,I,Q\n0,1,5\n0.5,0,1\n1,2,3", None),
    ],
)
def test_sample_rate_only_where_it_is_clear(opened, text, rate_hz):
    assert opened(text)[1] == rate_hz


def test_two_voltages_are_read_as_the_user_says(tmp_path):
    (path := tmp_path / "a.csv").write_text("V1,V2\n" + ROWS)
    assert_array_equal(open_signal(path, var="V1,V2")[0][:], X)
    capture = load(path, tx_var="V1", rx_var="V2")
    assert_array_equal(capture.tx + 1j * capture.rx, X)


def test_a_pair_in_one_table(tmp_path, samples):
    tx, rx, path = samples(), samples(), tmp_path / "a.dat"
    table = np.stack([rx.real, rx.imag, tx.real, tx.imag], 1)
    np.savetxt(path, table, header="RX_I RX_Q TX_I TX_Q")
    capture = load(path)
    assert_array_equal([capture.tx, capture.rx], [tx, rx])
    np.savetxt(path, table)
    with pytest.raises(InputError, match="--tx-var I_NAME,Q_NAME"):
        load(path)
    assert_array_equal(load(path, tx_var="col3,col4", rx_var="col1,col2").tx, tx)
