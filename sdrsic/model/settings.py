"""Every parameter of the twin. The defaults are the paper's Type 2 transceiver."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

from sdrsic.errors import InputError
from sdrsic.model import validation
from sdrsic.model.response import Response

WLAN_RATE_HZ = 20e6
_WLAN_OCCUPANCY = 53 / 64

PRESETS: dict[str, dict[str, float]] = {
    "type1": {"rf_separation_db": 40.0, "rf_cancellation_db": 30.0},
    "type2": {"rf_separation_db": 30.0, "rf_cancellation_db": 20.0},
}
_CHOICES = {
    "model": ("physical", "paper", "fitted"),
    "waveform": ("wlan", "paper", "white", "fitted"),
}
_LEVEL_RANGE_DB = (-200.0, 200.0)
_RANGES: dict[str, tuple[float, float]] = {
    "sample_rate_hz": (1, 1e12),
    "input_power_db": (-100, 0),
    "tx_power_dbm": (-150, 80),
    "tx_irr_db": (3, 200),
    "rx_irr_db": (3, 200),
    "iq_second_tap_db": (-200, 0),
    "pa_smoothness": (0.5, 10),
    "tx_noise_dbc": (-200, 0),
    "channels": (1, 8),
    "crosstalk_db": (-200, 0),
    "cross_coupling_db": (-200, 20),
    "channel_seed": (0, 2**63),
    "adc_bits": (2, 24),
    "adc_overrange_bits": (0, 8),
    "papr_db": (0, 40),
    "delay_samples": (0, 1e7),
    "carrier_offset_hz": (-1e8, 1e8),
    "lo_linewidth_hz": (0, 1e7),
    "synthesizer_noise_deg": (0, 30),
    "synthesizer_corner_hz": (1, 1e9),
    "clock_offset_ppm": (-1000, 1000),
    "offset_tuning_hz": (-1e9, 1e9),
    "carrier_leak_dbc": (-200, 0),
    "drift_dbc": (-200, 0),
    "drift_hz": (0, 1e9),
    "wanted_rate_mbps": (6, 54),
    "wanted_octets": (36, 4095),
    "wanted_offset_hz": (-1e6, 1e6),
    "wanted_lag_samples": (-1e6, 1e6),
}
_MAX_CHANNEL_TAPS = 64
_MAX_OVERSAMPLING = 64
_BENCH_ONLY = (
    "delay_samples", "dc_dbc", "carrier_offset_hz", "lo_linewidth_hz", "drift_dbc",
    "pa_saturation_dbm", "synthesizer_noise_deg", "clock_offset_ppm", "offset_tuning_hz",
    "carrier_leak_dbc", "tx_noise_dbc", "channels", "coupler",
)  # fmt: skip
# A fitted response holds the whole transceiver, at the power and gains of its capture.
_FITTED_PARAMETERS = (
    "model", "waveform", "sample_rate_hz", "input_power_db", "delay_samples", "drift_dbc",
    "drift_hz", "sensitivity_dbm", "required_snr_db", "wanted_power_dbm", "wanted_rate_mbps",
    "wanted_octets", "wanted_offset_hz", "wanted_lag_samples", "response",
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
    tx_noise_dbc: float | None = None  # White, at the PA's output.

    channels: int = 1  # Pairs of TX and RX.
    crosstalk_db: float = -20.0  # From each TX into the others' PAs.
    cross_coupling_db: float = -6.0  # The path to an RX from another TX, against that from its own.
    coupler: bool = False  # One more RX, the last, on a coupler behind the first PA.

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
    synthesizer_noise_deg: float = 0.0  # RMS, of TX's and of RX's, which are never shared.
    synthesizer_corner_hz: float = 100e3
    clock_offset_ppm: float = 0.0  # By which the DAC's clock is faster than the ADC's.
    offset_tuning_hz: float = 0.0  # By which both mixers are tuned below the signal.
    carrier_leak_dbc: float | None = None
    drift_dbc: float | None = None
    drift_hz: float = 10.0

    wanted_power_dbm: float | None = None
    wanted_rate_mbps: int = 12
    wanted_octets: int = 200
    wanted_offset_hz: float | None = None  # Its carrier less ours; `None` draws it.
    wanted_lag_samples: float | None = None  # Puts its frames in step with ours, this far behind.

    response: Response | None = None  # Of the `fitted` model; `fit_twin` makes it.

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.model == "paper" and (names := self.impairments()):
            raise InputError(f"the paper's equations have no {names[0]}; use the physical model.")
        if self.wanted_lag_samples is not None and self.waveform != "wlan":
            raise InputError("a far end keeps in step only with frames; use --waveform wlan.")
        if self.response is not None:
            self._check_fitted()
        elif "fitted" in (self.model, self.waveform):
            raise InputError("only a fitted twin has that: run sdrsic fit-twin, then use --twin.")
        elif self.oversampling > _MAX_OVERSAMPLING:
            most_hz = _MAX_OVERSAMPLING * WLAN_RATE_HZ
            raise InputError(f"the twin samples OFDM at up to {most_hz:g} Hz; lower the rate.")
        elif abs(self.offset_tuning_hz) >= self.rate_hz / 2:
            raise InputError(
                f"offset_tuning_hz is {self.offset_tuning_hz:g}; it must be within half the "
                f"sample rate, {self.rate_hz / 2:g} Hz."
            )

    def _check_fitted(self) -> None:
        if self.model != "fitted":
            raise InputError(f"a fitted twin cannot run as the {self.model} model; drop --model.")
        if not self.delay_samples.is_integer():
            raise InputError("a fitted twin's delay_samples must be whole; its taps hold the rest.")
        for name, value in vars(self).items():
            if name not in _FITTED_PARAMETERS and value != getattr(type(self), name):
                raise InputError(
                    f"a fitted twin has the hardware, power and gains of its capture, so {name} "
                    "cannot change. Leave it out, or fit a capture taken that way."
                )

    @classmethod
    def preset(cls, name: str, **changes: Any) -> Self:
        """The paper's `type1` or `type2` transceiver, with any parameter changed."""
        if not isinstance(name, str) or name.lower() not in PRESETS:
            raise InputError(f"there is no preset {name!r}; choose {' or '.join(PRESETS)}.")
        return cls().replace(**{**PRESETS[name.lower()], **changes})

    def replace(self, /, **changes: Any) -> Self:
        """A copy with these parameters changed."""
        validation.check_names(changes, [field.name for field in dataclasses.fields(self)])
        return dataclasses.replace(self, **changes)

    def table(self) -> dict[str, Any]:
        """The parameters that apply, as data for JSON or TOML."""
        return {
            name: value
            for name, value in dataclasses.asdict(self).items()
            if value is not None and (self.response is None or name in _FITTED_PARAMETERS)
        }

    def impairments(self) -> list[str]:
        """The parameters in use that the paper's equations have no term for."""
        return [name for name in _BENCH_ONLY if getattr(self, name) != getattr(type(self), name)]

    @property
    def wanted_dbm(self) -> float:
        """The power against which SINR is taken: the far end's, or else the sensitivity."""
        return self.sensitivity_dbm if self.wanted_power_dbm is None else self.wanted_power_dbm

    @property
    def rate_hz(self) -> float:
        """`sample_rate_hz`, or else the waveform's own: WLAN 2x, the paper's 4x, white 1x."""
        return self.sample_rate_hz or {"wlan": 2, "paper": 4}.get(self.waveform, 1) * WLAN_RATE_HZ

    @property
    def oversampling(self) -> int:
        """The whole factor that brings OFDM nearest to 20 MHz wide, or inside a fitted band."""
        if self.response is not None:
            return math.ceil(0.95 * _WLAN_OCCUPANCY / self.response.occupancy)
        return 1 if self.waveform == "white" else max(1, round(self.rate_hz / WLAN_RATE_HZ))

    @property
    def occupancy(self) -> float:
        """The share of the sampled band that the waveform fills."""
        return 1.0 if self.waveform == "white" else _WLAN_OCCUPANCY / self.oversampling


def _checked(field: dataclasses.Field, value: Any) -> Any:
    """`value` as the plain Python type of `field`, if it is in range."""
    name = field.name
    limits = _RANGES.get(name, _LEVEL_RANGE_DB)
    if value is None and field.default is None:
        return None
    if name == "response":
        return value if isinstance(value, Response) else Response.from_table(value)
    if name in _CHOICES:
        return validation.choice(name, value, _CHOICES[name])
    if field.type is bool:
        return validation.flag(name, value)
    if isinstance(field.default, tuple):
        return validation.number_list(name, value, *limits, most=_MAX_CHANNEL_TAPS)
    if field.type in (int, int | None):
        return validation.whole_number(name, value, *limits)
    return validation.number(name, value, *limits)
