"""Serve an emulated Pluto on 127.0.0.1 until Ctrl-C."""

import argparse
import time
from contextlib import suppress

from sdrsic.errors import InputError
from tools.pluto_emulator.bench import FAULTS, Bench
from tools.pluto_emulator.chip import Chip
from tools.pluto_emulator.rf import path_now
from tools.pluto_emulator.server import Emulator


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m tools.pluto_emulator",
        description=__doc__,
        epilog="faults:\n" + "\n".join(f"  {name:<12} {what}" for name, what in FAULTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--port", type=int, default=30432, help="default 30432; 0 takes any free one")
    add("--channels", type=int, choices=(1, 2), default=1, help="2 is a rev. C in 2r2t mode")
    add("--coupler", action="store_true", help="2r2t, with RX 1 on a coupler behind TX 0")
    add("--tx-noise", type=float, metavar="DBC", help="the transmitter's own noise, like -45")
    add("--attenuator", type=float, default=30.0, metavar="DB", help="from TX to RX; default 30")
    add(
        "--phase-noise",
        type=float,
        default=Bench.phase_noise_deg,
        metavar="DEG",
        help="of each synthesizer, rms; default %(default)s; 0 is none",
    )
    add("--linewidth", type=float, default=0.0, metavar="HZ", help="lets each LO run free as well")
    add("--far-end", type=float, metavar="DBM", help="WLAN frames at the RX port, like -85")
    add("--far-end-rate", type=int, default=Bench.far_end_mbps, metavar="MBPS", help="default 12")
    add("--neighbour", type=float, metavar="DBM", help="other Wi-Fi, 30 %% of the time")
    add("--seed", type=int, default=0, metavar="N", help="of the channel and the noise")
    add("--fault", choices=FAULTS, metavar="NAME", help="one of the faults below")
    add("--after", type=int, default=0, metavar="N", help="RX blocks to spare first")
    add("--times", type=int, metavar="N", help="RX blocks to harm; default all")
    given = parser.parse_args()
    if not (0 <= given.attenuator <= 200 and 0 <= given.linewidth <= 1e6 and given.seed >= 0):
        parser.error("--attenuator takes 0 to 200, --linewidth 0 to 1e6, and --seed 0 or more")
    bench = Bench(
        channels=given.channels,
        coupler=given.coupler,
        tx_noise_dbc=given.tx_noise,
        phase_noise_deg=given.phase_noise,
        far_end_dbm=given.far_end,
        far_end_mbps=given.far_end_rate,
        neighbour_dbm=given.neighbour,
        attenuator_db=given.attenuator,
        linewidth_hz=given.linewidth,
        seed=given.seed,
        fault=given.fault,
        after=given.after,
        times=given.times,
    )
    try:
        path_now(Chip(bench), None, bench)  # Or a bad value would show only at the first capture.
    except InputError as error:
        parser.error(str(error))
    try:
        emulator = Emulator(bench, given.port)
    except (OSError, OverflowError) as error:
        parser.exit(1, f"error: cannot listen on port {given.port} ({error}). Try --port 0.\n")
    with emulator, suppress(KeyboardInterrupt):
        print("An emulated Pluto is running; Ctrl-C stops it. In another terminal, try:")
        print(f"  sdrsic capture --radio pluto --uri {emulator.uri}", flush=True)
        while True:
            time.sleep(3600)


if __name__ == "__main__":
    main()
