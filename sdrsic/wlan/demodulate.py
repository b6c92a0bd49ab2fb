"""The thorough way from a locked preamble to octets, for frames that `quick.py` gives up on."""

from typing import NamedTuple

import numpy as np

from sdrsic.wlan import coding, fields, mac, phy
from sdrsic.wlan.equaliser import Equaliser
from sdrsic.wlan.spectra import read_spectra, symbol_starts
from sdrsic.wlan.synchronise import Lock, Reader
from sdrsic.wlan.viterbi import Trellis, soft_bits

HEAD_ROWS = 3  # Two of long training, and SIGNAL.
_PASSES = 3


class Demodulated(NamedTuple):
    """Offsets are in cycles a sample; `error_power` is the mean squared error vector."""

    rate: phy.Rate
    psdu: bytes
    scrambler_seed: int
    carrier_offset: float
    error_power: float
    points: np.ndarray


def demodulate(read: Reader, lock: Lock, available_samples: int) -> Demodulated | None:
    """`None` where SIGNAL is invalid, or promises symbols that were not sent or not recorded."""
    equaliser = Equaliser(read_spectra(read, lock, symbol_starts(HEAD_ROWS)))
    signal = _decode(equaliser, slice(2, HEAD_ROWS), phy.SIGNAL_RATE, 24).bits
    if (header := fields.read_signal(signal)) is None:
        return None
    rate, octets = header
    signal_points = coding.map_bits(signal, phy.SIGNAL_RATE)[0]
    points, snr = (part[2, phy.DATA_COLUMNS] for part in equaliser.equalised())
    if not (points * signal_points).real @ snr > 0.5 * snr.sum():
        return None  # One in eight random fields looks valid, but this one was never sent.
    if rate.frame_samples(octets) > available_samples + 2 * phy.GUARD_SAMPLES:
        return None

    rows = HEAD_ROWS + rate.symbols(octets)
    starts, pilots = symbol_starts(rows), coding.pilot_values(rows - 2)
    last = min(max(rows // 8, 2), 128)
    ending = read_spectra(read, lock, np.r_[starts[:2], starts[-last:]])[2:]
    if equaliser.misses(ending, pilots[-last:]):
        return None

    spectra = read_spectra(read, lock, starts)
    equaliser.extend(spectra, pilots)
    more_offset, clock_offset = 0.0, equaliser.clock_offset
    if abs(clock_offset) * rate.frame_samples(octets) > 1 or equaliser.suffers_from_offset():
        more_offset = equaliser.carrier_offset
        spectra = read_spectra(
            read, lock, starts, more_offset=more_offset, clock_offset=clock_offset
        )
        equaliser = Equaliser(spectra)
        equaliser.extend(spectra, pilots)

    sent = np.zeros((rows, len(phy.CARRIERS)), np.complex128)
    sent[:2] = phy.LONG_TRAINING
    sent[2, phy.DATA_COLUMNS] = signal_points
    sent[2:, phy.PILOT_COLUMNS] = pilots
    equaliser.refine(sent)
    psdu, seed = _decode_data(equaliser, sent, rate, octets)
    if not mac.fcs_ok(psdu) and (
        not _carries(spectra[2:], pilots) or equaliser.misses(spectra[-2:], pilots[-2:])
    ):
        return None

    points = equaliser.equalised()[0][HEAD_ROWS:]
    error_power = np.mean(np.abs(points - sent[HEAD_ROWS:]) ** 2) / (1 - equaliser.fitted_share)
    return Demodulated(
        rate=rate,
        psdu=psdu,
        scrambler_seed=seed,
        carrier_offset=lock.carrier_offset + more_offset + equaliser.mean_offset(),
        error_power=float(error_power),
        points=points[:, phy.DATA_COLUMNS].astype(np.complex64).ravel(),
    )


def _carries(spectra: np.ndarray, pilots: np.ndarray) -> bool:
    """Whether the pilots follow their sequence beyond chance: with no FCS, the proof of a frame."""
    tones = spectra[:, phy.PILOT_COLUMNS] * pilots
    turns = np.exp(1j * np.angle(tones[1:] * tones[:-1].conj()))
    return bool(turns.real.mean() > np.clip(3.5 / np.sqrt(2 * turns.size), 0.12, 0.7))


def _decode_data(
    equaliser: Equaliser, sent: np.ndarray, rate: phy.Rate, octets: int
) -> tuple[bytes, int]:
    """Decode, fill `sent` with the result, refit to it, and repeat while that may help."""
    tail_end = phy.SERVICE_BITS + 8 * octets + phy.TAIL_BITS
    earlier = None
    for _ in range(_PASSES):
        trellis = _decode(equaliser, slice(HEAD_ROWS, None), rate, tail_end)
        bits = trellis.bits
        psdu, seed = fields.read_data(bits, octets)
        if psdu == earlier:
            break
        sent[HEAD_ROWS:, phy.DATA_COLUMNS] = coding.map_bits(bits, rate)
        equaliser.refine(sent)
        if mac.fcs_ok(psdu):
            return psdu, seed
        earlier = psdu
    if (repaired := fields.repair(trellis, octets, fields.THOROUGH_VARIANTS)) is None:
        return psdu, seed
    sent[HEAD_ROWS:, phy.DATA_COLUMNS] = coding.map_bits(repaired, rate)
    return fields.read_data(repaired, octets)


def _decode(equaliser: Equaliser, rows: slice, rate: phy.Rate, tail_end: int) -> Trellis:
    points, snr = equaliser.equalised()
    ratios = soft_bits(points[rows, phy.DATA_COLUMNS], snr[rows, phy.DATA_COLUMNS], rate)
    return Trellis(ratios, tail_end)
