"""The options that describe a twin."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sdrsic.model import TwinSettings


def _option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Twin")


@dataclass(frozen=True, kw_only=True)
class TwinOptions:
    preset: Annotated[
        str | None,
        _option("--preset", "NAME", "type1 (70 dB of RF isolation) or type2 (50 dB, the default)."),
    ] = None
    tx_power: Annotated[
        float | None, _option("--tx-power", "DBM", "Power at the antenna; 15 unless given.")
    ] = None
    model: Annotated[
        str | None,
        _option("--model", "NAME", "physical (the real cascade, the default) or paper."),
    ] = None
    wanted_power: Annotated[
        float | None,
        _option("--wanted-power", "DBM", "Add a far end whose packets arrive at this power."),
    ] = None
    waveform: Annotated[
        str | None, _option("--waveform", "NAME", "wlan (the default), paper or white.")
    ] = None
    twin: Annotated[
        Path | None,
        _option("--twin", "FILE", "A TOML file of parameters, or a twin saved by fit-twin."),
    ] = None

    def settings(self) -> "TwinSettings":
        """The file's parameters, or the defaults, with the flags laid over them."""
        from sdrsic.model import TwinSettings, load_twin
        from sdrsic.model.settings import PRESETS

        changes: dict[str, Any] = {
            "tx_power_dbm": self.tx_power,
            "model": self.model,
            "wanted_power_dbm": self.wanted_power,
            "waveform": self.waveform,
        }
        if self.preset is not None:
            TwinSettings.preset(self.preset)
            changes |= PRESETS[self.preset]
        base = TwinSettings() if self.twin is None else load_twin(self.twin)
        return base.replace(**{name: v for name, v in changes.items() if v is not None})
