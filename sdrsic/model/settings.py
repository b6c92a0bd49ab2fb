"""Every parameter of the twin. The defaults are the paper's Type 2 transceiver."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from sdrsic.errors import InputError

WLAN_RATE_HZ = 20e6
_WLAN_OCCUPANCY = 53 / 64

PRESETS: dict[str, dict[str, float]] = {
    "type1": {"rf_separation_db": 40.0, "rf_cancellation_db": 30.0},
    "type2": {"rf_separation_db": 30.0, "rf_cancellation_db": 20.0},
}
_CHOICES = {"model": ("physical", "paper"), "waveform": ("wlan", "paper", "white")}
_LEVEL_RANGE_DB = (-200.0, 200.0)
_RANGES: dict[str, tuple[float, float]] = {
    "sample_rate_hz": (1e3, 1e9),
    "input_power_db": (-100, 0),
    "tx_power_dbm": (-150, 80),
    "tx_irr_db": (3, 200),
    "rx_irr_db": (3, 200),
    "iq_second_tap_db": (-200, 0),
    "pa_smoothness": (0.5, 10),
    "channel_seed": (0, 2**63),
    "adc_bits": (2, 24),
    "adc_overrange_bits": (0, 8),
    "papr_db": (0, 40),
    "delay_samples": (0, 1e7),
    "carrier_offset_hz": (-1e8, 1e8),
    "lo_linewidth_hz": (0, 1e7),
    "drift_dbc": (-200, 0),
    "drift_hz": (0, 1e5),
    "wanted_rate_mbps": (6, 54),
}
_MAX_CHANNEL_TAPS = 256
_BENCH_ONLY = (
    "delay_samples", "dc_dbc", "carrier_offset_hz", "lo_linewidth_hz", "drift_dbc",
    "pa_saturation_dbm",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class TwinSettings:
    """A transceiver and the bench it stands on. `docs/twin.md` describes each parameter.

    Levels in dBm are at the antenna (TX) or at the receiver's input (RX). `None` turns a feature
    off, or leaves a gain to the twin.
    """

    model: str = "physical"

    waveform: str = "wlan"
    sample_rate_hz: float | None = None
    input_power_db: float = -13.0  # Mean |tx|^2, at which the PA gives `tx_power_dbm`.

    tx_power_dbm: float = 15.0
    tx_mixer_gain_db: float = 6.0
    tx_irr_db: float = 25.0
    iq_second_tap_db: float = -10.0
    pa_gain_db: float = 27.0
    pa_iip3_dbm: float = 20.0
    pa_saturation_dbm: float | None = None  # Rapp's curve takes the place of the cubic.
    pa_smoothness: float = 2.0

    rf_separation_db: float = 30.0
    rf_cancellation_db: float = 20.0
    channel_profile_db: tuple[float, ...] = (0.0, -10.0, -20.0)
    channel_seed: int | None = None  # Keeps the filters while the noise varies.

    sensitivity_dbm: float = -89.0
    required_snr_db: float = 15.0
    lna_gain_db: float = 25.0
    rx_mixer_gain_db: float = 6.0
    rx_irr_db: float = 25.0
    rx_gain_db: float | None = None  # Of the Rx VGA; `None` is gain control.
    adc_power_dbm: float = 7.0
    adc_bits: int = 12
    papr_db: float = 10.0
    adc_overrange_bits: int = 1
    adc_dither: bool = True

    delay_samples: float = 0.0
    dc_dbc: float | None = None
    carrier_offset_hz: float = 0.0
    lo_linewidth_hz: float = 0.0
    shared_lo: bool = True
    drift_dbc: float | None = None
    drift_hz: float = 10.0

    wanted_power_dbm: float | None = None
    wanted_rate_mbps: int = 12

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.model == "paper" and (names := self.impairments()):
            raise InputError(f"the paper's equations have no {names[0]}; use the physical model.")

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """The paper's `type1` or `type2` transceiver, with any parameter changed."""
        if not isinstance(name, str) or name not in PRESETS:
            raise InputError(f"there is no preset {name!r}; choose {' or '.join(PRESETS)}.")
        return cls().replace(**{**PRESETS[name], **changes})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with these parameters changed."""
        check_names(changes, [field.name for field in dataclasses.fields(self)])
        return dataclasses.replace(self, **changes)

    def impairments(self) -> list[str]:
        """The parameters in use that the paper's equations have no term for."""
        return [name for name in _BENCH_ONLY if getattr(self, name) != getattr(type(self), name)]

    @property
    def rate_hz(self) -> float:
        """`sample_rate_hz`, or else the waveform's own: WLAN 2x, the paper's 4x, white 1x."""
        own = {"wlan": 2, "paper": 4, "white": 1}[self.waveform] * WLAN_RATE_HZ
        return self.sample_rate_hz or own

    @property
    def oversampling(self) -> int:
        """The whole factor that brings OFDM nearest to 20 MHz wide."""
        return 1 if self.waveform == "white" else max(1, round(self.rate_hz / WLAN_RATE_HZ))

    @property
    def occupancy(self) -> float:
        """The share of the sampled band that the waveform fills."""
        return 1.0 if self.waveform == "white" else _WLAN_OCCUPANCY / self.oversampling


def check_names(names: Iterable[str], known: list[str]) -> None:
    """Refuse a name that is no parameter, and suggest the nearest."""
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {near[0]}?" if near else "docs/twin.md lists them."
            raise InputError(f"the twin has no parameter {name!r}; {hint}")


def _checked(field: dataclasses.Field, value: Any) -> Any:
    """`value` as the plain Python type of `field`, if it is in range."""
    name = field.name
    if value is None and field.default is None:
        return None
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise InputError(f"{name} is {value!r}; choose from {', '.join(_CHOICES[name])}.")
        return value
    if field.type is bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} is {value!r}; write true or false.")
        return value
    if isinstance(field.default, tuple):
        levels = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else []
        if not 1 <= len(levels) <= _MAX_CHANNEL_TAPS:
            raise InputError(f"{name} must list 1 to {_MAX_CHANNEL_TAPS} levels, like [0, -10].")
        return tuple(_number(name, level) for level in levels)
    number = _number(name, value)
    if field.type not in (int, int | None):
        return number
    if number != math.floor(number):
        raise InputError(f"{name} is {value!r}; it must be a whole number.")
    return int(value)


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}; it must be a number, with no quotes or unit.")
    low, high = _RANGES.get(name, _LEVEL_RANGE_DB)
    if not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}; it must be from {low:g} to {high:g}.")
    return float(value)
