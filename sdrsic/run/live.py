"""A whole live run: fit, cancel until told to stop, record, and sum up."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.core.canceller import Canceller
from sdrsic.errors import SdrsicError
from sdrsic.radio.base import Radio
from sdrsic.radio.replay import ReplayRadio
from sdrsic.recording import stream_writer
from sdrsic.recording.writing import StreamWriter
from sdrsic.run.steps import LEAD_IN_SAMPLES, Limits, Step, cancel_live, prepare
from sdrsic.run.tally import Tally
from sdrsic.system.interrupts import Terminated, uninterrupted


class Session:
    """Fits `canceller` on a lead-in from `radio` at once; `run` then starts the clock."""

    def __init__(
        self, radio: Radio, canceller: Canceller, limits: Limits, lead_in_samples: int | None = None
    ) -> None:
        lead_in = lead_in_samples or LEAD_IN_SAMPLES
        if isinstance(radio, ReplayRadio):
            # A replay starts again after the fit, and its scored end must be new to that.
            played = min(radio.samples, limits.most_samples(radio.sample_rate_hz))
            limits = replace(limits, samples=int(played))
            lead_in = min(lead_in, max(int(played) // 2, 256))
        limits.check(radio.sample_rate_hz)
        self.radio, self.canceller, self.limits = radio, canceller, limits
        self.noise = radio.noise()
        first = prepare(radio, canceller, lead_in)
        self._signals = ("tx", "rx") if first.wanted is None else ("tx", "rx", "wanted")
        self.meta = radio.meta
        self.tally = Tally(radio.sample_rate_hz, self.noise, self.meta.get("full_scale"))
        self.terminated: Terminated | None = None
        self._recording: Path | None = None

    def run(
        self, watch: Callable[[Step], None], *, record: Path | None = None, overwrite: bool = False
    ) -> None:
        """Cancel until a limit, Ctrl-C or SIGTERM. A recording is kept even if the radio fails."""
        failure = None
        with ExitStack() as stack:
            writer = stack.enter_context(self._writer(record, overwrite)) if record else None
            try:
                with closing(cancel_live(self.radio, self.canceller, self.limits)) as steps:
                    for step in steps:
                        self._keep(step, writer)
                        watch(step)
            except (KeyboardInterrupt, Terminated, SdrsicError) as stop:
                if not self.tally.samples:
                    raise
                self.terminated = stop if isinstance(stop, Terminated) else None
                failure = stop if isinstance(stop, SdrsicError) else None
            if writer:
                writer.meta["warnings"] = self.warnings()
                writer.attach(noise=self.noise)
        self._recording = record
        if failure and record:
            raise type(failure)(f"{failure} What came before is in {record}.") from failure
        if failure:
            raise failure

    def warnings(self) -> list[str]:
        tally, found = self.tally, list(self.meta.get("warnings", []))
        if tally.clipped_blocks and not any("clipping" in warning for warning in found):
            found.append(
                f"RX was clipping in {tally.clipped_blocks:,} of {tally.blocks:,} blocks. "
                "Lower --rx-gain."
            )
        if tally.lost_samples and self.meta.get("radio") == "soapy":
            found.append(
                f"{tally.lost_samples:,} samples were lost. If that keeps happening, lower "
                "--sample-rate, or use a smaller model (--algorithm anlms)."
            )
        return found

    def summary(self) -> dict[str, Any]:
        return {
            "radio": self.meta.get("radio"),
            "simulated": self.meta.get("simulated"),
            "sample_rate_hz": self.radio.sample_rate_hz,
            "algorithm": self.canceller.algorithm,
            "weights": int(np.size(self.canceller.weights)),
            "delay_samples": self.canceller.delay_samples,
            **self.tally.summary(),
            "settings": self.meta.get("settings", {}),
            "recording": str(self._recording) if self._recording else None,
            "warnings": self.warnings(),
        }

    def _writer(self, path: Path, overwrite: bool) -> AbstractContextManager[StreamWriter]:
        meta: dict[str, Any] = self.meta | {"gaps": []}
        rate_hz = self.radio.sample_rate_hz
        return stream_writer(
            path, names=self._signals, sample_rate_hz=rate_hz, meta=meta, overwrite=overwrite
        )

    def _keep(self, step: Step, writer: StreamWriter | None) -> None:
        with uninterrupted():  # So that TX, RX and the counts stay in step.
            if writer:
                if step.follows_gap:
                    gap = {"sample": self.tally.samples, "lost_samples": step.block.lost_samples}
                    writer.meta["gaps"].append(gap)
                writer.write(**{name: getattr(step.block, name) for name in self._signals})
            self.tally.add(step)
