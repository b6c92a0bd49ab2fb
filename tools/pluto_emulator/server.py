"""The IIOD text protocol of libiio 0.x, served on loopback only."""

import errno
import socket
import socketserver
import threading
from contextlib import suppress
from typing import Self

import numpy as np

from tools.pluto_emulator import context as c
from tools.pluto_emulator.bench import Bench
from tools.pluto_emulator.chip import Chip
from tools.pluto_emulator.rf import Path, path_now
from tools.pluto_emulator.stream import Stream

_MOST_SAMPLES = 1 << 24
_MOST_TEXT_BYTES = 1 << 16
_USB_SAMPLES_PER_S = 4.5e6


class Emulator(socketserver.ThreadingTCPServer):
    """Serves from a thread while used as a context manager. Time is virtual, so runs repeat."""

    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, bench: Bench | None = None, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), Session)
        self.uri = f"ip:127.0.0.1:{self.server_address[1]}"
        self.bench = bench or Bench()
        self.chip = Chip(self.bench)
        self.lock = threading.RLock()
        self.sessions: set[Session] = set()
        self.holders: dict[str, Session] = {}  # Who has each device's buffer.
        self.loop: np.ndarray | None = None
        self.stream: Stream | None = None
        self.tx_queue = self.rx_queue = 4
        self.rx_samples = 0
        self.clock = 0
        self.unplugged = False
        self.rng = np.random.default_rng(self.bench.seed)
        # A record of the run, for tests.
        self.writes: list[tuple[c.Key, str]] = []
        self.blocks: list[tuple[int, Path]] = []
        self.block_count = 0
        self.pushes: list[np.ndarray] = []

    def __enter__(self) -> Self:
        # The first block imports and compiles, which on a busy host outlasts a client's timeout.
        path_now(self.chip, None, self.bench).receive(0, 16, None, np.random.default_rng(0))
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_details: object) -> None:
        self.shutdown()
        self.drop_connections()
        self.server_close()

    @property
    def radiating(self) -> bool:
        """Whether anything but the LO's leakage leaves the TX port."""
        chip = self.chip
        tones = any(chip.number((c.DAC, tone, "scale")) for tone in c.TONES)
        source = self.loop is not None or bool(self.stream) or tones or chip.number(c.LOOPBACK) == 2
        return source and not chip.number(c.TX_LO_OFF)

    def drop_connections(self) -> None:
        with self.lock:
            for session in list(self.sessions):
                session.close_buffer()
                with suppress(OSError):
                    session.connection.shutdown(socket.SHUT_RDWR)


class Session(socketserver.StreamRequestHandler):
    """One connection. A client makes one for its attributes and one more for each buffer."""

    disable_nagle_algorithm = True
    server: Emulator

    def handle(self) -> None:
        self._queued: list[Path] = []
        self._buffer_bytes = 0
        self._cyclic = False
        self._channels = [0]
        with self.server.lock:
            self.server.sessions.add(self)
        try:
            while not self.server.unplugged and (line := self.rfile.readline(_MOST_TEXT_BYTES)):
                words = line.decode(errors="replace").split()
                if words == ["EXIT"]:
                    break
                if words:
                    self.wfile.write(self._answer(words[0], words[1:]))
        except ConnectionError:
            pass
        finally:
            with self.server.lock:
                self.close_buffer()
                self.server.sessions.discard(self)

    def close_buffer(self) -> None:
        holders = self.server.holders
        if holders.get(c.DAC) is self:
            self.server.loop = self.server.stream = None
        if holders.get(c.ADC) is self:
            self.server.rx_samples = 0
        self.server.holders = {device: who for device, who in holders.items() if who is not self}

    def _answer(self, command: str, words: list[str]) -> bytes:
        try:
            reply = getattr(self, f"_on_{command.lower()}")(*words)
        except ConnectionError:
            raise
        except OSError as error:
            reply = -(error.errno or errno.EIO)
        except (AttributeError, TypeError, ValueError):  # No such command, or badly formed.
            reply = -errno.EINVAL
        return reply if isinstance(reply, bytes) else b"%d\n" % reply

    def _on_version(self) -> bytes:
        return b"0.24.emulate\n"  # The client needs a tag of seven characters.

    def _on_print(self) -> bytes:
        return _sized(c.describe(self.server.chip.keys))

    def _on_timeout(self, _milliseconds: str) -> int:
        return 0

    def _on_read(self, device: str, *words: str) -> bytes:
        with self.server.lock:
            return _sized(self.server.chip.read(_key(device, words)).encode())

    def _on_write(self, device: str, *words: str) -> int:
        *attribute, length = words
        if not 0 <= int(length) <= _MOST_TEXT_BYTES:
            return -errno.EINVAL
        key, text = (
            _key(device, tuple(attribute)),
            self.rfile.read(int(length)).decode().strip("\0"),
        )
        with self.server.lock:
            self.server.chip.write(key, text)
            self.server.writes = [*self.server.writes[-999:], (key, text)]
        return int(length)

    def _on_set(self, device: str, _what: str, count: str) -> int:
        with self.server.lock:
            if device in self.server.holders:
                return -errno.EBUSY
            queue = "rx_queue" if device == c.ADC else "tx_queue"
            setattr(self.server, queue, min(max(int(count), 1), 64))
        return 0

    def _on_open(self, device: str, samples: str, mask: str, mode: str = "") -> int:
        radio = self.server
        offered = {0x3: [0]} | ({0xC: [1], 0xF: [0, 1]} if radio.chip.channels == 2 else {})
        with radio.lock:
            if device not in (c.ADC, c.DAC) or int(mask, 16) not in offered or int(samples) % 2:
                return -errno.EINVAL
            if device in radio.holders or (device == c.DAC and radio.bench.fault == "busy"):
                return -errno.EBUSY
            self._channels, self._mask = offered[int(mask, 16)], mask.encode()
            size = int(samples) * len(self._channels)
            if size > (1 << 16 if radio.bench.fault == "no-memory" else _MOST_SAMPLES):
                return -errno.ENOMEM
            radio.holders[device] = self
            self._buffer_bytes, self._cyclic = 4 * size, mode == "CYCLIC"
            if device == c.ADC:  # RX starts now, and fills its queue with the present signal.
                self._queued = [path_now(radio.chip, radio.loop, radio.bench)] * radio.rx_queue
                radio.rx_samples = int(samples) * radio.rx_queue
        return 0

    def _on_close(self, _device: str) -> int:
        with self.server.lock:
            self.close_buffer()
        return 0

    def _on_writebuf(self, device: str, length: str) -> int:
        radio = self.server
        if device != c.DAC or not self._holds(device, length):
            return -errno.EBADF
        if radio.loop is not None:
            return -errno.EBUSY
        self.wfile.write(b"0\n")
        counts = np.frombuffer(self.rfile.read(int(length)), "<i2") >> 4  # The DAC has 12 bits.
        given = (
            (counts.astype(np.float32) / 2048).view(np.complex64).reshape(-1, len(self._channels))
        )
        rows = np.zeros((self.server.chip.channels, len(given)), np.complex64)
        rows[self._channels] = given.T
        with radio.lock:
            if not (self._holds(device, length) and len(counts)):
                return int(length)
            if self._cyclic:
                radio.loop = rows[0] if len(rows) == 1 else rows
            else:
                radio.stream = radio.stream or Stream(radio.chip, radio.bench, radio.rng)
                radio.stream.push(rows, len(self._channels), radio.tx_queue, radio.rx_samples)
                radio.pushes = [*radio.pushes[-255:], rows]
        return int(length)

    def _on_readbuf(self, device: str, length: str) -> bytes | int:
        radio = self.server
        if device != c.ADC or not self._holds(device, length):
            return -errno.EBADF
        with radio.lock:
            fault = radio.bench.fault_in_block(radio.block_count)
            radio.block_count += 1
            if fault == "timeout":
                return -errno.ETIMEDOUT
            if fault in ("disconnect", "unplug"):
                radio.unplugged = fault == "unplug"
                radio.drop_connections()
            if fault in ("disconnect", "unplug", "stall"):
                return b""
            samples = int(length) // (8 if fault == "short-read" else 4) // len(self._channels)
            read = radio.stream.read if radio.stream else self._separate_block
            data = read(samples, fault)[:, self._channels].tobytes()
        return b"%d\n%b\n%b" % (len(data), self._mask, data) + b"0\n" * (fault == "short-read")

    def _separate_block(self, samples: int, fault: str | None) -> np.ndarray:
        radio = self.server
        path = self._queued.pop() if self._queued else None
        path = path or path_now(radio.chip, radio.loop, radio.bench)
        counts = path.receive(radio.clock, samples, fault, radio.rng)
        radio.blocks = [*radio.blocks[-99:], (radio.clock, path)]
        radio.clock += samples
        if not self._queued:  # The signal goes on while USB carries the block.
            load = len(self._channels) * path.twin.rate_hz / _USB_SAMPLES_PER_S
            radio.clock += int(samples * max(0, load - 1)) + int(radio.rng.integers(1, 50_000))
            radio.chip.overflow = True
        return counts

    def _holds(self, device: str, length: str) -> bool:
        return self.server.holders.get(device) is self and 0 < int(length) <= self._buffer_bytes


def _key(device: str, words: tuple[str, ...]) -> c.Key:
    *place, name = words
    return device, " ".join(place), name


def _sized(payload: bytes) -> bytes:
    return b"%d\n%b\n" % (len(payload), payload)
