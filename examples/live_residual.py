"""Take the cleaned signal block by block, while the radio runs: python live_residual.py"""

import numpy as np

import sdrsic
from sdrsic.radio import open_radio


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


with open_radio("twin") as radio:  # Or "pluto", once it is wired.
    for block in sdrsic.cancel_live(radio, samples=300_000):
        # Your receiver goes here. After lost samples, it should look for its signal anew.
        rx_dbfs, residual_dbfs = power_db(block.rx), power_db(block.residual)
        print(f"RX {rx_dbfs:.1f} dBFS, residual {residual_dbfs:.1f}, lost {block.lost_samples}")
