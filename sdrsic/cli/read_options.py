"""The options that say how to read a recording."""

import shlex
from dataclasses import dataclass
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from sdrsic.cli.options import hint_at_units, hz_option, option
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.recording import Recording

_PANEL = "Reading files"


class Swap(StrEnum):
    TX = "tx"
    RX = "rx"
    BOTH = "both"


read_option = partial(option, rich_help_panel=_PANEL)

Dtype = Annotated[
    str | None,
    read_option(
        "--dtype",
        "TYPE",
        "Sample type of raw files: cf32, cf64, ci16, ci8, cu8... Two that differ: TX_TYPE,RX_TYPE.",
    ),
]
SampleRate = Annotated[
    float | None,
    hz_option(
        "--sample-rate",
        "Sample rate, if the file lacks it.",
        callback=hint_at_units,
        rich_help_panel=_PANEL,
    ),
]
TxRate = Annotated[
    float | None,
    hz_option(
        "--tx-rate",
        "TX's sample rate, if it is not RX's. TX is resampled.",
        callback=hint_at_units,
        rich_help_panel=_PANEL,
    ),
]


@dataclass(frozen=True)
class ReadOptions:
    tx: Annotated[
        list[Path] | None,
        read_option("--tx", "FILE", "TX in a file of its own. Repeat for channels."),
    ] = None
    rx: Annotated[list[Path] | None, read_option("--rx", "FILE", "The same for RX.")] = None
    noise: Annotated[
        list[Path] | None, read_option("--noise", "FILE", "The same for RX with TX silent.")
    ] = None
    tx_var: Annotated[
        list[str] | None,
        read_option(
            "--tx-var", "NAME", "Variable, column or channel of TX; or I_NAME,Q_NAME. May repeat."
        ),
    ] = None
    rx_var: Annotated[list[str] | None, read_option("--rx-var", "NAME", "The same for RX.")] = None
    noise_var: Annotated[
        list[str] | None, read_option("--noise-var", "NAME", "The same for noise.")
    ] = None
    dtype: Dtype = None
    sample_rate_hz: SampleRate = None
    tx_rate_hz: TxRate = None
    swap_iq: Annotated[
        Swap | None,
        read_option("--swap-iq", None, "Exchange I and Q, for files that have Q first."),
    ] = None

    @property
    def name(self) -> Path | None:
        """The file that a recording in --tx and --rx is called after."""
        return self.rx[0] if self.rx else None

    @property
    def files(self) -> list[Path]:
        return [file for files in (self.tx, self.rx, self.noise) for file in files or ()]

    def open(self, path: Path | None = None) -> "Recording":
        """The recording in `path`, or with None in --tx and --rx, its samples still on disk."""
        from sdrsic.recording import open_recording

        return open_recording(path, **vars(self))


def pair_error(cause: str, *files: str | Path) -> InputError:
    """For files that were listed where --tx and --rx were meant."""
    from sdrsic.recording.names import role_of

    places = {"tx": -1, "rx": 1}
    ordered = sorted(map(Path, files), key=lambda path: places.get(role_of(path.stem) or "", 0))
    tx, rx = [shlex.quote(str(path)) for path in ordered] if len(files) == 2 else ["FILE"] * 2
    return InputError(f"{cause}. If TX and RX are in two files, write --tx {tx} --rx {rx}.")
