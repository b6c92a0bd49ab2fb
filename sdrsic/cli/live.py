"""`sdrsic live`: cancel as a radio runs, and watch it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.canceller_options import CancellerOptions
from sdrsic.cli.options import Force, Json, hz_option, option
from sdrsic.cli.output import print_fields, print_json, warn
from sdrsic.cli.radio_options import RadioOptions
from sdrsic.cli.twin_options import TwinOptions
from sdrsic.errors import InputError
from sdrsic.system.interrupts import stop_on_signals
from sdrsic.system.pipes import text_aside

if TYPE_CHECKING:
    from sdrsic.radio import Radio
    from sdrsic.run.live import Session
    from sdrsic.run.steps import Step

_FRAME_S = 0.25
_LOG_LINE_S = 1.0
_NOT_IN_A_LINE = ("far-end SINR", "load", "latency", "last event", "TX delay")

_replay = partial(option, rich_help_panel="Replay")


@dataclass(frozen=True)
class ReplayOptions:
    replay: Annotated[
        Path | None, _replay("--replay", "FILE", "A recording, in place of a radio.")
    ] = None
    tx_var: Annotated[str | None, _replay("--tx-var", "NAME", "Variable or column of TX.")] = None
    rx_var: Annotated[str | None, _replay("--rx-var", "NAME", "Variable or column of RX.")] = None
    noise_var: Annotated[
        str | None, _replay("--noise-var", "NAME", "Variable or column of noise.")
    ] = None


def command(
    radio: RadioOptions,
    twin: TwinOptions,
    source: ReplayOptions,
    canceller: CancellerOptions,
    duration: Annotated[
        float | None, option("--duration", "SECONDS", "Stop after this long. Default: at Ctrl-C.")
    ] = None,
    samples: Annotated[
        int | None, option("--samples", "N", "Stop after this many samples.", min=1)
    ] = None,
    freeze_after: Annotated[
        float | None,
        option("--freeze-after", "FRACTION", "Stop adapting after this fraction of the run."),
    ] = None,
    record: Annotated[
        Path | None,
        typer.Option("--record", "-o", metavar="FILE", help="Save TX and RX as a capture."),
    ] = None,
    residual: Annotated[
        Path | None,
        option("--residual", "FILE", "Save RX after cancelling; - or a FIFO takes raw cf32."),
    ] = None,
    load_model: Annotated[
        Path | None, option("--load-model", "FILE", "Start from a saved model, without a fit.")
    ] = None,
    save_model: Annotated[
        Path | None, option("--save-model", "FILE", "Save the model at the end, as .npz.")
    ] = None,
    decode: Annotated[
        bool, typer.Option("--decode", help="Show the far end's WLAN packets as they come.")
    ] = False,
    pcap: Annotated[
        Path | None, option("--pcap", "FILE", "Decode, and write for Wireshark; - or a FIFO too.")
    ] = None,
    channel_width_hz: Annotated[
        float | None,
        hz_option("--channel-width", "The far end's WLAN channel width. Default: detected."),
    ] = None,
    every: Annotated[
        float | None,
        option("--every", "SECONDS", "Print a line this often, in place of the display.", min=0),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Cancel continuously on a radio or a replayed capture, with a live display."""
    from sdrsic.run.live import Session
    from sdrsic.run.sinks import LiveOutputs
    from sdrsic.run.steps import Limits

    limits = Limits(duration_s=duration, samples=samples, freeze_after=freeze_after)
    chosen = _canceller(canceller, load_model, radio, source)
    send = radio.tx_queue() if source.replay is None else None
    outputs = LiveOutputs(
        record=record, residual=residual, pcap=pcap, model=save_model, decode=decode,
        channel_width_hz=channel_width_hz, overwrite=force,
    )  # fmt: skip
    with stop_on_signals(), text_aside(residual, pcap):
        with ExitStack() as stack:
            with _note("Waiting for a program to read the pipe..."):
                pipes = stack.enter_context(outputs.opened())
            device = stack.enter_context(_open(radio, twin, source, canceller.delay_samples))
            with _note("Training the canceller (the first run also compiles)..."):
                session = Session(device, chosen, limits, send)
            with _watching(session, as_json, every) as watch:
                session.run(watch, outputs, pipes)

        if as_json:
            print_json(session.summary())
        else:
            _print(session.summary())
    if session.terminated:
        raise session.terminated


def _canceller(
    options: CancellerOptions, saved: Path | None, radio: RadioOptions, source: ReplayOptions
) -> Path | dict[str, Any]:
    """The file of a saved canceller, or the settings for a new one. A bad one fails here."""
    from sdrsic.core.canceller import Canceller
    from sdrsic.core.settings import Settings
    from sdrsic.radio.waveform import LAG_SAMPLES

    settings = options.settings()
    if options.delay_samples is not None and source.replay:
        settings["delay_samples"] = LAG_SAMPLES  # What the replay leaves of the file's delay.
    elif options.delay_samples is not None and radio.radio != "twin":
        raise InputError("a radio's delay changes with every run, and is found; leave --delay out.")
    if saved is None:
        Settings.named(**settings)
        return settings
    if options != CancellerOptions(delay_samples=options.delay_samples if source.replay else None):
        raise InputError("a saved model brings its own algorithm and settings; leave them out.")
    Canceller.load(saved)
    return saved


def _open(
    radio: RadioOptions, twin: TwinOptions, source: ReplayOptions, delay_samples: int | None
) -> "AbstractContextManager[Radio]":
    if source.replay is None:
        if source != ReplayOptions():
            raise InputError("--tx-var, --rx-var and --noise-var go with --replay FILE.")
        if radio.radio in (None, "replay"):
            raise InputError("say what to run on: --radio twin, pluto or soapy, or --replay FILE.")
        return radio.open(twin, streaming=True)
    from sdrsic.radio.replay import ReplayRadio
    from sdrsic.recording import open_recording

    allowed = (RadioOptions(name, sample_rate=radio.sample_rate) for name in (None, "replay"))
    if radio not in allowed or twin != TwinOptions():
        raise InputError("--replay takes the place of a radio; leave the radio's options out.")
    recording = open_recording(
        source.replay,
        tx_var=source.tx_var,
        rx_var=source.rx_var,
        noise_var=source.noise_var,
        sample_rate_hz=radio.sample_rate,
    )
    return closing(ReplayRadio(recording, delay_samples))


@contextmanager
def _note(text: str) -> Iterator[None]:
    """Show `text` on a terminal for as long as the block runs."""
    terminal = sys.stderr.isatty()
    print(f"{text}\r" * terminal, end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print("\x1b[K" * terminal, end="", file=sys.stderr, flush=True)


@contextmanager
def _watching(
    session: "Session", as_json: bool, every_s: float | None
) -> Iterator[Callable[["Step"], None]]:
    """Yield what shows a step: the view on a terminal, else a line now and then."""
    from sdrsic.cli.live_view import describe, packet_row

    def show_line(_step: "Step") -> None:
        status = session.status()
        if as_json:
            print_json(status)
            return
        for frame in status["link"]["frames"] if status["link"] else ():
            print(f"  {packet_row(frame)}")
        rows = [row for row in describe(status) if not row[0].endswith(_NOT_IN_A_LINE)]
        print("; ".join(f"{name} {value}" for name, value in rows), flush=True)

    with ExitStack() as stack:
        show: Callable[[Step], None] = show_line
        if every_s is None and not as_json and sys.stdout.isatty():
            show, every_s = stack.enter_context(_view(session)), _FRAME_S
        elif every_s is None:
            every_s = float("inf") if as_json else _LOG_LINE_S
        due_s = time.monotonic() + every_s

        def watch(step: "Step") -> None:
            nonlocal due_s
            if (now_s := time.monotonic()) >= due_s:
                due_s = now_s + every_s
                show(step)

        yield watch


@contextmanager
def _view(session: "Session") -> Iterator[Callable[["Step"], None]]:
    from rich.live import Live

    from sdrsic.cli.live_view import View

    summary = session.summary()
    fixed = {key: summary.get(key) for key in ("pace", "coupling_db")}
    view = View(_title(summary), session.tally.sample_rate_hz, session.noise)
    with Live(auto_refresh=False, transient=True) as live:

        def show(step: "Step") -> None:
            figures = session.status() | fixed
            packets = list(session.packets.latest.copy()) if session.packets else None
            spectra = step.block.rx, step.residual
            frame = view.render(figures, *spectra, live.console.size, session.warnings(), packets)
            live.update(frame, refresh=True)

        yield show


def _title(summary: dict[str, Any]) -> str:
    name = (summary["radio"] or "a radio") + (" (simulated)" if summary["simulated"] else "")
    rate = f" at {rate_hz / 1e6:g} MS/s" if (rate_hz := summary["sample_rate_hz"]) else ""
    return f"Live on {name}{rate}: {summary['algorithm']}, {summary['weights']} weights"


def _print(summary: dict[str, Any]) -> None:
    from sdrsic.cli.live_view import PACKET_ROWS, describe, packet_row

    recorded = [("recorded", summary["recording"])] if summary["recording"] else []
    written = [summary[key] for key in ("residual", "pcap", "model") if summary[key]]
    names = ", ".join("stdout" if name == "-" else name for name in written)
    wrote = [("wrote", names)] if written else []
    closed = [("stopped", "the reader closed its pipe")] * (summary["stopped"] == "pipe closed")
    print_fields(_title(summary), describe(summary) + closed + recorded + wrote)
    for frame in summary["link"]["frames"][-PACKET_ROWS:] if summary["link"] else ():
        print(f"  {packet_row(frame)}")
    warn(*summary["warnings"])
