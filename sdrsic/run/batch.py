"""One file from disk to disk: cancel it, and write the residual, the report and the figure."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.assess.assessment import every_warning, extent, of_channel
from sdrsic.recording import Recording, stream_writer
from sdrsic.recording.signal import channels_of
from sdrsic.recording.writing import Spool
from sdrsic.report.endings import check_figure_path, check_page_path
from sdrsic.run.offline import Job
from sdrsic.system.atomic import reporting_full_disk
from sdrsic.system.pipes import is_pipe, open_pipe

_RADIO_KEYS = ("tx_gain_db", "rx_gain_db", "tx_power_dbm", "frequency_hz")


@dataclass(frozen=True)
class FileOutputs:
    residual: Path | None = None
    report: Path | None = None
    plot: Path | None = None
    decode: bool = False
    overwrite: bool = False


@dataclass(frozen=True)
class Summary:
    """A result as text and as JSON: small enough to come back from another process."""

    title: str
    fields: list[tuple[str, str]]
    warnings: tuple[str, ...]
    json: dict[str, Any]


def cancel_file(
    name: str,
    recording: Recording,
    job: Job,
    outputs: FileOutputs,
    on_progress: Callable[[float], None] = lambda fraction: None,
) -> Summary:
    if outputs.report is not None:  # Fail before the work.
        check_page_path(outputs.report)
    if outputs.plot is not None:
        check_figure_path(outputs.plot)
    with ExitStack() as stack:
        sinks: list[Callable[[np.ndarray], object]] = []
        writer = None
        if outputs.residual is not None and is_pipe(outputs.residual):
            sinks.append(stack.enter_context(open_pipe(outputs.residual)).write_cf32)
        elif outputs.residual is not None:
            writer = stack.enter_context(
                stream_writer(
                    outputs.residual,
                    names=("residual",),
                    sample_rate_hz=recording.sample_rate_hz,
                    meta=recording.meta,
                    overwrite=outputs.overwrite,
                )
            )
            sinks.append(lambda block: writer.write(residual=block))
        if outputs.decode:  # From disk, so that it needs no memory to speak of.
            stack.enter_context(reporting_full_disk(Path(tempfile.gettempdir())))
            file = stack.enter_context(tempfile.TemporaryFile(buffering=0))
            spool = Spool(file, len(channels_of(recording.rx)))
            sinks.append(spool.append)
        result = job.run(recording, lambda block: [sink(block) for sink in sinks], on_progress)
        fields, entry, links = result.fields(), {"file": name, **result.to_json()}, []
        entry |= radio_json(recording)
        if outputs.decode:
            from sdrsic.assess.link import assess_link

            rows = channels_of(spool.samples(tempfile.gettempdir()))
            for k, each in enumerate(result.channels or (result,)):
                links.append(assess_link(recording.channel(k), rows[k], on_progress=on_progress))
                fields += of_channel(each, links[k].fields())
                entry.get("channels", [entry])[k]["link"] = links[k].to_json()
            entry["link"] = links[result.channel or 0].to_json()
        if writer:
            writer.meta["cancelled"] = {"file": Path(name).name, **result.to_json()}
            writer.attach(**result.canceller.model_arrays())

    written = list(writer.paths) if writer else []
    if outputs.report is not None:
        from sdrsic.report.page import write_report

        write_report(outputs.report, result, name=name, meta=recording.meta, links=links)
        written.append(outputs.report)
    if outputs.plot is not None:
        from sdrsic.report.style import save_figure

        save_figure(result.plot(), outputs.plot)
        written.append(outputs.plot)
    if written:
        fields.append(("wrote", ", ".join(map(str, written))))
    return Summary(f"{name}: {extent(result)}", fields, every_warning(result), entry)


def radio_json(recording: Recording) -> dict[str, Any]:
    """The radio and how it was set, so that results can be told apart; None where unknown."""
    settings = recording.meta.get("settings", {})
    return {"radio": recording.meta.get("radio"), **{key: settings.get(key) for key in _RADIO_KEYS}}
