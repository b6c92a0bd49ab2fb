"""The link budget: how strong each part of the received signal is, for Gaussian TX."""

import math
from dataclasses import dataclass

from sdrsic.errors import InputError
from sdrsic.model.settings import TwinSettings
from sdrsic.units import from_db, from_dbm, to_db, to_dbm


@dataclass(frozen=True)
class LinkBudget:
    """Mean powers before digital cancellation, referred to the receiver's input.

    Add `receiver_gain_db` for the level at the ADC. A third of each IMD term is uncorrelated with
    the linear terms, and only that third stays after ALMS.
    """

    interference_dbm: float
    image_dbm: float
    imd_dbm: float
    imd_image_dbm: float
    mixed_imd_dbm: float  # From the PA distorting the Tx image, which the paper leaves out.
    wanted_dbm: float
    thermal_dbm: float
    quantisation_dbm: float
    tx_gain_db: float  # Tx VGA, for |tx|^2 in milliwatts.
    rx_gain_db: float  # Rx VGA.
    receiver_gain_db: float  # LNA, mixer and VGA.
    full_scale_dbm: float  # The input that gives |rx| = 1.

    @property
    def noise_dbm(self) -> float:
        """Thermal plus quantisation noise: the floor under any canceller."""
        return to_dbm(from_dbm(self.thermal_dbm) + from_dbm(self.quantisation_dbm))

    def power(self, level_dbm: float) -> float:
        """The mean |rx|^2 that a level at the receiver's input gives."""
        return from_db(level_dbm - self.full_scale_dbm)


def quantisation_noise_w(adc_power_w: float, bits: int, papr_db: float) -> float:
    """Noise of an ADC scaled for mean power `adc_power_w` and peaks `papr_db` above it.

    SQNR = 6.02 bits + 4.76 - PAPR, in dB.
    """
    return adc_power_w / from_db(6.02 * bits + 4.76 - papr_db)


def pa_drive(settings: TwinSettings) -> float:
    """The PA's mean input power over its IIP3."""
    return from_db(settings.tx_power_dbm - settings.pa_gain_db - settings.pa_iip3_dbm)


def link_budget(settings: TwinSettings) -> LinkBudget:
    """The budget of `settings`. With no far end set, the wanted signal is at the sensitivity.

    The self-interference p_SI is TX power less the RF isolation. Its image is p_SI (1 / IRR_tx +
    1 / IRR_rx), where IRR is a mixer's image rejection.

    Gain control follows the paper: k_BB = p_ADC / (k_LNA k_RIQ (p_SI (1 + r^2) + p_wanted)), where
    r is the PA's input power over its IIP3. IMD is 6 r^2 p_SI, as E|x|^6 = 6 s^3. A Tx image
    b x* adds r b* x^3 to first order, which has |b|^2 of that power and lies outside every basis
    in the paper.
    """
    s = settings
    if s.model == "fitted":
        raise InputError(
            "a fitted twin has no levels in dBm, so it has no budget; give --preset or a file of "
            "parameters, or run `sdrsic compare` on a capture from it."
        )
    interference_dbm = s.tx_power_dbm - s.rf_separation_db - s.rf_cancellation_db
    drive = pa_drive(s)
    imd_dbm = interference_dbm + to_db(6 * drive**2)

    fixed_gain_db = s.lna_gain_db + s.rx_mixer_gain_db
    rx_gain_db = s.rx_gain_db
    if rx_gain_db is None:
        dc = 0.0 if s.dc_dbc is None else from_db(s.dc_dbc)
        input_w = from_dbm(interference_dbm) * (1 + drive**2 + dc) + from_dbm(s.wanted_dbm)
        rx_gain_db = s.adc_power_dbm - fixed_gain_db - to_dbm(input_w)
    gain_db = fixed_gain_db + rx_gain_db

    quantisation_w = quantisation_noise_w(from_dbm(s.adc_power_dbm), s.adc_bits, s.papr_db)
    # I and Q each carry half of the power, and each has rails of its own.
    rail_dbm = s.adc_power_dbm + s.papr_db - to_db(2) + 20 * math.log10(2) * s.adc_overrange_bits
    return LinkBudget(
        interference_dbm=interference_dbm,
        image_dbm=interference_dbm + to_db(from_db(-s.tx_irr_db) + from_db(-s.rx_irr_db)),
        imd_dbm=imd_dbm,
        imd_image_dbm=imd_dbm - s.rx_irr_db,
        mixed_imd_dbm=imd_dbm - s.tx_irr_db,
        wanted_dbm=s.wanted_dbm,
        thermal_dbm=s.sensitivity_dbm - s.required_snr_db,
        quantisation_dbm=to_dbm(quantisation_w) - gain_db,
        tx_gain_db=s.tx_power_dbm - s.pa_gain_db - s.tx_mixer_gain_db - s.input_power_db,
        rx_gain_db=rx_gain_db,
        receiver_gain_db=gain_db,
        full_scale_dbm=rail_dbm - gain_db,
    )
