"""Samples a CPU second that the twin streams, its transmitter included."""

from collections import deque
from itertools import islice

from sdrsic.cli.output import print_table
from sdrsic.model import TwinSettings
from sdrsic.radio import RadioSettings
from sdrsic.radio.twin import TwinRadio
from tools.benchmark import peers

BLOCKS = 12
AT_20 = {"sample_rate_hz": 20e6}
CASES = {
    "the default, sampling at 40 MS/s": {},
    "sampling at 20 MS/s": AT_20,
    "  with a far end": AT_20 | {"wanted_power_dbm": -80},
    "  with synthesizer noise": AT_20 | {"synthesizer_noise_deg": 0.37},
    "  with carrier and clock offsets": AT_20 | {"carrier_offset_hz": 48e3, "clock_offset_ppm": 20},
    "  with a fractional delay and drift": AT_20 | {"delay_samples": 37.4, "drift_dbc": -55},
}


def run() -> None:
    rows = []
    for case, changes in CASES.items():
        blocks = TwinRadio(RadioSettings(), TwinSettings(**changes)).blocks()
        samples = BLOCKS * len(next(blocks).rx)
        speed, peer_speed = peers.beside_plain_lms(
            lambda blocks=blocks: deque(islice(blocks, BLOCKS), maxlen=0), samples
        ).max(axis=0)
        rows.append([case, f"{speed / 1e6:.1f}", f"{speed / peer_speed:.2f}"])
    print("The physical twin as a radio")
    print_table(["", "MS/s", "x C LMS"], rows)
