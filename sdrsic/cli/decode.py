"""`sdrsic decode`: list the 802.11a/g frames in a recording."""

import json
import math
import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.options import Force, Json, hint_at_units, hz_option, option
from sdrsic.cli.output import progress, warn
from sdrsic.cli.read_options import Dtype, SampleRate, read_option
from sdrsic.errors import InputError
from sdrsic.text import counted, printable

if TYPE_CHECKING:
    from sdrsic.recording.capture import Samples
    from sdrsic.wlan import Frame

_ROW = "{:>12}  {:>4}  {:>6}  {:<3}  {:>6}  {:>10}  {}"
_HEADER = _ROW.format("start sample", "Mb/s", "octets", "FCS", "EVM dB", "offset kHz", "sender")


def command(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A raw recording, a capture or a residual.")
    ],
    pcap: Annotated[
        Path | None, option("--pcap", "FILE", "Write the frames for Wireshark.")
    ] = None,
    channel_width_hz: Annotated[
        float | None,
        hz_option(
            "--channel-width",
            "Default: 20 MHz, unless the first frames show another.",
            callback=hint_at_units,
        ),
    ] = None,
    force: Force = False,
    as_json: Json = False,
    dtype: Dtype = None,
    sample_rate_hz: SampleRate = None,
    rx_var: Annotated[
        str | None, read_option("--rx-var", "NAME", "Variable, column or channel to decode.")
    ] = None,
    tx: Annotated[
        Path | None,
        read_option("--tx", "FILE", "What we sent, or its capture, to recognise our own frames."),
    ] = None,
    tx_var: Annotated[str | None, read_option("--tx-var", "NAME", "The variable of TX.")] = None,
) -> None:
    """List the 802.11a/g frames in a recording, with their FCS and EVM."""
    from sdrsic.recording import open_signal
    from sdrsic.recording.signal import channels_of
    from sdrsic.system.atomic import atomic_write
    from sdrsic.wlan import iter_frames
    from sdrsic.wlan.ownership import OwnFrames, stated_address
    from sdrsic.wlan.pcap import PcapWriter

    rx_dtype = dtype.split(",")[-1] if tx and dtype else dtype
    samples, stated_hz = open_signal(
        file, var=rx_var, dtype=rx_dtype, sample_rate_hz=sample_rate_hz
    )
    meta = getattr(samples, "meta", {})
    sent = _open_tx(file, tx, rx_var, tx_var, dtype)
    rate_hz, width_hz, notes = _rates(samples, meta, stated_hz, channel_width_hz)
    warnings = [*meta.get("warnings", []), *notes]
    own = OwnFrames(channels_of(sent), rate_hz / width_hz, stated_address(meta))

    tally = {"intact": 0, "damaged": 0, "own": 0}
    # The list is held back, on disk if long, so that an error midway leaves no half of it.
    with tempfile.SpooledTemporaryFile(1 << 22, "w+") as listing:
        saving = atomic_write(pcap, overwrite=force) if pcap else nullcontext()
        with saving as output, progress("decoding") as update:
            writer = PcapWriter(output, rate_hz, width_hz) if output else None
            frames = iter_frames(samples, rate_hz, channel_width_hz=width_hz, on_progress=update)
            for count, frame in enumerate(frames):
                ours = frame in own
                tally["intact" if frame.fcs_ok else "damaged"] += 1
                tally["own"] += ours
                if as_json:
                    listing.write(", " * (count > 0) + json.dumps({**frame.to_json(), "own": ours}))
                else:
                    listing.write(f"{_HEADER}\n" * (count == 0) + _row(frame, ours))
                if writer:
                    writer.write(frame)

        if as_json:
            head = {"file": str(file), "samples": len(samples), "sample_rate_hz": rate_hz}
            head |= {"channel_width_hz": width_hz, **tally, "warnings": warnings}
            print(json.dumps(head)[:-1], end=', "frames": [')
        listing.seek(0)
        shutil.copyfileobj(listing, sys.stdout)
    print("]}" if as_json else _summary(tally, rate_hz, meta.get("simulated", False)), flush=True)
    warn(*(printable(warning, 1000) for warning in warnings))


def _open_tx(
    file: Path, tx: Path | None, rx_var: str | None, tx_var: str | None, dtype: str | None
) -> "Samples | None":
    """What we sent: from --tx, or from the file itself if it is a capture."""
    from sdrsic.recording import open_recording

    try:
        if tx is not None:
            return open_recording(tx=tx, rx=file, tx_var=tx_var, rx_var=rx_var, dtype=dtype).tx
        return open_recording(file, tx_var=tx_var, rx_var=rx_var, dtype=dtype).tx
    except InputError:
        if tx or tx_var:
            raise
        return None


def _rates(
    samples: "Samples", meta: dict[str, Any], rate_hz: float | None, width_hz: float | None
) -> tuple[float, float, list[str]]:
    """The sample rate, the channel width, and what had to be assumed for them."""
    from sdrsic.assess.link import stated_oversampling
    from sdrsic.wlan.phy import CHANNEL_WIDTH_HZ
    from sdrsic.wlan.width import find_oversampling, likely_oversamplings

    if rate_hz and width_hz:
        return rate_hz, width_hz, []
    stated = stated_oversampling(meta)
    guesses = dict.fromkeys(filter(None, [stated, *likely_oversamplings(rate_hz)]))
    oversampling = find_oversampling(samples, guesses) or stated
    if rate_hz is None:
        width_hz = width_hz or CHANNEL_WIDTH_HZ
        rate_hz = width_hz * (oversampling or 1)
        note = f"the file states no sample rate, so {rate_hz / 1e6:g} MS/s was assumed"
        return rate_hz, width_hz, [] if oversampling else [f"{note}; set it with --sample-rate."]
    if oversampling is None or math.isclose(rate_hz / oversampling, CHANNEL_WIDTH_HZ):
        return rate_hz, CHANNEL_WIDTH_HZ, []
    width_hz = rate_hz / oversampling
    note = f"at {rate_hz / 1e6:g} MS/s these frames fill a {width_hz / 1e6:g} MHz channel"
    return rate_hz, width_hz, [f"{note}, not the usual 20 MHz."]


def _row(frame: "Frame", ours: bool) -> str:
    remarks = [frame.sender or "-", *["(ours)"] * ours, *["(I and Q swapped)"] * frame.mirrored]
    cells = (
        f"{frame.start_sample:,}", frame.rate_mbps, len(frame.psdu),
        "ok" if frame.fcs_ok else "bad", f"{frame.evm_db:z.1f}",
        f"{frame.carrier_offset_hz / 1e3:z.1f}", " ".join(remarks),
    )  # fmt: skip
    return _ROW.format(*cells) + "\n"


def _summary(tally: dict[str, int], rate_hz: float, simulated: bool) -> str:
    total = tally["intact"] + tally["damaged"]
    where = f"at {rate_hz / 1e6:g} MS/s" + " (simulated)" * simulated
    if not total:
        return f"No 802.11a/g frames {where}."
    text = f"{counted(total, 'frame')} {where}: {tally['intact']:,} with a valid FCS"
    if tally["own"] == total:
        return f"{text}. All are our own; `sdrsic cancel --decode` cancels them first."
    return text + (f", {tally['own']:,} our own." if tally["own"] else ".")
