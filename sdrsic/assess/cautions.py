"""Warnings: what the user should know before trusting the figures."""

from collections.abc import Iterator

import numpy as np

from sdrsic.assess.assessment import Assessment
from sdrsic.assess.clipping import at_rails
from sdrsic.assess.exchange import signs_of_exchange
from sdrsic.assess.harm import early_echo, louder_band
from sdrsic.assess.score import GUARD_SAMPLES
from sdrsic.assess.verdict import BELOW_FLOOR_DB
from sdrsic.core.acquire import LEAST_COHERENCE, Alignment
from sdrsic.core.tuning import TUNING
from sdrsic.recording.capture import Recording
from sdrsic.text import counted

_LISTED_EVENTS = 5
_AT_LIMIT = 0.98  # The tracker wanders a little from where the fit held the clock offset.
NEXT_TO_NOTHING_DB = 3


def about_recording(recording: Recording, result: Assessment) -> Iterator[str]:
    stored = recording.meta.get("warnings")
    yield from map(str, stored if isinstance(stored, list) else ())
    gaps = recording.meta.get("gaps")
    if isinstance(gaps, list) and gaps:
        yield (
            "the recording notes that samples were lost; `sdrsic info` says where. The score "
            "counts what each gap spoils; `sdrsic live --replay` leaves that out."
        )
    evidence = result._evidence
    ending, lead_in = evidence.ending, evidence.lead_in[: 1 << 15]
    spans = ((lead_in.start, lead_in.stop), (ending.start, ending.start + len(ending)))
    rx = np.concatenate([recording.rx[start:stop] for start, stop in spans if start < stop])
    if share := at_rails(rx, ending.tx).mean():
        yield (
            f"RX is clipping: {100 * min(share, 0.99):.2g} % of its samples sit at the rail, where "
            "a far end's signal is lost. Lower the RX gain, or the TX gain."
        )
    if recording.wanted is not None and len(recording.wanted) != result.samples:
        yield f"`wanted` has {len(recording.wanted):,} samples, unlike RX; the SINR may be wrong."
    if evidence.scored.stop < result.samples - 1024:
        end = evidence.scored.stop + GUARD_SAMPLES
        yield f"TX ends at RX sample {end:,}; the score is taken before that."
    if evidence.bare_carrier and evidence.rx_dc_power > evidence.rx_power:
        yield (
            "TX ends as a bare carrier, which arrives as DC. The summary and the plots count it; "
            "`cancellation_db` leaves DC out, and so says little of this recording."
        )
    if evidence.signal_in_noise:
        yield (
            f"the noise recording {evidence.signal_in_noise}, so it may hold another station. "
            "The receiver's own floor then lies lower than the figures say."
        )
    elif result.above_noise_db is not None and result.above_noise_db < BELOW_FLOOR_DB:
        yield "the residual is below the noise recording, which may have had another gain."


def about_alignment(
    result: Assessment, alignment: Alignment, period_samples: int | None
) -> Iterator[str]:
    # The delay against a loop says only where it was started.
    leads = result.delay_samples < 0 and not period_samples
    sent = result._evidence.sent[alignment.reference]
    if signs := signs_of_exchange(result._evidence.ending, sent, leads):
        yield f"TX and RX look exchanged: {', and '.join(signs)}. Check which is which."
    most_ppm = TUNING.fitting.hypotheses.most_ppm
    if abs(result.clock_offset_ppm) >= _AT_LIMIT * most_ppm:
        yield (
            f"the clock offset is at its limit of {most_ppm:g} ppm, and may be larger. Check both "
            "sample rates; if they differ, give TX's with --tx-rate."
        )
    if alignment.conjugated:
        yield "I and Q are swapped between TX and RX; the model allows for it."
    if period_samples:
        yield f"TX was sent in a loop of {period_samples:,} samples, and is repeated to match."


def about_harm(result: Assessment, may_be_a_relay: bool) -> Iterator[str]:
    ending = result._evidence.ending
    if may_be_a_relay and (echo := early_echo(ending)):
        yield (
            f"the model removes a copy of TX that comes {-echo[0]:,} samples before the main path, "
            f"at {echo[1]:.0f} dBc. If TX repeats what it receives, that is the signal of "
            "interest: use --relay (relay=True) to keep it."
        )
    if band := louder_band(ending):
        low, high, excess_db = band
        where = f"{low:+.2f} to {high:+.2f} cycles a sample"
        if rate_hz := result.sample_rate_hz:
            where = f"{low * rate_hz / 1e6:+.3g} to {high * rate_hz / 1e6:+.3g} MHz"
        tracked = result.phase_noise is not None and result.phase_noise.tracked
        yield (
            f"from {where} the residual is {excess_db:.0f} dB louder than RX, so a signal there "
            "is better heard uncancelled." + " Try --no-phase-tracking." * tracked
        )


def about_run(result: Assessment, alignment: Alignment) -> Iterator[str]:
    explained = result._evidence.bare_carrier or result.limit.cause == "abrupt change"
    if result.cancellation_db < NEXT_TO_NOTHING_DB and not explained:
        if alignment.coherence < LEAST_COHERENCE and "delay_samples" in result.settings:
            yield "TX explains almost none of RX at the delay given; check it, or leave it out."
        else:
            yield (
                "little was cancelled at the end of the recording: TX may be silent there, or "
                "something that TX does not explain may be as strong as the interference."
            )
    for event in result.events[:_LISTED_EVENTS]:
        yield event.describe()
    if (more := len(result.events) - _LISTED_EVENTS) > 0:
        yield f"it realigned or refitted {counted(more, 'more time')}."


def about_fit(result: Assessment) -> Iterator[str]:
    evidence, stop = result._evidence, result._evidence.lead_in.stop
    if evidence.policy and not evidence.policy.learns:
        stop = round((result.frozen_after or 0) * result.samples)
    if stop > evidence.scored.start:
        yield (
            f"the model was fitted on samples up to {stop:,}, some of which are scored, so the "
            "score may flatter. Record for longer after TX arrives, or freeze earlier."
        )
