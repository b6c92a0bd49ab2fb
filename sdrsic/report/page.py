"""The HTML report: one file, with no script and nothing to fetch."""

import os
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.resources import files
from itertools import zip_longest
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from sdrsic.assess.assessment import Assessment, figure_rows, untracked_depth_db
from sdrsic.assess.coupling import coupling_cells
from sdrsic.dsp.samples import mean_power
from sdrsic.report import panels, provenance
from sdrsic.report.amplifier import SMALL_SIGNAL_DB, Amplifier
from sdrsic.report.breakdown import Breakdown, stages_of
from sdrsic.report.endings import check_page_path
from sdrsic.report.headline import headline
from sdrsic.report.in_band import UnmeasurableError
from sdrsic.report.loopback import Loop
from sdrsic.report.markup import Html, matrix, plot, table, tag
from sdrsic.report.panels import signed
from sdrsic.system.atomic import write_text
from sdrsic.system.blas import one_thread
from sdrsic.units import to_db

if TYPE_CHECKING:
    from sdrsic.assess.link import LinkReport

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_TERMS = (
    "x is TX, u is TX as it reaches the amplifier, v is the interference at the receiver, and g is "
    "a gain curve. Several TX are x1, x2 and so on, from TX 0. A star conjugates; primes mark the "
    "phases between samples."
)


@one_thread()
def write_report(
    path: str | os.PathLike[str],
    result: Assessment,
    *,
    name: str,
    meta: dict[str, Any],
    links: Sequence["LinkReport"] = (),
) -> None:
    """Write the page for `result`, whose recording is called `name` and carries `meta`.

    There is one of `links` for each RX channel, or none.
    """
    check_page_path(path)
    short_name = PurePath(name).name or name
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{short_name}: {headline(result)}{' (simulated)' * result.simulated}"),
        tag("style", Html(files("sdrsic.report").joinpath("page.css").read_text("utf-8"))),
    )
    subject = tag("p", "Self-interference report on ", tag("strong", short_name), class_="subject")
    channels: Sequence[Assessment] = result.channels or [result]
    parts = [
        tag("article", *_channel(each, link, top=[] if result.channels else [subject]))
        for each, link in zip_longest(channels, links)
    ]
    if result.channels:
        overview = table((f"RX {each.channel}", headline(each)) for each in channels)
        parts.insert(0, tag("header", subject, _heading(result), overview, *_coupling(result)))
    body = tag("main", *parts, _provenance(result, name, meta))
    page = "<!DOCTYPE html>\n" + tag("html", head, tag("body", body), lang="en")
    write_text(path, page, overwrite=True)


def _channel(result: Assessment, link: "LinkReport | None", top: list[Html]) -> Iterator[Html]:
    """All that is told of one RX."""
    ending = Breakdown.of(result)
    yield tag("header", *top, *_verdict(result, link), *(_coupling(result) if top else ()))
    yield _cancellation(result, ending)
    yield from _phase_noise(result)
    yield from _loop(result, ending)
    if link:
        yield _far_end(link)
    settings = tag("div", tag("h3", "Canceller"), table(provenance.settings_rows(result)))
    yield _section("Settings", settings, *_terms(result))


def _heading(result: Assessment) -> Html:
    words = headline(result)
    if result.channel is not None and not result.channels:
        words = f"RX {result.channel}: {words}"
    return tag("h1", words.replace(" dB", "\N{NO-BREAK SPACE}dB"))


def _coupling(result: Assessment) -> Iterator[Html]:
    if result.coupling_db:
        rows = [each.channel or 0 for each in result.channels or (result,)]
        yield matrix(coupling_cells(result.coupling_db, rows))
        yield tag("small", "Linear gain from TX samples to RX samples, at the recording's end.")


def _section(title: str, *blocks: Html) -> Html:
    return tag("section", tag("h2", title), tag("div", *blocks, class_="columns"))


def _terms(result: Assessment) -> Iterator[Html]:
    if terms := provenance.term_rows(result):
        yield tag("div", tag("h3", "Terms, and their lags"), table(terms), tag("small", _TERMS))


def _verdict(result: Assessment, link: "LinkReport | None") -> Iterator[Html]:
    yield _heading(result)
    limit = result.limit
    lines = [(f"Limit: {limit.cause}. ", limit.advice)]
    if link is not None:
        of_sent = "" if link.sent is None else f" of {link.sent:,}"
        decoded = f"Far-end frames decoded: {link.after.received:,}{of_sent}, "
        lines.append((decoded, f"against {link.before.received:,} without cancelling."))
    for lead, rest in lines:
        yield tag("p", tag("strong", lead), rest, class_="lead")
    if result.sinr_db is not None:
        yield tag(
            "p",
            "The residual holds the far end's signal, as it should. That is left out of the "
            "distance from the noise floor, but not of the cancellation or the plots.",
        )
    elif link is not None and link.after.received:
        yield tag(
            "p",
            "The residual holds the far end's signal, as it should. The figures count it as not "
            "cancelled, so less interference is left than they suggest.",
        )
    elif result.above_noise_db is None:
        yield tag("p", "There is no recording with TX silent, so the noise floor is unknown.")
    if untracked_depth_db(result) is not None:
        yield tag(
            "p",
            "Depth alone overstates phase tracking. It predicts the phase from the residual, so "
            "a far end gains less than this, and one well above the phase noise gains nothing.",
        )
    if result.simulated:
        words = "These figures come from a model of a radio, not from a measurement."
        yield tag("p", tag("strong", "Simulated capture. "), words, class_="notice")
    if result.warnings:
        items = tag("ul", *(tag("li", text) for text in result.warnings))
        yield tag("div", tag("h2", "Warnings"), items, class_="notice warnings")
    rows = [row for row in figure_rows(result) if row[0] != "limited by"]
    yield table(rows if result.warnings else [*rows, ("warnings", "none")])


def _cancellation(result: Assessment, ending: Breakdown) -> Html:
    stages, evidence = stages_of(result, ending), result._evidence
    levels = [f"{s.label.lower()} {signed(s.level_db)} dB" for s in stages[1:]]
    if (floor_db := panels.noise_floor_db(result)) is not None:
        levels.append(f"{panels.floor_name(result)} {signed(floor_db)} dB")
    caption = f"Over {provenance.span_text(ending.shown_samples)}"
    if not evidence.bare_carrier:
        caption += ", without the DC of RX"
    caption += (
        f". The legend gives total power{' against RX' * (result.rx_dbm is None)}, as scored."
    )
    if len(stages) > 2:
        caption += (
            " Stages take away the final model a part at a time; the residual is what the whole "
            "canceller left as it ran."
        )
    spectra = plot(
        "Spectrum after each stage",
        partial(panels.draw_spectra, result=result, stages=stages),
        alt=f"Spectra of RX and of what each stage leaves. Against RX: {', '.join(levels)}.",
        caption=caption,
    )
    caption = "The score is taken over the blue span."
    if evidence.lead_in:
        caption += (
            " The canceller was set up on the grey lead-in, so only what follows it is a test on "
            "unseen samples."
        )
    history = plot(
        "Along the recording",
        partial(panels.draw_history, result=result),
        alt=f"The power of RX and of the residual along the recording. The residual ends at "
        f"{signed(stages[-1].level_db)} dB against RX.",
        caption=caption,
    )
    return _section("Cancellation", spectra, history)


def _phase_noise(result: Assessment) -> Iterator[Html]:
    if (noise := result.phase_noise) is None:
        return
    words = (
        f"Between TX and RX there is phase noise of {noise.describe()}. It is measured at the end "
        "of the recording, as the power in quadrature to the interference less that in phase, "
        "which leaves out noise and any far end."
    )
    blocks = [tag("p", words)]
    if noise.has_spectrum:
        blocks.append(
            plot(
                "Spectrum of the phase noise",
                partial(panels.draw_phase_noise, noise=noise, sample_rate_hz=result.sample_rate_hz),
                alt=f"Phase noise against offset from the carrier: {noise.describe()}.",
                caption="One sideband, of both oscillators together, less what they share. Offsets "
                "at which it does not stand out of the noise are left blank.",
            )
        )
    yield _section("Phase noise", *blocks)


def _loop(result: Assessment, ending: Breakdown) -> Iterator[Html]:
    try:
        loop = Loop.of(ending)
    except UnmeasurableError as reason:
        yield _section("Leakage path and amplifier", tag("p", f"Not shown. {reason}"))
        return
    rate_hz = result.sample_rate_hz
    powers = {name: np.median(np.abs(each.gain) ** 2) for name, each in loop.responses.items()}
    levels = "".join(
        f" The {words} is at {signed(to_db(powers[name] / powers['linear']))} dB."
        for name, words in (("image", "I/Q image"), ("nonlinear", "distortion"))
        if name in powers
    )
    source, distant = "TX" if len(ending.references) == 1 else "the strongest TX", ""
    if power := mean_power(ending.distant):
        distant = f" Distant echoes or slow memory, at {signed(to_db(power))} dB, are not shown."
    yield _section(
        "Leakage path",
        plot(
            "Impulse responses",
            partial(panels.draw_impulses, loop=loop, sample_rate_hz=rate_hz),
            alt="Magnitude against delay of each path from TX to RX, beside that of a lone path.",
            caption=f"From {source} to RX, with zero at the canceller's delay. Its bandwidth sets "
            "the resolution: an echo is what stands clear of the grey trace and the noise."
            + distant,
        ),
        plot(
            "Frequency responses",
            partial(panels.draw_responses, loop=loop, sample_rate_hz=rate_hz),
            alt=f"Gain against frequency of each path from TX to RX.{levels}",
            caption=f"The same paths, over the band that TX fills.{levels}",
        ),
    )
    if isinstance(loop.amplifier, str):
        yield _section("Amplifier", tag("p", f"Not shown. {loop.amplifier}"))
    else:
        yield _amplifier(loop.amplifier)


def _amplifier(amplifier: Amplifier) -> Html:
    input_db, gain = amplifier.sweep()
    at_peaks = f"at peaks {input_db[-1]:.1f} dB above mean power"
    swell = f"Gain changes by {signed(to_db(abs(gain[-1]) ** 2), 2)} dB {at_peaks}"
    turn = f"Phase changes by {signed(float(np.angle(gain[-1], deg=True)))}° {at_peaks}"
    reference = f"against {-SMALL_SIGNAL_DB:g} dB below it"
    return _section(
        "Amplifier",
        plot(
            "AM/AM",
            partial(panels.draw_am_am, amplifier=amplifier),
            alt=f"Gain against TX power. {swell}.",
            caption=f"{swell}, {reference}. This is the whole loop with its filtering undone, so "
            "a receiver that compresses shows here too.",
        ),
        plot(
            "AM/PM",
            partial(panels.draw_am_pm, amplifier=amplifier),
            alt=f"Phase against TX power. {turn}.",
            caption=f"{turn}. The spread in both plots is noise, any far end, and memory that "
            "one curve cannot describe.",
        ),
    )


def _far_end(link: "LinkReport") -> Html:
    blocks = [tag("div", tag("h3", "Frames"), table(link.fields()))]
    for when, reception in (("before", link.before), ("after", link.after)):
        if len(reception.points):
            blocks.append(
                plot(
                    f"Constellation {when} cancelling",
                    partial(panels.draw_constellation, reception=reception),
                    alt=f"The far end's constellation {when} cancelling: {reception.describe()}.",
                    caption="Equalised data subcarriers of the last intact frames.",
                )
            )
    if len(blocks) == 1:
        blocks.append(tag("p", "No frame of a far end decoded, so there is no constellation."))
    # Two constellations belong side by side; one fits beside the table.
    return _section("Far end", *(blocks[1:] + blocks[:1] if len(blocks) == 3 else blocks))


def _provenance(result: Assessment, name: str, meta: dict[str, Any]) -> Html:
    origin = table(provenance.origin_rows(result, name, meta))
    section = [
        tag("h2", "Provenance"),
        tag("div", tag("div", tag("h3", "Recording"), origin), class_="columns"),
    ]
    if rows := provenance.metadata_rows(meta):
        section += [tag("h3", "Metadata, as stored"), tag("div", table(rows), class_="metadata")]
    return tag("section", *section)
