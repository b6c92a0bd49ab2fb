"""`sdrsic cancel`."""

import logging
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdrsic.cli.canceller_options import CancellerOptions, FreezeAfter
from sdrsic.cli.level_options import FullScaleDbm, NoiseDbm
from sdrsic.cli.options import Force, Json, option, output_option
from sdrsic.cli.output import print_fields, print_json, progress, warn
from sdrsic.cli.read_options import ReadOptions, pair_error
from sdrsic.errors import InputError, SdrsicError
from sdrsic.system.inputs import note_input, note_output, protecting_inputs
from sdrsic.system.pipes import is_pipe, text_aside
from sdrsic.text import escaped

if TYPE_CHECKING:
    from sdrsic.run.batch import FileOutputs, Summary
    from sdrsic.run.offline import Job

_NAME = "{name}"


def command(
    canceller: CancellerOptions,
    reading: ReadOptions,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE...", help="Recordings of TX and RX.")
    ] = None,
    output: Annotated[
        Path | None,
        output_option("Save the residual; .npz also keeps the model; - is cf32 on stdout."),
    ] = None,
    report: Annotated[
        Path | None, option("--report", "FILE", "Write a self-contained HTML page.")
    ] = None,
    plot: Annotated[
        Path | None, option("--plot", "FILE", "Draw the main figure: .png, .svg, .pdf.")
    ] = None,
    model: Annotated[Path | None, option("--model", "FILE", "Apply a model saved by -o.")] = None,
    freeze_after: FreezeAfter = None,
    noise_dbm: NoiseDbm = None,
    full_scale_dbm: FullScaleDbm = None,
    decode: Annotated[
        bool, typer.Option("--decode", help="Decode the far end's WLAN frames, before and after.")
    ] = False,
    jobs: Annotated[int, option("--jobs", "N", "Files at once; -1 is one for each core.")] = 1,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Run on a Dask cluster.")
    ] = None,
    as_json: Json = False,
    force: Force = False,
) -> None:
    """Remove the self-interference from recordings.

    With several files, put {name} in the output paths; it stands for each file's name.
    """
    from sdrsic.assess.calibration import Calibration
    from sdrsic.core.settings import Settings
    from sdrsic.run.batch import FileOutputs
    from sdrsic.run.offline import Job
    from sdrsic.system.parallel import run_jobs

    calibration = Calibration(noise_dbm, full_scale_dbm)
    job = Job(Settings(**canceller.settings()), freeze_after, model, calibration)
    outputs = FileOutputs(output, report, plot, decode, force)
    paths: list[Path | None] = [*files] if files else [None]
    alone = len(paths) == 1 or (jobs == 1 and scheduler is None)
    tasks = [
        _Task(path, reading, job, _named(outputs, path or reading.name), alone, canceller.verbose)
        for path in paths
    ]
    _require_distinct(tasks, model)
    if is_pipe(output) and scheduler is not None:
        raise InputError("a cluster cannot write to a pipe on this machine; give -o a file.")

    if files and len(files) == 2 and all(_is_one_signal(file, reading) for file in files):
        raise pair_error("each of these files holds one signal, and a recording needs two", *files)

    status = 0
    outcomes = run_jobs(_Task.run, tasks, jobs=jobs, scheduler=scheduler)
    for task, outcome in zip(tasks, outcomes, strict=True):
        if not isinstance(outcome, SdrsicError):
            with text_aside(output):
                _show(outcome, as_json)
        elif len(tasks) == 1:
            raise outcome
        else:
            named = "" if task.name in str(outcome) else f"{task.name}: "
            print(f"error: {named}{outcome}", file=sys.stderr)
            status = max(status, outcome.exit_status)
    raise typer.Exit(status)


@dataclass(frozen=True)
class _Task:
    path: Path | None
    reading: ReadOptions
    job: "Job"
    outputs: "FileOutputs"
    shows_progress: bool
    verbose: bool

    @property
    def name(self) -> str:
        return str(self.path or self.reading.name)

    @protecting_inputs()  # Again, since this may be another process.
    def run(self) -> "Summary | SdrsicError":
        """An error is returned, so that one bad file does not stop the rest."""
        from sdrsic.run.batch import cancel_file

        logger = logging.getLogger("sdrsic")
        if self.verbose and not logger.handlers:  # A worker process starts with none.
            logging.basicConfig(
                format=f"note: {escaped(self.name).replace('%', '%%')}: %(message)s", force=True
            )
            logger.setLevel(logging.DEBUG)
        try:
            recording = self.reading.open(self.path)
            with progress(self.name) as update:
                shown = update if self.shows_progress else lambda fraction: None
                return cancel_file(self.name, recording, self.job, self.outputs, shown)
        except SdrsicError as error:
            return error


def _is_one_signal(path: Path, reading: ReadOptions) -> bool:
    from sdrsic.recording.reading import open_catalogue

    try:
        catalogue = open_catalogue(path, reading.dtype and reading.dtype.split(",")[0])
    except InputError:
        return False  # Its task will say why.
    return len(catalogue.likely) == 1 and not catalogue.is_residual


def _named(outputs: "FileOutputs", source: Path | None) -> "FileOutputs":
    def fill(path: Path | None) -> Path | None:
        return Path(str(path).replace(_NAME, source.stem)) if path and source else path

    return replace(
        outputs,
        residual=fill(outputs.residual),
        report=fill(outputs.report),
        plot=fill(outputs.plot),
    )


def _require_distinct(tasks: list[_Task], model: Path | None) -> None:
    """One task's output must not be another's input, or output."""
    from sdrsic.recording.writing import files_made

    reading = tasks[0].reading
    sources = [task.path for task in tasks] + [*reading.files, model]
    for source in filter(None, sources):
        note_input(source)
    seen: set[Path] = set()
    for outputs in (task.outputs for task in tasks):
        residuals = [outputs.residual]
        if outputs.residual and not is_pipe(outputs.residual):
            residuals = [*files_made(outputs.residual, ["residual"])]
        for path in filter(None, (*residuals, outputs.report, outputs.plot)):
            note_output(path)
            target = path if is_pipe(path) else path.resolve()  # On Windows, that would open it.
            if target in seen:
                raise InputError(
                    f"several files would be written to {path}. Put {_NAME} in the output path, "
                    "and give the inputs different names."
                )
            seen.add(target)


def _show(summary: "Summary", as_json: bool) -> None:
    if as_json:
        print_json(summary.json)
        return
    print_fields(summary.title, summary.fields)
    sys.stdout.flush()
    warn(*summary.warnings)
