"""The files of instruments and of other programs."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sdrsic
from sdrsic.errors import InputError
from sdrsic.recording import limits, load, open_signal
from sdrsic.recording.overview import summarise
from tests.recording import instruments as make
from tests.recording.instruments import parts

FIXTURES = Path(__file__).parent.parent / "fixtures"


def to_bits(x, bits):
    return np.round(x * 2 ** (bits - 1)) / 2 ** (bits - 1)


TX, RX = to_bits(np.random.default_rng(1).normal(0, 0.15, (2, 120)).view(complex), 8)
FORMS = make.every_form(RX)


@pytest.fixture
def file(tmp_path):
    def write(data, name="a.bin"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


def warnings(path, **options):
    return " ".join(open_signal(path, **options)[0].meta.get("warnings", []))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("name", "dtype"), [(None, None), ("a.dat", "ci16"), ("a.cf32", None)])
def test_a_format_is_known_by_its_content_and_never_read_as_raw(file, form, name, dtype):
    samples, rate_hz = open_signal(file(FORMS[form], name or form), dtype=dtype)
    assert_array_equal(samples[:], RX)
    assert rate_hz == (None if form == "vivado.csv" else 1e6)
    assert "warnings" not in samples.meta


@pytest.mark.parametrize("form", FORMS)
@given(span=st.slices(len(RX)))
def test_any_slice(tmp_path_factory, form, span):
    path = tmp_path_factory.getbasetemp() / form
    path.write_bytes(FORMS[form])
    assert_array_equal(open_signal(path)[0][span], RX[span])


def test_every_form_of_a_recording_gives_one_result(file):
    rng = np.random.default_rng(2)
    tx, noise = rng.normal(0, 0.1, (2, 6000)).view(complex)
    rx = np.convolve(tx, [0, 0.5j, 0.2 - 0.1j])[: len(tx)] + 0.005 * noise
    tx, rx = to_bits(tx, 16), to_bits(rx, 16)
    expected_db = sdrsic.cancel(sdrsic.Capture(tx, rx), "linear").cancellation_db
    assert expected_db == pytest.approx(10 * np.log10(0.3 / 0.005**2), abs=1)
    for (name, sent), received in zip(
        make.every_form(tx).items(), make.every_form(rx).values(), strict=True
    ):
        capture = load(tx=file(sent, f"tx-{name}"), rx=file(received, name))
        result = sdrsic.cancel(capture, "linear")
        assert result.cancellation_db == pytest.approx(expected_db, abs=0.01), name


@pytest.mark.parametrize("dtype", ["i1", "<i2", "<i4", "<f4", "<f8"])
def test_iq_tar_is_in_volts_and_interleaves_its_channels(file, dtype):
    capture = load(file(make.iq_tar(parts(TX, RX, dtype=dtype, scale=128), ScalingFactor=0.25)))
    assert_array_equal([capture.tx, capture.rx], [32 * TX, 32 * RX])
    assert capture.meta.get("full_scale") == {"i1": 32, "<i2": 2**13, "<i4": 2**29}.get(dtype)


def test_rswaveform_writes_one_channel_after_the_other(file):
    values = parts(np.concatenate([TX, RX]), dtype="<f4")
    fields = {"Name": "Python iq.tar Writer", "NumberOfChannels": 2}
    capture = load(file(make.iq_tar(values, Samples=60, **fields)))
    assert_array_equal([capture.tx, capture.rx], [TX, RX])
    with pytest.raises(InputError, match="different lengths"):
        load(file(make.iq_tar(values, Samples=50, **fields)))


def test_iq_tar_polar_real_named_and_compressed(file):
    polar = np.stack([abs(RX), np.angle(RX)], 1)
    path = file(make.iq_tar(polar, form="polar", ScalingFactor=2))
    assert_allclose(open_signal(path)[0][:], 2 * RX, atol=1e-12)
    path = file(make.iq_tar(RX.real[:, None].copy(), form="real"))
    assert_array_equal(open_signal(path)[0][:], RX.real)
    names = "<ChannelName>Rx</ChannelName><ChannelName>Tx</ChannelName>"
    more = f"<UserData>{names}<CenterFrequency>2.4e9</CenterFrequency></UserData>"
    capture = load(file(gzip.compress(make.iq_tar(parts(RX, TX, dtype="<f4"), more=more))))
    assert_array_equal([capture.tx, capture.rx], [TX, RX])
    assert capture.meta == {"settings": {"frequency_hz": 2.4e9}}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"Samples": 61}, "cut short"),
        ({"Samples": 1e30}, "cut short"),
        ({"NumberOfChannels": 65}, "limit is 1 to 64"),
        ({"DataType": "int12"}, "DataType as 'int12'"),
        ({"ScalingFactor": "nan"}, "ScalingFactor"),
        ({"DataFilename": "../b"}, "DataFilename"),
        ({"Comment": "<!DOCTYPE a>"}, "document type"),
        ({"Comment": "<"}, "not XML"),
    ],
)
def test_iq_tar_that_contradicts_itself(file, fields, message):
    with pytest.raises(InputError, match=message):
        open_signal(file(make.iq_tar(parts(RX, dtype="<f4"), **fields)))


def test_wv_tags_may_be_long_or_binary(file):
    tags = f"{{MARKER LIST 1: {'0:1;' * 5000}}}\r\n{{CONTROL LIST WIDTH4-4:#}}{{}}}}{{CLOCK:5}}"
    samples, rate_hz = open_signal(file(make.wv(RX, tags)))
    assert_array_equal(samples[:], RX)
    assert rate_hz == 5
    with pytest.raises(InputError, match="encrypted"):
        open_signal(file(make.wv(RX, name="WWAVEFORM")))


def test_wv_segments_are_signals_but_no_pair(file):
    path = file(make.wv(RX, "{MWV_SEGMENT_LENGTH: 20, 40}{MWV_SEGMENT_CLOCK: 1e6, 2e6}"))
    samples, rate_hz = open_signal(path, var="segment1")
    assert_array_equal(samples[:], RX[20:])
    assert rate_hz == 2e6
    with pytest.raises(InputError, match="--tx-var"):
        load(path)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("code", "dtype", "scale"),
    [(b"CB", "i1", 2**7), (b"CI", ">i2", 2**15), (b"CL", "<i4", 2**31), (b"CD", ">f8", 1)],
)
def test_blue_header_and_samples_each_have_their_byte_order(file, order, code, dtype, scale):
    path = file(make.blue(parts(RX, dtype=dtype, scale=scale), code, order=order))
    assert_array_equal(open_signal(path)[0][:], RX)


def test_blue_frames_are_channels_or_follow_one_another(file):
    both = parts(TX, RX, dtype="<f4")
    capture = load(file(make.blue(both, b"CF", kind=2000, x=(1, 0), width=2, y=(5e-7, 1))))
    assert_array_equal([capture.tx, capture.rx], [TX, RX])
    assert capture.sample_rate_hz == 2e6
    path = file(make.blue(parts(RX, dtype="<f4"), b"CF", kind=2000, width=20, y=(2e-5, 1)))
    assert_array_equal(open_signal(path)[0][:], RX)
    assert "joined" in warnings(file(make.blue(both, b"CF", kind=2000, width=120, y=(1, 1))))


def test_blue_with_its_samples_in_another_file(file):
    values = parts(RX, dtype="<f4")
    for path in file(make.blue(values, b"CF", detached=True), "a.tmp"), file(values, "a.det"):
        assert_array_equal(open_signal(path)[0][:], RX)


@pytest.mark.parametrize(
    ("code", "options", "message"),
    [(b"CF", {"kind": 3000}, "type 3000"), (b"SP", {}, "'SP'"), (b"CF", {"x": (1, 3)}, "spectra")],
)
def test_blue_that_holds_no_signal(file, code, options, message):
    with pytest.raises(InputError, match=message):
        open_signal(file(make.blue(parts(RX, dtype="<f4"), code, **options)))


@pytest.mark.parametrize("name", ["", "-detached", "-detached.dat.hdr"])
def test_what_gnu_radio_wrote(name):
    """Made by 3.10.5 in segments of 10, with an overflow at sample 14 and another tag at 17."""
    samples, rate_hz = open_signal(FIXTURES / f"meta-sink{name}{'.dat' * ('.' not in name)}")
    assert_array_equal(samples[:], (np.arange(25) + 1j * np.arange(25)[::-1]) / 32)
    assert rate_hz == 1e6
    gaps = [{"sample": 14, "lost_samples": 100}]
    assert samples.meta == {"settings": {"frequency_hz": 2.4e9}, "gaps": gaps}


def test_meta_sink_of_shorts_of_vectors_and_of_older_releases(file):
    shorts = parts(RX, dtype="<i2", scale=2**15)
    for is_complex in (True, False):
        path = file(make.meta_sink(shorts, kind=1, is_complex=is_complex, pair=b"\7\7"))
        assert_array_equal(open_signal(path)[0][:], RX)
    capture = load(file(make.meta_sink(parts(TX, RX, dtype="<f4"))))
    assert_array_equal([capture.tx, capture.rx], [TX, RX])


def test_meta_sink_of_a_flowgraph_that_was_killed(file):
    values = parts(RX, dtype="<f4")
    last = make.meta_sink(values[20:], size=0, time_s=(0, 20e-6))
    path = file(make.meta_sink(values[:20]) + last + b"cut")
    assert_array_equal(open_signal(path)[0][:], RX)
    assert "lacks the length" in warnings(path)


def test_meta_sink_time_that_stood_still_is_no_gap(file):
    times_us = [0, 0, 20, 60, 87]  # Sample 20 has a tag, 40 is the sink's own, 60 is true again.
    values = parts(RX[:20], dtype="<f4")
    path = file(b"".join(make.meta_sink(values, time_s=(9, t * 1e-6)) for t in times_us))
    assert open_signal(path)[0].meta["gaps"] == [{"sample": 80, "lost_samples": 7}]


@pytest.mark.parametrize(("step_s", "rate_hz"), [(20e-6, 1e6), (40e-6, 5e5), (5e-6, 4e6)])
def test_meta_sink_advances_its_time_at_its_relative_rate(file, step_s, rate_hz):
    thirds = enumerate(np.split(parts(RX, dtype="<f4"), 3))
    path = file(b"".join(make.meta_sink(values, time_s=(0, k * step_s)) for k, values in thirds))
    samples, stated_hz = open_signal(path)
    assert (stated_hz, samples.meta.get("gaps")) == (rate_hz, None)
    assert ("relative rate" in warnings(path)) == (rate_hz != 1e6)


@pytest.mark.parametrize("tuned_hz", [2.4e9, None])
def test_meta_sink_whose_first_stamp_comes_late(file, tuned_hz):
    first, second, third = np.split(parts(RX, dtype="<f4"), [7, 30])
    data = make.meta_sink(first) + make.meta_sink(second, time_s=(1200, 0), tuned_hz=tuned_hz)
    data += make.meta_sink(third, time_s=(1200, 28e-6), tuned_hz=tuned_hz)
    meta = open_signal(file(data))[0].meta
    assert meta["gaps"] == [{"sample": 30, "lost_samples": 5}]
    assert meta.get("settings", {}).get("frequency_hz") == tuned_hz


def test_meta_sink_with_i_and_q_as_separate_items(file):
    items = np.append(parts(RX, dtype="<i2", scale=2**15), np.int16(1)).reshape(-1, 1)
    segments = (make.meta_sink(items[n : n + 45], kind=1, time_s=(0, n / 1e6)) for n in (0, 45, 90))
    samples, rate_hz = open_signal(file(b"".join(segments)))
    assert_array_equal(samples[:], RX)
    assert (rate_hz, samples.meta.get("gaps")) == (1e6, None)
    assert "if it counts items" in samples.meta["warnings"][0]


def test_what_octave_wrote():
    """Made by 7.3 with a plain `save`, of every kind of variable."""
    path, x = FIXTURES / "octave.mat", [1 + 2j, -0.5 - 0.25j, 3]
    for name in ("tx", "rx", "run.tx", "c.1", "cn"):
        assert_array_equal(open_signal(path, var=name)[0][:], x)
    assert_array_equal(open_signal(path, var="k")[0][:] * 2**15, [1 - 2j, 3 + 4j, 5 + 6j])
    summary = summarise(path)
    stored = {signal.name: signal.stored for signal in summary.signals}
    assert stored.keys() == {"tx", "rx", "run.tx", "c.1", "cn", "k", "g", "last", "nd", "sa.2.a"}
    assert (stored["tx"], stored["rx"]) == ("complex float64", "complex float32")
    expected = {"fs": "20000000", "note": "text", "bm": "logical", "e": "empty", "u": "7"}
    assert summary.others.items() >= expected.items()


def test_octave_names_the_line_that_is_wrong(file):
    text = make.octave(rx=np.array([1 + 2j, 3 + 4j]))
    with pytest.raises(InputError, match="line 7: 'four' is no float64"):
        open_signal(file(text.replace(b"4.0", b"four")))
    with pytest.raises(InputError, match="line 5: the values below are not the 2,000,000,000 "):
        open_signal(file(text.replace(b"rows: 2", b"rows: 2000000000")))


def test_limits_hold_for_every_reader(file, monkeypatch):
    nested = b"# name: a\n# type: cell\n# rows: 1\n# columns: 1\n" * 40
    with pytest.raises(InputError, match="limit of 32 levels"):
        open_signal(file(nested))
    for limit, value, forms, message in [
        ("ENTRIES", 1, ["a.iq.tar", "a.wv", "octave.mat", "vivado.csv"], "more entries"),
        ("SEGMENTS", 0, ["meta-sink.dat"], "more segments"),
        ("TEXT_BYTES", 99, ["octave.mat", "tektronix.csv", "vivado.csv"], "for text"),
    ]:
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, value)
            for form in forms:
                with pytest.raises(InputError, match=message):
                    open_signal(file(FORMS[form]))


@pytest.mark.parametrize(
    ("settings", "rate_hz", "sure"),
    [
        ({"Sample Interval": 1e-6}, 1e6, True),
        ({"IQ_sampleRate": 1.001e6}, 1.001e6, True),
        ({"Sample Interval": 1e-7}, 5e6, False),
        ({"IQ_windowType": "Other"}, 1e6, False),
    ],
)
def test_tektronix_sample_rate(file, settings, rate_hz, sure):
    samples, stated_hz = open_signal(file(make.tektronix(RX, **settings)))
    assert (stated_hz, "warnings" not in samples.meta) == (rate_hz, sure)


@pytest.mark.parametrize("first_line", [0, 9])
def test_tektronix_with_its_columns_exchanged(file, first_line):
    lines = FORMS["tektronix.csv"].decode().split("\n")
    lines[first_line:] = [",".join(line.split(",")[::-1]) for line in lines[first_line:]]
    samples, rate_hz = open_signal(file("\n".join(lines).encode(), "a.csv"))
    assert_array_equal(samples[:], RX)
    assert rate_hz == 1e6


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("radix", ["HEX", "SIGNED", "UNSIGNED", "BINARY"])
@pytest.mark.parametrize("bits", [8, 12, 14, 16, 18, 32])
def test_vivado_takes_the_sign_from_the_width_in_any_radix(file, bits, radix, stated):
    capture = load(file(make.vivado(make.buses(bits, tx=TX, rx=RX), radix, stated=stated)))
    assert_array_equal([capture.tx, capture.rx], [TX, RX])
    assert capture.meta == {"full_scale": 1}


def test_vivado_probes_by_their_short_names_and_windows_as_gaps(file):
    probes = make.buses(adc=RX, dac=TX) | {("state", 3): [1] * 60, ("wide", 64): [5] * 60}
    path = file(make.vivado(probes, "OCTAL", window=40))
    for options in ({}, {"tx_var": "dac", "rx_var": "adc_i,adc_q"}):
        capture = load(path, **options)
        assert_array_equal([capture.tx, capture.rx], [TX, RX])
    assert capture.meta["gaps"] == [{"sample": 40, "lost_samples": None}]


@pytest.mark.parametrize("columns", [slice(None, None, -1), slice(1, None), slice(3, None)])
def test_vivado_with_its_columns_moved_or_cut(file, columns):
    rows = [row.split(",")[columns] for row in FORMS["vivado.csv"].decode().splitlines()]
    text = "Bench 2\r\n" + "".join(";".join(row) + "\r\n" for row in rows)
    assert_array_equal(open_signal(file(text.encode("utf-16"), "a.csv"))[0][:], RX)


def test_vivado_buses_that_need_a_guess_say_so(file):
    (i, q), strobe = make.buses(rx=RX).values(), ("tvalid", 1)
    slow = {key: np.repeat(values, 3) for key, values in make.buses(rx=RX).items()}
    for probes, word in [
        ({("rx_i", 16): i + 2**15, ("rx_q", 16): q + 2**15}, "offset binary"),
        ({("tdata", 32): i % 2**16 + 2**16 * q}, "low half"),
        (slow | {strobe: [0, 1, 0] * 60}, "only the rows"),
        (make.buses(rx=RX) | {strobe: [1] * 50 + [0] * 10}, "read too"),
    ]:
        path = file(make.vivado(probes))
        assert_array_equal(open_signal(path)[0][:], RX)
        assert word in warnings(path)


@pytest.mark.parametrize("cell", ["1.00E+05", "100000", "-1", ""])
def test_vivado_hex_that_a_spreadsheet_rewrote(file, cell):
    with pytest.raises(InputError, match=r"line 63: .* is no 16-bit HEX value of 'top/rx_i"):
        open_signal(file(FORMS["vivado.csv"] + f"60,60,0,{cell},0000\n".encode()))


def test_other_peoples_files(data):

    folder = data / "instruments"
    for name, rate_hz in (("dummy.iq.tar", 1e4), ("dummy.wv", 1e8)):
        samples, stated_hz = open_signal(folder / name)
        assert_allclose(samples[:], [0.2 + 0.4j, 0.6 + 0.8j], atol=1e-4)
        assert stated_hz == rate_hz
    capture = load(folder / "dummy_multi_channel.iq.tar")
    assert_allclose([capture.tx, capture.rx], [[0.2 + 0.4j, 0.6 + 0.8j]] * 2, atol=1e-4)
    assert len(open_signal(folder / "dummy_mwv.wv", var="segment1")[0]) == 1000
    assert len(open_signal(folder / "pulse_cx.tmp")[0]) == 200
    sine, rate_hz = open_signal(folder / "sin.tmp")
    assert_allclose(sine[:], np.cos(2 * np.pi * np.arange(4096) / 100), atol=1e-9)
    assert rate_hz is None
    samples, rate_hz = open_signal(folder / "iq_waveform.csv")
    assert (len(samples), samples[:1], rate_hz) == (3625, 0.1625 - 0.14828125j, 1.25e6)
    assert sdrsic.cancel(load(folder / "ila-hex.csv"), "linear").cancellation_db > 48
