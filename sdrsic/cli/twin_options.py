"""The options that describe a twin."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from sdrsic.cli.options import option, parse_hz
from sdrsic.errors import InputError

if TYPE_CHECKING:
    from sdrsic.model import TwinSettings


_option = partial(option, rich_help_panel="Twin (the simulated radio)")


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
        float | None, _option("--tx-power", "DBM", "Power at the antenna. Default: 15.")
    ] = None
    model: Annotated[
        str | None,
        _option(
            "--model",
            "NAME",
            "physical (each RF stage in turn; the default) or paper (the equations of Li et al.).",
        ),
    ] = None
    wanted_power: Annotated[
        float | None,
        _option(
            "--wanted-power",
            "DBM",
            "Add a far end (the signal of interest), received at this power.",
        ),
    ] = None
    wanted_rate: Annotated[
        int | None, _option("--wanted-rate", "MBPS", "The far end's data rate. Default: 12.")
    ] = None
    wanted_lag: Annotated[
        float | None,
        _option(
            "--wanted-lag",
            "SAMPLES",
            "Synchronise the far end's frames with ours, this much later.",
        ),
    ] = None
    wanted_offset: Annotated[
        float | None,
        _offset(
            "--wanted-offset",
            "The far end's carrier frequency offset. Default: random, within 20 ppm.",
        ),
    ] = None
    waveform: Annotated[
        str | None,
        _option(
            "--waveform",
            "NAME",
            "wlan (802.11a/g; the default), paper (plain OFDM) or white (Gaussian).",
        ),
    ] = None
    synthesizer_noise: Annotated[
        float | None,
        _option("--synthesizer-noise", "DEG", "RMS phase noise of each LO. An AD936x has 0.37."),
    ] = None
    synthesizer_corner: Annotated[
        float | None,
        _offset("--synthesizer-corner", "Corner frequency of that phase noise. Default: 100k."),
    ] = None
    tx_noise: Annotated[
        float | None,
        _option(
            "--tx-noise", "DBC", "Transmitter noise. Default: none; -50 with --reference-channel."
        ),
    ] = None
    carrier_offset: Annotated[
        float | None, _offset("--carrier-offset", "Carrier frequency offset, TX minus RX.")
    ] = None
    clock_offset: Annotated[
        float | None, _option("--clock-offset", "PPM", "Sample clock offset, TX minus RX.")
    ] = None
    offset_tuning: Annotated[
        float | None,
        _offset("--offset-tuning", "LO offset: tune both LOs this far below the signal."),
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
