"""`sdrsic capture`: transmit, and save what was sent and what came back."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sdrsic.cli.options import Force, Json, option, output_option
from sdrsic.cli.output import print_fields, print_json, warn
from sdrsic.cli.radio_options import RadioOptions
from sdrsic.cli.twin_options import TwinOptions
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.recording import Capture

_FOLDER = Path("captures")
_SAMPLES = 1 << 18


def command(
    radio: RadioOptions,
    twin: TwinOptions,
    output: Annotated[Path | None, output_option("Default: the next captures/runN.npz.")] = None,
    samples: Annotated[
        int | None,
        option("--samples", "N", "Default: 262,144, or all of --send if longer.", min=1),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Transmit WLAN frames or your waveform on a radio or the simulator, and record RX."""
    from sdrsic.recording import save
    from sdrsic.recording.writing import check_output
    from sdrsic.system.atomic import check_writable

    if output or _FOLDER.exists():
        check_output(output or _next_run(), ("tx", "rx", "noise"), overwrite=force)
    else:
        check_writable(_FOLDER, overwrite=False)
    with radio.open(twin) as device:
        sent = device.meta.get("sent", {})
        capture = device.capture(samples or max(_SAMPLES, sent.get("samples", 0)))
    path = output or _next_run()  # Asked again, as another capture may have finished meanwhile.
    save(capture, path, overwrite=force and output is not None)

    summary = _summary(capture, path)
    if as_json:
        print_json(summary)
        return
    _print(summary)
    warn(*summary["warnings"])


def _next_run() -> Path:
    """One past the highest number in the folder, so that the numbers keep the order of the runs."""
    try:
        _FOLDER.mkdir(exist_ok=True)
        names = [re.fullmatch(r"run(\d+)\.npz", path.name, re.I) for path in _FOLDER.iterdir()]
    except OSError as error:
        raise InputError(
            f"cannot use the folder {_FOLDER}/ ({error.strerror}); name another file with -o."
        ) from None
    return _FOLDER / f"run{1 + max((int(name[1]) for name in names if name), default=0)}.npz"


def _summary(capture: "Capture", path: Path) -> dict[str, Any]:
    from sdrsic.radio.checks import known_level_dbfs
    from sdrsic.recording.signal import channels_of

    def level(signal: Any) -> float | None:
        level_dbfs = known_level_dbfs(signal)
        return level_dbfs and round(level_dbfs, 2)

    each = (capture.channel(k) for k in range(len(channels_of(capture.rx))))
    levels = [{"rx_dbfs": level(one.rx), "noise_dbfs": level(one.noise)} for one in each]
    return {
        "file": str(path),
        "radio": capture.meta["radio"],
        "simulated": capture.meta["simulated"],
        "samples": capture.rx.shape[-1],
        "sample_rate_hz": capture.sample_rate_hz,
        **levels[0],
        **({"channels": levels} if len(levels) > 1 else {}),
        "settings": capture.meta["settings"],
        "warnings": capture.meta.get("warnings", []),
    }


def level_fields(levels_dbfs: Sequence[tuple[float | None, float | None]]) -> list[tuple[str, str]]:
    """A line for each RX, from its level and its noise's."""
    fields = []
    for k, (rx_dbfs, noise_dbfs) in enumerate(levels_dbfs):
        if rx_dbfs is not None:
            level = f"{rx_dbfs:.1f} dBFS"
            if noise_dbfs is not None:
                level += f", {rx_dbfs - noise_dbfs:.1f} dB above the noise floor"
            fields.append((f"RX {k} level" if len(levels_dbfs) > 1 else "RX level", level))
    return fields


def _print(summary: dict[str, Any]) -> None:
    settings, rate_hz = summary["settings"], summary["sample_rate_hz"]
    length = f"{summary['samples']:,} at {rate_hz / 1e6:g} MS/s"
    fields = [
        ("radio", summary["radio"] + (" (simulated)" if summary["simulated"] else "")),
        ("samples", f"{length} ({1e3 * summary['samples'] / rate_hz:.4g} ms)"),
    ]
    if settings.get("frequency_hz"):
        fields.append(("frequency", f"{settings['frequency_hz'] / 1e6:.7g} MHz"))
    if "tx_power_dbm" in settings:
        fields.append(("TX power", f"{settings['tx_power_dbm']:g} dBm"))
    elif "tx_gain_db" in settings and "rx_gain_db" in settings:
        fields.append(("gains", "TX {tx_gain_db:g} dB, RX {rx_gain_db:g} dB".format(**settings)))
    if "tx_antenna" in settings and "rx_antenna" in settings:
        fields.append(("ports", "TX {tx_antenna}, RX {rx_antenna}".format(**settings)))
    if (reference := settings.get("reference_channel")) is not None:
        fields.append(("reference", f"RX {reference}, saved as the last row of TX"))
    levels = summary.get("channels", [summary])
    fields += level_fields([(each["rx_dbfs"], each["noise_dbfs"]) for each in levels])
    fields.append(("next", f"sdrsic cancel {shlex.quote(summary['file'])}"))
    print_fields(f"Saved {summary['file']}", fields)
