"""HTML in which whatever is not built here stays text."""

import base64
import html
import io
from collections.abc import Callable, Iterable

from matplotlib import rc_context
from matplotlib.axes import Axes

from sdrsic.report.style import new_figure

_PANEL_IN = (4.5, 3.7)  # Small, so that the lettering can still be read on a phone.


class Html(str):
    """Markup, as against text that must yet be escaped."""


def _as_markup(text: str) -> Html:
    """Control characters, direction marks and undecodable bytes of file names are spelt out."""
    if isinstance(text, Html):
        return text
    return Html(html.escape("".join(c if _is_plain(c) else ascii(c)[1:-1] for c in text)))


def _is_plain(character: str) -> bool:
    return character.isprintable() or character in "\n\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}"


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. An attribute's trailing underscore is dropped, as in `class_`."""
    pairs = "".join(
        f' {key.rstrip("_")}="{_as_markup(value)}"' for key, value in attributes.items()
    )
    if name in ("img", "link", "meta"):
        return Html(f"<{name}{pairs}>\n")
    end = "" if name in ("small", "strong", "th", "td") else "\n"
    return Html(f"<{name}{pairs}>{''.join(map(_as_markup, children))}</{name}>{end}")


def table(rows: Iterable[tuple[str, str]]) -> Html:
    lines = (tag("tr", tag("th", name, scope="row"), tag("td", value)) for name, value in rows)
    return tag("table", *lines)


def matrix(cells: list[list[str]]) -> Html:
    """A table whose first row and first column are headings."""
    header, *body = cells
    head = tag("tr", *(tag("th", cell, scope="col") for cell in header))
    lines = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in row))
        for name, *row in body
    )
    return tag("table", head, *lines, class_="matrix")


def plot(title: str, draw: Callable[[Axes], None], *, alt: str, caption: str) -> Html:
    """One panel as an SVG image inside the page, under its title."""
    figure, axes = new_figure(size_in=_PANEL_IN)
    draw(axes)
    image = io.BytesIO()
    # Outlines need no font, and a fixed salt makes the same page from the same result.
    with rc_context({"svg.fonttype": "path", "svg.hashsalt": "sdrsic", "svg.image_inline": True}):
        figure.savefig(image, format="svg", dpi=170, metadata={"Date": None})
    source = Html("data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())
    caption = caption.replace(" dB", "\N{NO-BREAK SPACE}dB")  # A unit stays with its number.
    return tag(
        "figure", tag("h3", title), tag("img", src=source, alt=alt), tag("figcaption", caption)
    )
