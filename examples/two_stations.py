"""Two simulated stations swap files over one channel, both sending at once.

python two_stations.py [FILE_A FILE_B]     # with no files, each sends 200,000 random octets
"""

import hashlib
import struct
import sys
from pathlib import Path

import numpy as np

import sdrsic
from sdrsic import wlan
from sdrsic.model import TwinLink, TwinSettings
from sdrsic.wlan import mac

# Each station hears its own transmitter 45 dB louder than the other's.
SETTINGS = TwinSettings(tx_power_dbm=25, wanted_power_dbm=-70, sample_rate_hz=20e6)
RATE_MBPS = 24
PIECE_OCTETS = 1000
FRAMES_A_ROUND = 10
# Before each piece: its number, how many the file has, and the first that the sender still lacks.
HEADER = struct.Struct("<III")


class Station:
    """Sends a file by go-back-N, with its acknowledgements in the same frames."""

    def __init__(self, address, data, rng):
        self.address, self.rng, self.canceller = address, rng, sdrsic.Canceller()
        self.pieces = [data[n : n + PIECE_OCTETS] for n in range(0, len(data) or 1, PIECE_OCTETS)]
        self.received, self.expected = {}, None
        self.next = self.acknowledged = self.lacking = self.frames = 0

    def transmit(self):
        """One round's samples. At the file's end it goes back to the first piece not confirmed."""
        frames = []
        for _ in range(FRAMES_A_ROUND):
            if self.next == len(self.pieces):
                self.next = min(self.acknowledged, len(self.pieces) - 1)
            n, self.next = self.next, self.next + 1
            payload = HEADER.pack(n, len(self.pieces), self.lacking) + self.pieces[n]
            psdu = mac.data_frame(payload, source=self.address, sequence=self.frames)
            seed = self.rng.integers(1, 128)
            frames.append(wlan.encode_frame(psdu, RATE_MBPS, scrambler_seed=seed))
            self.frames += 1
        samples = np.concatenate(frames)
        return samples * (10 ** (SETTINGS.input_power_db / 20) / samples.std())

    def receive(self, tx, rx):
        residual = self.canceller.process(tx, rx)
        for frame in wlan.decode(residual, SETTINGS.rate_hz):
            if frame.fcs_ok and frame.sender != self.address:
                payload = frame.psdu[mac.OVERHEAD_OCTETS - 4 : -4]
                n, self.expected, self.acknowledged = HEADER.unpack_from(payload)
                self.received[n] = payload[HEADER.size :]
        while self.lacking in self.received:
            self.lacking += 1

    def file(self):
        return b"".join(self.received[n] for n in range(self.lacking))


def swap(files, rng):
    """What each station received, and the time on the air in seconds."""
    link = TwinLink(SETTINGS, rng)
    addresses = (mac.OWN_ADDRESS, mac.FAR_END_ADDRESS)
    stations = [Station(address, data, rng) for address, data in zip(addresses, files, strict=True)]
    patience = 10 + max(len(s.pieces) for s in stations) // FRAMES_A_ROUND  # Over a whole pass.
    samples = idle_rounds = 0
    while any(s.lacking != s.expected for s in stations) and idle_rounds < patience:
        before = sum(len(station.received) for station in stations)
        bursts = [station.transmit() for station in stations]
        length = max(map(len, bursts)) + 320  # A short interframe space follows.
        tx = np.array([np.pad(burst, (0, length - len(burst))) for burst in bursts])
        for station, sent, heard in zip(stations, tx, link.process(tx), strict=True):
            station.receive(sent, heard)
        samples += length
        idle_rounds = idle_rounds + 1 if before == sum(len(s.received) for s in stations) else 0
    return [station.file() for station in stations], samples / SETTINGS.rate_hz


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    files = [Path(name).read_bytes() for name in sys.argv[1:]] or [rng.bytes(200_000) for _ in "AB"]
    (at_a, at_b), air_s = swap(files, rng)
    for way, sent, arrived in (("A to B", files[0], at_b), ("B to A", files[1], at_a)):
        verdict = "intact" if arrived == sent else "INCOMPLETE"
        digest = hashlib.sha256(arrived).hexdigest()[:16]
        print(f"{way}: {len(arrived):,} of {len(sent):,} octets, {verdict}, SHA-256 {digest}")
    goodput_mbps = 8e-6 * (len(at_a) + len(at_b)) / air_s
    print(f"Simulated: {goodput_mbps:.1f} Mb/s in all, on a channel of {RATE_MBPS} Mb/s")
    sys.exit(0 if [at_b, at_a] == files else 1)
