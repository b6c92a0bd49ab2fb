"""A whole live run: fit, cancel until told to stop, hand the samples on, and sum up."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdrsic.assess.coupling import Coupling, coupling_db, coupling_json
from sdrsic.assess.floor import sign_of_a_signal
from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError, SdrsicError
from sdrsic.radio.base import Block, Radio
from sdrsic.radio.replay import ReplayRadio
from sdrsic.radio.tx_queue import TxQueue
from sdrsic.recording.signal import channels_of
from sdrsic.run.pace import TRIAL_SAMPLES, Pace, Trial, keep_pace, try_out
from sdrsic.run.packets import Packets, decoding
from sdrsic.run.sinks import FileSink, LiveOutputs, PipeSink, Sink
from sdrsic.run.steps import LEAD_IN_SAMPLES, Limits, Step, cut, realign, run_steps, take_lead_in
from sdrsic.run.tally import Tally
from sdrsic.system.atomic import atomic_write
from sdrsic.system.interrupts import Terminated, uninterrupted
from sdrsic.system.pipes import Pipe, PipeClosed, is_pipe
from sdrsic.wlan.ownership import stated_address

# The most depth that `auto` gives up to keep pace. The twin loses no samples by falling behind. On
# a Pluto the USB link sets the pace, and a replay has none.
_MOST_COST_DB = {"soapy": 6.0, "twin": 0.5}
# These lose samples while a fit holds the loop up, so it runs in the background. The twin and a
# replay wait, and stay repeatable. A Pluto restarts with each block, before such a fit would end.
_STREAMING = ("soapy",)
_PATIENCE_S = 1.0  # For what is still waiting, once the user has asked us to stop.
_FORMATS_WITH_META = (".npz", ".mat", ".sigmf")


@dataclass(frozen=True, eq=False)
class LiveBlock:
    """`residual` has a sample for each of `rx`. `lost_samples` went by unseen before them.

    `tx` is what was on the air meanwhile. With `send`, `sent` has its counts and delays so far.
    """

    residual: np.ndarray
    rx: np.ndarray
    lost_samples: int
    tx: np.ndarray | None = None
    sent: dict[str, Any] | None = None


def cancel_live(
    radio: Radio,
    canceller: Canceller | None = None,
    *,
    duration_s: float | None = None,
    samples: int | None = None,
    send: Iterable[ArrayLike] | TxQueue | None = None,
) -> Iterator[LiveBlock]:
    """Transmit on an open `radio`, and yield what it receives with the self-interference removed.

    `canceller` is fitted on a lead-in, unless it has a model. It runs for `duration_s` or
    `samples`, or until the loop is left or the radio closed; TX is then silent.

    `send` gives blocks of samples, which go out once, after the lead-in. The run ends with them,
    and zeros fill in while they are late. Wrap it in a `TxQueue` to set the queue's length.
    """
    queue = send if send is None or isinstance(send, TxQueue) else TxQueue(send)
    limits = Limits(duration_s=duration_s, samples=samples)
    session = Session(radio, canceller or {}, limits, queue)
    with closing(run_steps(radio, session.canceller, session.limits, queue)) as steps:
        for step in steps:
            block, sent = step.block, queue.figures() if queue else None
            yield LiveBlock(step.residual, block.rx, block.lost_samples, block.tx, sent)


class Session:
    """Gets a canceller ready on a lead-in from `radio` at once; `run` then starts the clock.

    `canceller` is one to use as it is, the file of a saved one, or the settings for a new one.
    """

    def __init__(
        self,
        radio: Radio,
        canceller: Canceller | Path | Mapping[str, Any],
        limits: Limits,
        send: TxQueue | None = None,
    ) -> None:
        settings = canceller if isinstance(canceller, Mapping) else {}
        lead_in_samples = settings.get("lead_in_samples") or LEAD_IN_SAMPLES
        self._replays = isinstance(radio, ReplayRadio)
        if isinstance(radio, ReplayRadio):
            # A replay starts again after the fit, and its scored end must be new to that.
            played = int(min(radio.samples, limits.most_samples(radio.sample_rate_hz)))
            limits = replace(limits, samples=played, by_clock=False)
            lead_in_samples = min(lead_in_samples, max(min(played, radio.paired_samples) // 2, 256))
        limits.check(radio.sample_rate_hz)
        self.radio, self.limits, self._send = radio, limits, send
        self.noise = radio.noise()
        timed_samples = TRIAL_SAMPLES * (radio.meta["radio"] in _MOST_COST_DB)
        stretch = take_lead_in(radio, max(lead_in_samples, timed_samples))
        self._lead_in = cut(stretch, slice(lead_in_samples))
        self.meta = radio.meta
        self.pace: Pace | None = None
        self.canceller = self._chosen(canceller, stretch)
        _warm_up(self.canceller, self._lead_in, learn=not isinstance(canceller, Path))
        channels = len(np.atleast_2d(stretch.rx))
        self.tally = Tally(radio.sample_rate_hz, self.noise, self.meta.get("full_scale"), channels)
        self.coupling: Coupling | None = None
        if stretch.tx.ndim > 1 or channels > 1:
            lead_in, delay_samples = self._lead_in, self.canceller.delay_samples or 0
            self.coupling = coupling_db(lead_in.tx, lead_in.rx, max(delay_samples, 0))
        self._noise_signs = {sign_of_a_signal(row[:]) for row in channels_of(self.noise)} - {None}
        self.packets: Packets | None = None
        self.terminated: Terminated | None = None
        self._pipe: PipeSink | None = None
        self._outputs = LiveOutputs()
        self._stopped = "finished"
        self._failures: list[SdrsicError] = []

    def run(
        self, watch: Callable[[Step], None], outputs: LiveOutputs, pipes: dict[Path, Pipe]
    ) -> None:
        """Cancel until a limit, Ctrl-C, SIGTERM or a closed pipe. Files are kept in any case."""
        self._outputs = outputs
        with ExitStack() as stack:
            sinks = self._open(stack, pipes)
            files = [sink for sink in sinks if isinstance(sink, FileSink)]
            with self._until_stopped():
                self._stream(sinks, watch)
            for sink in sinks:
                sink.finish(None if self._stopped == "finished" else _PATIENCE_S)
            with self._until_stopped(), uninterrupted():
                # A file that ran out of room frees some once it is saved, which the others need.
                for file in sorted(files, key=lambda file: file.failure is None):
                    file.save(self.warnings())
                if outputs.model and self.canceller.model is not None:
                    self.canceller.as_saved().save(outputs.model, overwrite=outputs.overwrite)
        failures = [*self._failures, *(sink.failure for sink in sinks)]
        if failure := next((f for f in failures if f and not isinstance(f, PipeClosed)), None):
            kept = [
                f" What came before is in {file.path}, up to sample {file.writer.samples:,}."
                for file in files
                if file.writer.paths
            ]
            kind = InputError if isinstance(failure, InputError) else SdrsicError
            raise kind(f"{failure}{''.join(kept)}") if kept else failure

    @contextmanager
    def _until_stopped(self) -> Iterator[None]:
        """Note what ends the block early, if there is anything to keep."""
        try:
            yield
        except (PipeClosed, BrokenPipeError):
            self._stopped = "pipe closed"
        except (KeyboardInterrupt, Terminated, SdrsicError) as stop:
            if not self.tally.samples:
                raise
            self._stopped = "interrupted"
            self.terminated = stop if isinstance(stop, Terminated) else self.terminated
            self._failures += [stop] if isinstance(stop, SdrsicError) else []

    def status(self) -> dict[str, Any]:
        """The counts so far, with the levels and the frames since the last call."""
        return self.tally.status() | self._beyond_tally(only_new=True)

    def summary(self) -> dict[str, Any]:
        outputs = self._outputs
        paths = {"recording": outputs.record, "residual": outputs.residual, "pcap": outputs.pcap}
        levels = self.tally.summary()
        models = [
            {"weights": len(each.weights), "delay_samples": each.delay_samples}
            for each in self.canceller.channels
        ]
        for channel, model in zip(levels.get("channels", ()), models, strict=False):
            channel |= model
        return {
            "radio": self.meta.get("radio"),
            "simulated": self.meta.get("simulated"),
            "sample_rate_hz": self.radio.sample_rate_hz,
            "algorithm": self.canceller.algorithm,
            **models[levels.get("channel", 0)],
            **levels,
            **({"coupling_db": coupling_json(self.coupling)} if self.coupling else {}),
            **self._beyond_tally(only_new=False),
            "pace": self.pace and self.pace.to_json(),
            "stopped": self._stopped,
            "settings": self.meta.get("settings", {}),
            **{key: path and str(path) for key, path in (paths | {"model": outputs.model}).items()},
            "warnings": self.warnings(),
        }

    def warnings(self) -> list[str]:
        tally, found = self.tally, list(self.meta.get("warnings", []))
        found += self._send.warnings() if self._send else []
        if self._send and not self._send.sent_samples:
            found.append("the source of TX has given no samples; check the program that feeds it.")
        found += [
            f"the noise floor may hold another station, since RX with TX silent {sign}. Levels "
            "above it then read too low."
            for sign in self._noise_signs
        ]
        if tally.clipped_blocks and not any("clipping" in warning for warning in found):
            found.append(
                f"RX was clipping in {tally.clipped_blocks:,} of {tally.blocks:,} blocks. "
                "Lower --rx-gain."
            )
        if tally.lost_samples and self.meta.get("radio") == "soapy":
            found.append(
                f"{tally.lost_samples:,} samples were lost. If that keeps happening, lower "
                "--sample-rate, or use a smaller model (--max-weights)."
            )
        if self._pipe and self._pipe.dropped_samples:
            found.append(
                f"the residual's reader was too slow, and missed {self._pipe.dropped_samples:,} "
                "samples. Lower --sample-rate, or write to a file."
            )
        for path in (self._outputs.record, self._outputs.residual) if tally.gaps else ():
            is_bare = path and not path.suffix.lower().startswith(_FORMATS_WITH_META)
            if is_bare and not is_pipe(path):
                found.append(
                    f"{path} cannot say where its gaps are; --json does, and so do .npz, .mat "
                    "and .sigmf files."
                )
        if tally.samples and self.canceller.model is None:
            found.append(f"nothing has been cancelled: {self.canceller.reason}.")
        if self.packets and self.packets.stopped:
            found.append("the decoder stopped early, so later packets are missing.")
        return found

    def _beyond_tally(self, *, only_new: bool) -> dict[str, Any]:
        return {
            "state": self.canceller.state,
            "reason": self.canceller.reason,
            "dropped_samples": self._pipe.dropped_samples if self._pipe else 0,
            "sent": self._send and self._send.figures(),
            "link": self.packets and self.packets.figures(only_new=only_new),
        }

    def _chosen(self, asked: Canceller | Path | Mapping[str, Any], stretch: Block) -> Canceller:
        """Where the size of a new model is left open, it is one that keeps up with the radio."""
        rate_hz, lead_in = self.radio.sample_rate_hz, self._lead_in
        background = self.meta["radio"] in _STREAMING
        if isinstance(asked, Path):
            canceller = Canceller.load(asked, background=background)
            canceller.unfreeze()
            return canceller
        if isinstance(asked, Canceller):
            canceller = asked
        else:
            settings = {"background": background, "sample_rate_hz": rate_hz, **asked}
            canceller = Canceller(**settings)
        if canceller.model is not None:
            return canceller
        try:
            canceller.fit(lead_in.tx, lead_in.rx)
        except InputError:  # TX may start later. It then waits, and says why.
            return canceller

        most_cost_db = _MOST_COST_DB.get(self.meta["radio"])
        open_size = canceller.algorithm == "auto" and canceller.settings.max_weights is None
        if canceller is asked or not (open_size and most_cost_db and rate_hz):
            return canceller

        def capped(weights: int) -> Trial:
            smaller = Canceller(**settings, max_weights=weights).fit(lead_in.tx, lead_in.rx)
            return try_out(smaller, stretch, rate_hz)

        self.pace = keep_pace(try_out(canceller, stretch, rate_hz), capped, most_cost_db)
        return self.pace.chosen.canceller

    def _open(self, stack: ExitStack, pipes: dict[Path, Pipe]) -> list[Sink]:
        outputs, rate_hz = self._outputs, self.radio.sample_rate_hz

        def file(path: Path, *names: str) -> FileSink:
            options = {"sample_rate_hz": rate_hz, "meta": self.meta, "overwrite": outputs.overwrite}
            sink = FileSink(path, names, **options)
            stack.push(sink.unsaved)
            return sink

        sinks: list[Sink] = []
        if outputs.record:
            known = () if self._lead_in.wanted is None else ("wanted",)
            sinks.append(recording := file(outputs.record, "tx", "rx", *known))
            recording.writer.attach(noise=self.noise)
        if outputs.residual in pipes:
            on_demand = self._lead_in.received_s is None  # The twin, or a replay.
            self._pipe = PipeSink(pipes[outputs.residual], rate_hz, waits=on_demand)
            sinks.append(self._pipe)
        elif outputs.residual:
            sinks.append(file(outputs.residual, "residual"))
        if outputs.decode or outputs.pcap:
            pcap: Callable[[bytes], object] | None = None
            if outputs.pcap in pipes:
                pcap = pipes[outputs.pcap].write
            elif outputs.pcap:
                saving = atomic_write(outputs.pcap, overwrite=outputs.overwrite)
                pcap = stack.enter_context(saving).write
            address, waits = stated_address(self.meta), self._replays
            decoder = decoding(rate_hz, outputs.channel_width_hz, address, pcap, waits=waits)
            self.packets = stack.enter_context(decoder)
            sinks.append(self.packets)
        return sinks

    def _stream(self, sinks: list[Sink], watch: Callable[[Step], None]) -> None:
        with closing(run_steps(self.radio, self.canceller, self.limits, self._send)) as steps:
            for step in steps:
                for sink in sinks:
                    sink.wait()
                    if sink.failure:
                        raise sink.failure
                with uninterrupted():  # So that the outputs and the counts stay in step.
                    for sink in sinks:
                        sink.write(step)
                    self.tally.add(step)
                watch(step)


def _warm_up(canceller: Canceller, lead_in: Block, *, learn: bool) -> None:
    """Run it once, so that it is compiled, and an LMS has converged, before the clock starts."""
    pause = not (learn or canceller.frozen)
    realign(canceller, lead_in)
    if pause:
        canceller.freeze()
    canceller.process(lead_in.tx, lead_in.rx)
    if pause:
        canceller.unfreeze()
    realign(canceller, lead_in)
