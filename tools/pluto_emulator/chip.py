"""The AD9363's settings, with its driver's ranges and rounding. They outlive any client."""

import errno
import math

from tools.pluto_emulator import context as c
from tools.pluto_emulator.bench import Bench

_LOWEST_RATE_HZ = 25e6 / 12  # The FIR's decimation divides it further.
_GAIN_TABLES = ((1.3e9, (-1, 73)), (4e9, (-3, 71)))
_OVERFLOW, _UNDERFLOW = 0x4, 0x1
_RECALIBRATION_HZ = 100e6


class Chip:
    def __init__(self, bench: Bench) -> None:
        self._fault, self.channels = bench.fault, 1 + bench.two_channels
        self.values = c.NEEDED | c.OPTIONAL | (c.SECOND_CHANNEL if bench.two_channels else {})
        self.keys = list(c.NEEDED if bench.fault == "bare" else self.values)
        self.divided: set[c.Key] = set()  # The FPGA's divide-by-8 filters that are on.
        self.overflow = self.underflow = False
        self.tunings = 0
        # Where TX has calibrated itself, which it does near full power whatever its gain.
        self.calibrations_hz: list[float] = []
        self._calibrated_hz = self.number(c.TX_HZ)
        if bench.fault == "leftovers":
            self.values |= {(c.DAC, tone, "scale"): "0.250000" for tone in c.TONES}
            self.values |= {c.LOOPBACK: "2", c.TX_LO_OFF: "1"}
            self.divided = set(c.FPGA_RATES)

    def number(self, key: c.Key) -> float:
        return float(self.values[key].split()[0])

    def fir(self) -> tuple[int, list[int]]:
        """The loaded filter's decimation and taps, if it is enabled."""
        lines = self.values[c.FIR].splitlines()
        if not lines or not self.number(c.FIR_ON):
            return 1, [1]
        return int(lines[0].split()[-1]), [int(line.split(",")[0]) for line in lines if "," in line]

    def read(self, key: c.Key) -> str:
        self._require_offered(key)
        rate = int(self.number(c.RATE))
        if key == c.FIR:
            return f"FIR Rx: {len(self.fir()[1])},{self.fir()[0]}"
        if key == c.REGISTER:
            return hex(_OVERFLOW * self.overflow)
        if key == c.DAC_REGISTER:
            return hex(_UNDERFLOW * self.underflow)
        if key in c.FPGA_RATES:
            return str(rate // 8 if key in self.divided else rate)
        if key[2] == "hardwaregain_available":
            return "[{} 1 {}]".format(*self._gain_table())
        if key[2] == "tx_path_rates":
            stages = {"BBPLL": 32, "DAC": 8, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
            return " ".join(f"{name}:{factor * rate}" for name, factor in stages.items())
        return self.values[key]

    def write(self, key: c.Key, text: str) -> None:
        self._require_offered(key)
        self._require(not key[2].endswith(("_available", "_rates")), errno.EACCES)
        before = self.values[key]
        try:
            self.values[key] = self._accept(key, text.strip())
        except (ValueError, OverflowError):
            raise OSError(errno.EINVAL, text) from None
        if (
            (key[2] == "rf_bandwidth" and self.values[key] != before)
            or (key == c.FIR_ON and self.number(key))
            or abs(self.number(c.TX_HZ) - self._calibrated_hz) > _RECALIBRATION_HZ
        ):
            self._calibrated_hz = self.number(c.TX_HZ)
            self.calibrations_hz.append(self._calibrated_hz)

    def _accept(self, key: c.Key, text: str) -> str:
        """What reads back once `text` is written."""
        if key == c.FIR:
            return text
        if key in (c.GAIN_MODE, c.GAIN2_MODE):
            self._require(text in ("manual", "slow_attack", "fast_attack", "hybrid"))
            return text
        if key in (c.REGISTER, c.DAC_REGISTER):
            written = sum(int(word, 0) for word in text.split()[1:2])
            self.overflow &= not (key == c.REGISTER and written & _OVERFLOW)
            self.underflow &= not (key == c.DAC_REGISTER and written & _UNDERFLOW)
            return text
        value = float(text)
        if key == c.RATE:
            highest_hz = 30.72e6 if self.channels == 2 else 61.44e6
            self._require(_LOWEST_RATE_HZ // self.fir()[0] <= value <= highest_hz)
        elif key in c.FPGA_RATES:
            self.divided -= {key}
            self.divided |= {key} if value < self.number(c.RATE) / 2 else set()
        elif key[2] == "rf_bandwidth":
            return str(int(min(max(value, 200e3), 20e6)))
        elif key in (c.RX_HZ, c.TX_HZ):
            return self._tune(key, value)
        elif key in (c.TX_GAIN, c.TX2_GAIN):
            self._require(-89.75 <= value <= 0)
            return f"{math.ceil(4 * value) / 4:.6f} dB"
        elif key in (c.RX_GAIN, c.RX2_GAIN):
            least, most = self._gain_table()
            manual = self.values[(*key[:2], "gain_control_mode")] == "manual"
            self._require(least <= value <= most and manual)
            return f"{int(value):.6f} dB"
        return text

    def _tune(self, key: c.Key, frequency_hz: float) -> str:
        self._require(325e6 <= frequency_hz <= 3.8e9)
        if key == c.TX_HZ and self._fault == "stuck-lo":
            return self.values[key]
        table = self._gain_table()
        self.values[key] = str(int(frequency_hz) // 2 * 2)
        self.tunings += 1
        if self._gain_table() != table:
            for gain in (c.RX_GAIN, c.RX2_GAIN)[: self.channels]:
                self.values[gain] = f"{self._gain_table()[1]:.6f} dB"
        return self.values[key]

    def _gain_table(self) -> tuple[int, int]:
        return next(table for top_hz, table in _GAIN_TABLES if self.number(c.RX_HZ) <= top_hz)

    def _require_offered(self, key: c.Key) -> None:
        self._require(key in self.keys, errno.ENOENT)
        self._require(key in c.NEEDED or self._fault != "switched-off", errno.ENODEV)

    @staticmethod
    def _require(condition: bool, code: int = errno.EINVAL) -> None:
        if not condition:
            raise OSError(code, "refused")
