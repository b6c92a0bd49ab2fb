"""The options that say how to read a recording."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrsic.cli.options import hz_option

if TYPE_CHECKING:
    from sdrsic.recording import Capture, Recording

_PANEL = "Reading files"


class Swap(StrEnum):
    TX = "tx"
    RX = "rx"
    BOTH = "both"


def _option(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel=_PANEL)


Dtype = Annotated[
    str | None,
    _option(
        "--dtype",
        "TYPE",
        "Sample type of raw files: cf32, cf64, ci16, ci8, cu8... Two that differ: TX_TYPE,RX_TYPE.",
    ),
]
SampleRate = Annotated[
    float | None,
    hz_option("--sample-rate", "Sample rate, if the file lacks it.", rich_help_panel=_PANEL),
]


@dataclass(frozen=True)
class ReadOptions:
    tx: Annotated[Path | None, _option("--tx", "FILE", "TX, in a file of its own.")] = None
    rx: Annotated[Path | None, _option("--rx", "FILE", "RX, in a file of its own.")] = None
    noise: Annotated[
        Path | None, _option("--noise", "FILE", "RX with TX silent, in a file of its own.")
    ] = None
    tx_var: Annotated[
        str | None,
        _option("--tx-var", "NAME", "Variable, column or channel of TX; or I_NAME,Q_NAME."),
    ] = None
    rx_var: Annotated[str | None, _option("--rx-var", "NAME", "The same for RX.")] = None
    noise_var: Annotated[str | None, _option("--noise-var", "NAME", "The same for noise.")] = None
    dtype: Dtype = None
    sample_rate_hz: SampleRate = None
    swap_iq: Annotated[
        Swap | None, _option("--swap-iq", None, "Exchange I and Q, for files that have Q first.")
    ] = None

    def open(self, path: Path | None = None) -> "Recording":
        """The recording in `path`, or with None in --tx and --rx, its samples still on disk."""
        from sdrsic.recording import open_recording

        return open_recording(path, **vars(self))

    def load(self, path: Path | None = None) -> "Capture":
        from sdrsic.recording import load

        return load(path, **vars(self))
