import base64
import io
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sdrsic
from sdrsic.report.headline import headline
from sdrsic.report.markup import tag
from sdrsic.report.page import write_report
from sdrsic.report.panels import draw_history
from sdrsic.report.provenance import metadata_rows
from sdrsic.report.style import new_figure
from tests.scenes import Scene

CAPTURES = Path(__file__).parents[2] / "captures"


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(markup)
        self.close()
        self.images = [attributes for name, attributes in self.elements if name == "img"]

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, text):
        if self.lasttag not in ("style", "title"):
            self.text += text.replace("\N{NO-BREAK SPACE}", " ")


def report(tmp_path, result, name="mine.npz", meta=None):
    write_report(tmp_path / "out.html", result, name=name, meta=meta or {})
    return Page((tmp_path / "out.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def run1():
    return sdrsic.cancel(sdrsic.load(CAPTURES / "run1.npz"))


def test_the_whole_page_is_in_order_and_fetches_nothing(cli, tmp_path):
    page_path, plot_path = tmp_path / "a.html", tmp_path / "a.png"
    capture = CAPTURES / "far-end.npz"
    ran = cli("cancel", capture, "--decode", "--report", page_path, "--plot", plot_path)
    assert ran.status == 0
    assert Image.open(plot_path).width > 1000
    markup = page_path.read_text("utf-8")
    page = Page(markup)
    depth = re.search(r"cancellation +(\S+ dB)", ran.out)[1]
    order = [
        f"{depth} cancelled", "Far-end frames decoded", "Simulated capture", "Spectrum after",
        "Along the recording", "Impulse responses", "AM/AM", "AM/PM", "Constellation after",
        "Settings", "Provenance", "twin.tx_power_dbm",
    ]  # fmt: skip
    assert sorted(order, key=page.text.index) == order
    assert len(page.images) == 7
    assert not re.search(r"<script|url\(|@import", markup)
    for _, attributes in page.elements:
        assert all(attributes[key].startswith("data:") for key in {"src", "href"} & {*attributes})
    for image in page.images:
        assert len(image["alt"]) > 40
        svg = base64.b64decode(image["src"].partition(",")[2]).decode()
        assert not re.search(r'href="(?!#|data:)', svg)


def test_names_metadata_and_warnings_stay_text(tmp_path):
    marked = '<b x="1">$\\frac{$ & 測定'
    scene = Scene.seeded(1, 600)
    capture = sdrsic.Capture(scene.tx, scene.capture().rx, meta={"warnings": [marked]})
    result = sdrsic.cancel(capture, "alms")
    page = report(tmp_path, result, f"{marked}\udce9.npz", {marked: {"note": marked}})
    assert "b" not in {name for name, _ in page.elements}
    assert page.text.count(marked) == 5  # Heading, warning, file, key and value.
    assert "\\udce9.npz" in page.text
    assert "Simulated" not in page.text
    assert "does not say whether" in page.text
    assert "noise floor is unknown" in page.text


@given(st.text(st.characters(categories=["L", "N", "P", "S"])))
def test_any_text_survives_as_content_and_as_an_attribute(text):
    page = Page(tag("td", text, title=text))
    assert (page.text, page.elements) == (text, [("td", {"title": text})])


def test_bulky_metadata_is_cut_and_says_so():
    rows = metadata_rows({"long": "x" * 10**6, "many": dict.fromkeys(map(str, range(10**4)), 1)})
    assert "1,000,000 characters" in rows[0][1]
    assert "only the first" in rows[-1][1]
    assert sum(len(key + value) for key, value in rows) < 5000


def test_a_measured_multitone_says_what_it_cannot_show(data, tmp_path):
    capture = sdrsic.load(next((data / "usrp-multitone").glob("*.mat")))
    page = report(tmp_path, sdrsic.cancel(capture, "anlms"))
    assert len(page.images) == 3
    assert "Spectrum of the phase noise" in page.text
    assert "Not shown. TX is a few tones" in page.text


@pytest.mark.parametrize(
    ("depth_db", "above_db", "words"),
    [
        (47.62, 0.5, "47.6 dB cancelled, down to the noise floor"),
        (38.0, 10.1, "38.0 dB cancelled, to 10.1 dB above the noise floor"),
        (38.0, -4.0, "38.0 dB cancelled, to 4.0 dB below the noise recording"),
        (38.0, None, "38.0 dB cancelled"),
        (1.2, 30.0, "Only 1.2 dB cancelled"),
        (-2.0, None, "Nothing was cancelled"),
    ],
)
def test_the_verdict(run1, depth_db, above_db, words):
    assert headline(replace(run1, cancellation_db=depth_db, above_noise_db=above_db)) == words


def test_the_main_figure_shows_in_a_notebook_with_true_axes(run1):
    figure = run1.plot()
    assert Image.open(io.BytesIO(figure._repr_png_())).width > 1000
    assert "simulated" in figure.get_suptitle()
    megahertz, level_db = figure.axes[0].lines[0].get_data()
    assert np.ptp(megahertz[level_db > -10]) == pytest.approx(16.6, abs=0.7)  # 802.11a.
    depths = figure.axes[1]
    assert depths.patches[-1].get_width() == pytest.approx(run1.cancellation_db, abs=0.01)
    assert depths.lines[0].get_xdata()[0] == pytest.approx(
        run1.cancellation_db + run1.above_noise_db, abs=0.01
    )


@pytest.mark.parametrize(
    ("samples", "settings"),
    [
        (600, {"algorithm": "rls", "basis": "anlms"}),
        (9000, {"algorithm": "ls", "freeze_after": 0.8}),
        (9000, {"algorithm": "anlms", "textbook": True}),
        (1_100_000, {"algorithm": "linear"}),
    ],
)
def test_every_rule_and_length_is_drawn_at_its_own_depth(samples, settings):
    capture = Scene.seeded(2, samples).capture()
    scaled = sdrsic.Capture(2048 * capture.tx, 1e-6 * capture.rx)
    result = sdrsic.cancel(scaled, **settings)
    spectra, _ = result.plot().axes
    _, learning = new_figure()
    draw_history(learning, result)
    assert "cycles a sample" in spectra.get_xlabel()
    stated = spectra.lines[-1].get_label().split()[1].replace("\N{MINUS SIGN}", "-")
    assert float(stated) == pytest.approx(-result.cancellation_db, abs=0.3)
    assert learning.get_ylim()[0] < -result.cancellation_db < learning.get_ylim()[1]
    assert all(np.isfinite(line.get_ydata()).all() for line in [*spectra.lines, *learning.lines])
