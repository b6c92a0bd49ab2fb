"""What can be varied about the emulated radio and its wiring, and what can go wrong."""

from dataclasses import dataclass

# These strike RX blocks, as `after` and `times` say.
BLOCK_FAULTS = {
    "gap": "samples vanish from the middle of a block",
    "underflow": "TX falls silent for a moment",
    "short-read": "a block ends early, with no error",
    "timeout": "the daemon reports a timeout",
    "stall": "a block never comes",
    "disconnect": "every connection drops; new ones work",
    "unplug": "every connection drops for good",
    "no-second-cable": "nothing reaches the second RX",
    "no-cable": "nothing joins TX to RX",
    "bit-errors": "the lowest bit of some samples flips",
    "dead-rail": "RX's I is zero",
}
# These last for the whole run.
STATE_FAULTS = {
    "busy": "another program holds TX",
    "no-memory": "buffers of over 65,536 samples are refused",
    "stuck-lo": "the TX LO ignores what is written to it",
    "leftovers": "an earlier program left tones, RF loopback and FPGA filters on, and the LO off",
    "two-channel": "the same as --channels 2",
    "bare": "the firmware has only the attributes that pyadi-iio itself needs",
    "switched-off": "the other attributes are listed, but answer 'no such device'",
    "no-loopback": "the digital loopback can be selected, but does nothing",
    "stuck-gains": "gains read back as set, but the levels never change",
}
FAULTS = BLOCK_FAULTS | STATE_FAULTS


@dataclass(frozen=True, kw_only=True)
class Bench:
    channels: int = 1  # 2 is a rev. C in 2r2t mode.
    coupler: bool = False  # The second RX is on a coupler behind the first TX.
    tx_noise_dbc: float | None = None
    attenuator_db: float = 30.0
    phase_noise_deg: float = 0.37  # RMS of each synthesizer: the AD9361's figure at 2.4 GHz.
    linewidth_hz: float = 0.0  # Of each LO, as if it ran free.
    far_end_dbm: float | None = None  # At the RX port: another station's WLAN frames, back to back.
    far_end_mbps: int = 12
    neighbour_dbm: float | None = None  # The same, but on the air for three slots of ten.
    adc_noise_dbfs: float = -69.0  # Half a step on I and on Q, whatever the gain.
    seed: int = 0
    fault: str | None = None
    after: int = 0  # RX blocks that pass unharmed first.
    times: int | None = None  # RX blocks then harmed; `None` is all.

    def __post_init__(self) -> None:
        if self.fault is not None and self.fault not in FAULTS:
            raise ValueError(f"no fault is called {self.fault!r}")

    @property
    def two_channels(self) -> bool:
        return self.channels == 2 or self.coupler or self.fault == "two-channel"

    def fault_in_block(self, index: int) -> str | None:
        due = index >= self.after and (self.times is None or index < self.after + self.times)
        return self.fault if due and self.fault in BLOCK_FAULTS else None
