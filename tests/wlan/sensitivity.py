"""Measures the receiver's sensitivity for docs/wlan.md: python -m tests.wlan.sensitivity"""

import sys

import numpy as np

from sdrsic.wlan import coding, decode, phy, viterbi
from tests.wlan.air import add_noise, burst, noise, shift, stretch

OCTETS, FRAMES = 1000, 200
TOO_LOW_DB = {6: -1.5, 9: 1, 12: 1.5, 18: 4, 24: 7, 36: 10, 48: 14, 54: 15}


def receiver_losses(rng, rate_mbps, snr_db):
    sent, psdus, _ = burst(rng, [rate_mbps] * FRAMES, OCTETS, oversampling=2)
    sent = np.pad(sent, (0, -len(sent) % 2**16))
    samples = shift(stretch(sent, round(len(sent) / 2 * (1 - 20e-6))), 100e3 / 20e6)
    return len(set(psdus) - {frame.psdu for frame in decode(add_noise(rng, samples, snr_db))})


def plain_viterbi_losses(rng, rate_mbps, snr_db):
    """Timing, offsets and channel are given, and only the likeliest path counts."""
    rate, end, lost = phy.RATES[rate_mbps], phy.SERVICE_BITS + 8 * OCTETS, 0
    for _ in range(FRAMES):
        bits = coding.scrambler_bits(1, rate.symbols(OCTETS) * rate.data_bits).copy()
        payload = np.frombuffer(rng.bytes(OCTETS), np.uint8)
        bits[phy.SERVICE_BITS : end] ^= np.unpackbits(payload, bitorder="little")
        bits[end : end + phy.TAIL_BITS] = 0
        points = coding.map_bits(bits, rate)
        points += noise(rng, points.size, 10 ** (-snr_db / 10)).reshape(points.shape)
        ratios = viterbi.soft_bits(points, np.ones(points.shape), rate)
        lost += np.any(viterbi.Trellis(ratios, end + phy.TAIL_BITS).bits[:end] != bits[:end])
    return lost


def sensitivity_db(losses, rate_mbps):
    """The SNR at which a tenth of the frames are lost, between steps of 0.5 dB."""
    rng, snr_db, logs = np.random.default_rng(rate_mbps), TOO_LOW_DB[rate_mbps] - 0.5, []
    while not logs or logs[-1] > 0:
        snr_db += 0.5
        logs.append(np.log(max(losses(rng, rate_mbps, snr_db), 1) / (FRAMES / 10)))
    return snr_db - 0.5 * logs[-1] / (logs[-1] - logs[-2])


def report(label, *values):
    sys.stdout.write(f"{label:<32}" + "".join(f"{value:8.1f}" for value in values) + "\n")


if __name__ == "__main__":
    for mbps in phy.RATES:
        levels_db = (sensitivity_db(each, mbps) for each in (receiver_losses, plain_viterbi_losses))
        report(f"{mbps} Mb/s: ours, plain, dB", *levels_db)
