"""The far end's packet error rate against our TX power, for each canceller."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from sdrsic.assess.link import LinkScorer
from sdrsic.errors import DivergenceError
from sdrsic.model import Transmitter, Twin, TwinSettings
from sdrsic.recording.capture import Capture
from sdrsic.report.style import COLOURS, look_of, new_figure
from sdrsic.reproduce.drawing import legend_below
from sdrsic.reproduce.experiment import Job, Plot
from sdrsic.run.offline import cancel
from sdrsic.system.seeds import spawn
from sdrsic.wlan.phy import CHANNEL_WIDTH_HZ, RATES

POWERS_DBM = (-5, 0, 5, 10, 15, 17.5, 20, 22.5, 25)
RATE_MBPS = 12

_FRAME_SAMPLES = RATES[RATE_MBPS].frame_samples(TwinSettings.wanted_octets)
# Frames are counted once the cancellers that start from zero weights have settled.
_SETTLING_SAMPLES = 10_000
_FRAMES_A_CAPTURE = 14
_TRIALS_A_FRAME = 5
# Each case's title, preset, and the lag of a far end that sends in step with us.
_CASES = {
    "type1": ("Type 1", "type1", None),
    "type2": ("Type 2", "type2", None),
    "type2-in-step": ("Type 2, in step", "type2", 18),
}
# Markers differ in size, since the curves share 0 and 100 %.
_CANCELLERS = {
    "none": ("x", 6), "linear": ("D", 10), "alms": ("s", 8), "anlms": ("o", 6.5), "auto": (".", 5),
}  # fmt: skip


def jobs(trials: int, seed: int) -> list[Job]:
    """A frame a point for every five trials. Each capture has its own channels.

    So few trials that they give one frame are a quick look, and get only the two ends of the range.
    """
    frames = -(-trials // _TRIALS_A_FRAME)
    counts = [min(_FRAMES_A_CAPTURE, frames - done) for done in range(0, frames, _FRAMES_A_CAPTURE)]
    levels_dbm = POWERS_DBM if frames > 1 else (POWERS_DBM[0], POWERS_DBM[-1])
    return [
        partial(measure, case, level_dbm, frames=count, seed=(seed, capture))
        for case, level_dbm, (capture, count) in product(_CASES, levels_dbm, enumerate(counts))
    ]


def measure(
    case: str, tx_power_dbm: float, *, frames: int, seed: tuple[int, ...]
) -> list[dict[str, Any]]:
    """One capture of the physical twin, with the far end at its sensitivity: a row a canceller."""
    _, preset, lag_samples = _CASES[case]
    settings = TwinSettings.preset(preset, tx_power_dbm=tx_power_dbm)
    settings = settings.replace(
        sample_rate_hz=CHANNEL_WIDTH_HZ,
        wanted_power_dbm=settings.sensitivity_dbm,
        wanted_rate_mbps=RATE_MBPS,
        wanted_lag_samples=lag_samples,
    )
    twin_rng, waveform_rng = spawn(np.random.default_rng(seed), 2)
    twin = Twin(settings, twin_rng)
    truth = twin.far_end_truth()
    assert truth is not None
    # The scored part opens just before a frame, and closes just after one.
    skipped = _SETTLING_SAMPLES // _FRAME_SAMPLES + 1
    start = int(truth["first_sample"] + skipped * truth["period_samples"]) - 100
    tx = Transmitter(settings, waveform_rng).take(start + frames * _FRAME_SAMPLES + 200)
    capture = Capture(tx, twin.process(tx), CHANNEL_WIDTH_HZ)
    meta = {"far_end": {**truth, "first_sample": 100}}
    scorer = LinkScorer(Capture(tx, capture.rx[start:], CHANNEL_WIDTH_HZ, meta=meta), 1)

    rows = []
    for name in _CANCELLERS:
        try:
            residual = capture.rx if name == "none" else cancel(capture, name).residual
            received = scorer.receive(residual[start:]).received
        except DivergenceError:
            received = 0
        point = {"preset": case, "tx_power_dbm": tx_power_dbm, "canceller": name}
        rows.append({**point, "sent": scorer.sent, "received": received})
    return rows


def plots(values: list[list[dict[str, Any]]]) -> list[Plot]:
    totals: dict[tuple[str, str, float], dict[str, Any]] = {}
    for row in (row for value in values for row in value):
        key = row["preset"], row["canceller"], row["tx_power_dbm"]
        total = totals.setdefault(key, {**row, "sent": 0, "received": 0})
        total["sent"] += row["sent"]
        total["received"] += row["received"]
        total["packet_error_rate"] = 1 - total["received"] / total["sent"]

    levels_dbm = sorted({level_dbm for _, _, level_dbm in totals})
    figure, panels = new_figure(1, len(_CASES), sharey=True, size_in=(12, 4.4))
    findings = []
    for axes, (case, (title, *_)) in zip(panels, _CASES.items(), strict=True):
        reaches = []
        for name, (marker, size) in _CANCELLERS.items():
            label, colour = ("uncancelled", COLOURS["grey"]) if name == "none" else look_of(name)
            rates = [totals[case, name, level]["packet_error_rate"] for level in levels_dbm]
            axes.plot(
                levels_dbm, 100 * np.array(rates), label=label, color=colour,
                linewidth=1.3, marker=marker, markersize=size, markerfacecolor="none",
            )  # fmt: skip
            reaches.append(f"{label} {_reach(levels_dbm, rates)}")
        axes.set(title=title, xlabel="TX power (dBm)", ylim=(-5, 105))
        findings.append(f"{title}, 90 % of frames received: {', '.join(reaches)}.")
    panels[0].set_ylabel("packet error rate (%)")
    sent = next(iter(totals.values()))["sent"]
    figure.suptitle(
        f"The far end at sensitivity and {RATE_MBPS} Mb/s, while we transmit "
        f"(physical twin, {sent} frames a point)"
    )
    legend_below(figure, panels[0], len(_CANCELLERS))
    return [Plot("packet_error_rate", figure, list(totals.values()), findings)]


def _reach(levels_dbm: list[float], rates: list[float]) -> str:
    """The TX power up to which the link holds."""
    held = next((n for n, rate in enumerate(rates) if rate > 0.1 + 1e-9), len(rates))
    return f"up to {levels_dbm[held - 1]:g} dBm" if held else "never"
