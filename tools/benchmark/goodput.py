"""What two linked twins deliver in full duplex, against taking turns. All of it is simulated.

Each case runs at the 802.11a rate that delivers the most, so half duplex gains from its better
SNR: with its own TX silent, its gain control spends the whole ADC on the other station. Frames
are sent back to back, and neither side pays for a MAC or for changing over.
"""

from pathlib import Path

import numpy as np

import sdrsic
from sdrsic import wlan
from sdrsic.cli.output import print_table
from sdrsic.model import TwinLink, TwinSettings
from sdrsic.report.style import look_of, new_figure, save_figure
from sdrsic.reproduce.drawing import legend_below
from sdrsic.wlan import mac, phy

POWERS_DBM = (-5, 0, 5, 10, 15, 20, 25)
PATH_LOSS_DB = 90
CANCELLERS = ("none", "alms", "anlms", "auto")
OCTETS, FRAMES, SEEDS = 1500, 20, 3
SETTLING_SAMPLES = 100_000  # Not scored: the lead-in, and an LMS's convergence.
LAG_SAMPLES = 18
PLOT = Path("build/goodput.png")


def goodput_mbps(settings, canceller, rate_mbps, in_step, seed):
    """Payload that arrives, both ways together, over the time on the air."""
    rng, period = np.random.default_rng(seed), phy.RATES[rate_mbps].frame_samples(OCTETS)
    link = TwinLink(settings, rng)
    first = -(-SETTLING_SAMPLES // period) * period
    samples, addresses = first + (FRAMES + 2) * period, (mac.OWN_ADDRESS, mac.FAR_END_ADDRESS)
    starts = (0, 0 if in_step else int(rng.uniform(0.2, 0.8) * period))
    tx = np.zeros((2, samples), np.complex64)
    for row, address, start in zip(tx, addresses, starts, strict=True):
        frames = {"rate_mbps": rate_mbps, "octets": OCTETS, "address": address}
        row[start:] = wlan.traffic(samples - start, rng, **frames)
    tx *= 10 ** (settings.input_power_db / 20)

    intact = 0
    for k, rx in enumerate(link.process(tx)):
        if canceller != "none":
            stream = sdrsic.Canceller(canceller)
            rx = np.concatenate([stream.process(tx[k], rx), stream.flush()])
        scored = rx[first + starts[1 - k] - 200 :][: FRAMES * period + 400]
        heard = wlan.decode(scored, settings.rate_hz)
        intact += sum(frame.fcs_ok and frame.sender == addresses[1 - k] for frame in heard)
    bits = 8 * intact * (OCTETS - mac.OVERHEAD_OCTETS)
    return 1e-6 * bits * settings.rate_hz / (FRAMES * period)


def at_best_rate(settings, canceller, in_step, seed):
    best_mbps = 0.0
    for rate_mbps in sorted(phy.RATES, reverse=True):
        if 2 * rate_mbps > best_mbps:
            best_mbps = max(best_mbps, goodput_mbps(settings, canceller, rate_mbps, in_step, seed))
    return best_mbps


def measure(tx_power_dbm, cancellers=CANCELLERS, seeds=range(SEEDS)):
    """Mb/s for "half duplex", and for each (canceller, in step), as the mean over `seeds`."""
    settings = TwinSettings(
        tx_power_dbm=tx_power_dbm,
        wanted_power_dbm=tx_power_dbm - PATH_LOSS_DB,
        wanted_lag_samples=LAG_SAMPLES,
        sample_rate_hz=phy.CHANNEL_WIDTH_HZ,
    )
    no_leak = settings.replace(rf_separation_db=200)
    found = {"half duplex": np.mean([at_best_rate(no_leak, "none", False, s) for s in seeds]) / 2}
    for case in ((name, in_step) for in_step in (False, True) for name in cancellers):
        found[case] = np.mean([at_best_rate(settings, *case, seed) for seed in seeds])
    return found


def run() -> None:
    points = [measure(power_dbm) for power_dbm in POWERS_DBM]
    half = np.array([point["half duplex"] for point in points])
    figure, panels = new_figure(1, 2, sharey=True, size_in=(10, 4))
    rows = [["half duplex, Mb/s", *(f"{each:.1f}" for each in half)]]
    for axes, in_step, title in zip(panels, (False, True), ("out of step", "in step"), strict=True):
        axes.plot(POWERS_DBM, half, "--", color="black", label="half duplex")
        for name, marker in zip(CANCELLERS, "xso.", strict=True):
            label, colour = ("no canceller", "grey") if name == "none" else look_of(name)
            full = np.array([point[name, in_step] for point in points])
            axes.plot(POWERS_DBM, full, marker=marker, fillstyle="none", color=colour, label=label)
            rows.append([f"{label}, {title}", *(f"{each:.2f}" for each in full / half)])
        axes.set(title=f"Frames {title}", xlabel="TX power (dBm)")
    panels[0].set_ylabel("goodput, both ways together (Mb/s)")
    legend_below(figure, panels[0], 1 + len(CANCELLERS))
    figure.suptitle(f"Simulated: two Type 2 twins, with {PATH_LOSS_DB} dB of path loss")
    save_figure(figure, PLOT)
    print(f"Goodput of two simulated stations, as a multiple of half duplex's; plotted in {PLOT}")
    print_table(["TX power, dBm", *map(str, POWERS_DBM)], rows)
