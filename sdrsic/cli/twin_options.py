"""The options that describe a twin."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sdrsic.cli.options import option, parse_hz
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.model import TwinSettings


_option = partial(option, rich_help_panel="Twin")


def _parse_offset_hz(text: str) -> float:
    """A frequency that may be zero or negative."""
    size = str(text).strip().removeprefix("-")
    if size and not size.strip("0."):
        return 0.0
    return parse_hz(size) * (-1 if str(text).strip().startswith("-") else 1)


def _offset(flag: str, help: str) -> Any:
    return _option(flag, "HZ", help, parser=_parse_offset_hz)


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
    wanted_rate: Annotated[
        int | None, _option("--wanted-rate", "MBPS", "Of the far end's frames. Default: 12.")
    ] = None
    wanted_lag: Annotated[
        float | None,
        _option("--wanted-lag", "SAMPLES", "Send its frames in step with ours, this far behind."),
    ] = None
    wanted_offset: Annotated[
        float | None, _offset("--wanted-offset", "Its carrier less ours. Default: within 20 ppm.")
    ] = None
    waveform: Annotated[
        str | None, _option("--waveform", "NAME", "wlan (the default), paper or white.")
    ] = None
    synthesizer_noise: Annotated[
        float | None,
        _option("--synthesizer-noise", "DEG", "RMS phase noise of TX and of RX; an AD936x: 0.37."),
    ] = None
    synthesizer_corner: Annotated[
        float | None, _offset("--synthesizer-corner", "Up to which that is flat. Default: 100k.")
    ] = None
    tx_noise: Annotated[
        float | None,
        _option("--tx-noise", "DBC", "The transmitter's own. With --reference-channel: -50."),
    ] = None
    carrier_offset: Annotated[
        float | None, _offset("--carrier-offset", "TX's carrier less RX's.")
    ] = None
    clock_offset: Annotated[
        float | None, _option("--clock-offset", "PPM", "TX's sample clock less RX's.")
    ] = None
    offset_tuning: Annotated[
        float | None, _offset("--offset-tuning", "Tune both mixers this far below the signal.")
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
            "wanted_rate_mbps": self.wanted_rate,
            "wanted_lag_samples": self.wanted_lag,
            "wanted_offset_hz": self.wanted_offset,
            "waveform": self.waveform,
            "synthesizer_noise_deg": self.synthesizer_noise,
            "synthesizer_corner_hz": self.synthesizer_corner,
            "tx_noise_dbc": self.tx_noise,
            "carrier_offset_hz": self.carrier_offset,
            "clock_offset_ppm": self.clock_offset,
            "offset_tuning_hz": self.offset_tuning,
        }
        if self.preset is not None:
            TwinSettings.preset(self.preset)
            changes |= PRESETS[self.preset]
        base = TwinSettings() if self.twin is None else load_twin(self.twin)
        settings = base.replace(**{name: v for name, v in changes.items() if v is not None})
        described = (self.wanted_rate, self.wanted_lag, self.wanted_offset) != (None, None, None)
        if described and settings.wanted_power_dbm is None:
            raise InputError("there is no far end to describe; add --wanted-power DBM.")
        return settings
