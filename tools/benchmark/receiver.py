"""Samples a CPU second through `wlan.decode`, beside the plain C LMS."""

from functools import partial

import numpy as np

from sdrsic import wlan
from sdrsic.cli.output import print_table
from sdrsic.units import from_db
from tools.benchmark import peers

SAMPLES = 4_000_000
OFFSET_HZ = 60e3
# Name: a subcarrier's SNR in dB, the share of `SAMPLES` to time, and what is sent.
CASES = {
    "24 Mb/s, 300 to 1,200 octets, back to back": (25, 1, {}),
    "  3 dB above sensitivity": (10.7, 1, {}),
    "  at sensitivity": (7.7, 0.5, {}),
    "  2 dB below, where none is intact": (5.7, 0.05, {}),
    "  at 40 MS/s": (25, 1, {"oversampling": 2}),
    "  with gaps of 50 us": (25, 1, {"gap_samples": 1000}),
    "12 Mb/s, 200 octets": (15, 1, {"rate_mbps": 12, "octets": 200}),
    "54 Mb/s, 1,500 octets": (25, 1, {"rate_mbps": 54, "octets": 1500}),
    "noise alone": (-100, 1, {}),
}


def run() -> None:
    rows = []
    for case, (snr_db, share, sent) in CASES.items():
        rng, samples = np.random.default_rng(0), round(share * SAMPLES)
        oversampling = sent.get("oversampling", 1)
        rate_hz = 20e6 * oversampling
        turns = np.exp(2j * np.pi * OFFSET_HZ / rate_hz * np.arange(samples))
        noise = rng.normal(
            scale=np.sqrt(32 / 52 * oversampling / from_db(snr_db)), size=2 * samples
        )
        rx = (wlan.traffic(samples, rng, **sent) * turns + noise.view(complex)).astype(np.complex64)
        work = partial(wlan.decode, rx, rate_hz)
        intact = sum(frame.fcs_ok for frame in work())
        speed, peer_speed = peers.beside_plain_lms(work, samples).max(axis=0)
        rows.append([case, str(intact), f"{speed / 1e6:.1f}", f"{speed / peer_speed:.2f}"])
    print("The WLAN receiver on simulated frames, in white noise and 60 kHz off the carrier")
    print_table(["", "intact frames", "MS/s", "x C LMS"], rows)
