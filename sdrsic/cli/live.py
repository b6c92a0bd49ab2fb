"""`sdrsic live`: cancel as a radio runs, and watch it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.canceller_options import CancellerOptions
from sdrsic.cli.options import Force, Json
from sdrsic.cli.output import print_fields, print_json, warn
from sdrsic.cli.radio_options import RadioOptions
from sdrsic.cli.twin_options import TwinOptions
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.radio import Radio
    from sdrsic.run.live import Session
    from sdrsic.run.steps import Step

_FRAME_S = 0.25
_LOG_LINE_S = 1.0


def _option(flag: str, metavar: str, help: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, **more)


def _variable(flag: str, what: str) -> Any:
    return _option(flag, "NAME", f"Variable or column of {what}.", rich_help_panel="Replay")


@dataclass(frozen=True)
class ReplayOptions:
    replay: Annotated[
        Path | None,
        _option("--replay", "FILE", "A recording, in place of a radio.", rich_help_panel="Replay"),
    ] = None
    tx_var: Annotated[str | None, _variable("--tx-var", "TX")] = None
    rx_var: Annotated[str | None, _variable("--rx-var", "RX")] = None
    noise_var: Annotated[str | None, _variable("--noise-var", "noise")] = None


def command(
    radio: RadioOptions,
    twin: TwinOptions,
    source: ReplayOptions,
    canceller: CancellerOptions,
    duration: Annotated[
        float | None, _option("--duration", "SECONDS", "Stop after this long. Default: at Ctrl-C.")
    ] = None,
    samples: Annotated[
        int | None, _option("--samples", "N", "Stop after cancelling this many.", min=1)
    ] = None,
    freeze_after: Annotated[
        float | None, _option("--freeze-after", "FRACTION", "Stop learning this far into the run.")
    ] = None,
    record: Annotated[
        Path | None,
        typer.Option("--record", "-o", metavar="FILE", help="Save TX and RX as a capture."),
    ] = None,
    every: Annotated[
        float | None,
        _option("--every", "SECONDS", "Print a line this often, in place of the view.", min=0),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Cancel continuously on a radio or a replayed capture, with a view of how it goes."""
    from sdrsic.core.canceller import Canceller
    from sdrsic.radio.waveform import LAG_SAMPLES
    from sdrsic.recording.writing import check_output
    from sdrsic.run.live import Session
    from sdrsic.run.steps import Limits

    limits = Limits(duration_s=duration, samples=samples, freeze_after=freeze_after)
    settings = canceller.settings()
    delay_samples = settings.get("delay_samples")
    if delay_samples is not None and source.replay:
        settings["delay_samples"] = LAG_SAMPLES  # What the replay leaves of the file's delay.
    elif delay_samples is not None and radio.radio != "twin":
        raise InputError("a radio's delay changes with every run, and is found; leave --delay out.")
    core = Canceller(**settings)
    if record:
        check_output(record, ("tx", "rx", "noise"), overwrite=force)
    with _open(radio, twin, source, delay_samples) as device:
        with _note("Fitting on a lead-in (the first run also compiles)..."):
            session = Session(device, core, limits, canceller.lead_in_samples)
        with _watching(session, as_json, every) as watch:
            session.run(watch, record=record, overwrite=force)

    if as_json:
        print_json(session.summary())
    else:
        _print(session.summary())
    if session.terminated:
        raise session.terminated


def _open(
    radio: RadioOptions, twin: TwinOptions, source: ReplayOptions, delay_samples: int | None
) -> "AbstractContextManager[Radio]":
    if source.replay is None:
        if source != ReplayOptions():
            raise InputError("--tx-var, --rx-var and --noise-var go with --replay FILE.")
        if radio.radio in (None, "replay"):
            raise InputError("say what to run on: --radio twin, pluto or soapy, or --replay FILE.")
        return radio.open(twin)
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
    from sdrsic.cli.live_view import describe

    def show_line(_step: "Step") -> None:
        status = session.tally.status()
        if as_json:
            print_json(status)
        else:
            print("; ".join(f"{name} {value}" for name, value in describe(status)[:4]), flush=True)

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

    view = View(_title(session.summary()), session.tally.sample_rate_hz, session.noise)
    with Live(auto_refresh=False, transient=True) as live:

        def show(step: "Step") -> None:
            figures, size = session.tally.status(), live.console.size
            frame = view.render(figures, step.block.rx, step.residual, size, session.warnings())
            live.update(frame, refresh=True)

        yield show


def _title(summary: dict[str, Any]) -> str:
    name = (summary["radio"] or "a radio") + (" (simulated)" if summary["simulated"] else "")
    rate = f" at {rate_hz / 1e6:g} MS/s" if (rate_hz := summary["sample_rate_hz"]) else ""
    return f"Live on {name}{rate}: {summary['algorithm']}, {summary['weights']} weights"


def _print(summary: dict[str, Any]) -> None:
    from sdrsic.cli.live_view import describe

    recorded = [("recorded", summary["recording"])] if summary["recording"] else []
    print_fields(_title(summary), describe(summary) + recorded)
    for warning in summary["warnings"]:
        warn(warning)
