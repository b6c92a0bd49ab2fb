"""One signal in a file: stored values in, complex samples out, a slice at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdrsic.dsp.samples import Source
from sdrsic.errors import InputError
from sdrsic.recording import limits
from sdrsic.recording.sources import ByteSource

BLOCK_SAMPLES = 1 << 17

Reader = Callable[[int, int], np.ndarray]
Samples = Source  # Its name in the signatures that users read.


def no_checksum() -> None:
    """The check of a format that has none."""


@dataclass(frozen=True, eq=False)
class Signal:
    """Samples on disk. `values(start, stop)` gives them as stored: a vector, or I and Q columns.

    Integers of up to 32 bits are scaled so that full scale is 1.0; unsigned ones are centred.
    """

    length: int
    values: Reader = field(repr=False)
    stored: np.dtype
    is_complex: bool
    verify: Callable[[], None] = field(default=no_checksum, repr=False)
    sample_rate_hz: float | None = None
    meta: dict[str, Any] = field(default_factory=dict, repr=False)
    role: str | None = None  # Where the file itself says which signal this is.
    gain: float = 1.0  # Where the file gives a factor to volts. It applies after the scaling.
    group: str | None = None  # The name of the signal of which this is one channel.

    @property
    def scaled(self) -> bool:
        # 64-bit integers come from Python, not from a converter, and have no full scale.
        return self.stored.kind in "iu" and self.stored.itemsize <= 4

    @property
    def dtype(self) -> np.dtype:
        """complex64 where that holds the stored values exactly, otherwise complex128."""
        single = np.can_cast(self.stored, np.complex64)
        return np.dtype(np.complex64 if single else np.complex128)

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, span: slice, /) -> np.ndarray:
        if not isinstance(span, slice):
            raise TypeError("samples on disk are read by slices, such as [1000:2000]")
        indices = range(self.length)[span]
        if not indices:
            return np.empty(0, self.dtype)
        first, last = sorted((indices[0], indices[-1]))
        samples = self._complex(self.values(first, last + 1))
        if self.gain != 1:
            with np.errstate(all="ignore"):  # What is not finite is reported with its index.
                samples = samples * self.gain
        return samples if indices.step == 1 else samples[:: indices.step]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return (np.array if copy else np.asarray)(self[:], dtype)

    def _complex(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind == "c":
            return np.require(values, self.dtype, ["C", "A"])
        parts = np.require(values, np.finfo(self.dtype).dtype, ["C", "A"])
        if self.scaled:
            full_scale = full_scale_of(self.stored)
            if self.stored.kind == "u":
                parts -= full_scale
            parts *= 1 / full_scale
        return parts.view(self.dtype)[:, 0] if self.is_complex else parts.astype(self.dtype)

    def verify_if_small(self) -> None:
        parts = 2 if self.is_complex and self.stored.kind != "c" else 1
        if self.length * self.stored.itemsize * parts <= limits.ALWAYS_VERIFIED_BYTES:
            self.verify()

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Signal":
        """The same signal with `function` applied to its samples as they are read."""
        return self.computed(lambda start, stop: function(self[start:stop]))

    def computed(self, samples: Reader) -> "Signal":
        """One that is described as this is, but whose complex samples come from `samples`."""
        return replace(self, values=samples, stored=self.dtype, is_complex=True, gain=1.0)

    def fitted(self, length: int) -> "Signal":
        """Cut to `length`, or continued with silence."""

        def padded(start: int, stop: int) -> np.ndarray:
            samples = self[start:stop]
            return np.pad(samples, (0, stop - start - len(samples)))

        return replace(self if length <= self.length else self.computed(padded), length=length)


@dataclass(frozen=True, eq=False)
class Channels:
    """Signals of one length on disk, indexed like a (channels, samples) array.

    `x[k]` is one channel, still on disk, and `x[:, start:stop]` reads those samples of all.
    """

    rows: tuple[Samples, ...]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0])

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(row[:0] for row in self.rows))

    @property
    def meta(self) -> dict[str, Any]:
        return getattr(self.rows[0], "meta", {})

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any, /) -> Any:
        match index:
            case int() | np.integer():
                return self.rows[index]
            case (int() | np.integer() as channel, slice() as span):
                return self.rows[channel][span]
            case (channels, slice() as span):
                rows = self.rows if channels is ... else self.rows[channels]
                return np.stack([row[span] for row in rows])
        raise TypeError("channels on disk are read as [0][1000:2000] or [:, 1000:2000]")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)


def channels_of(samples: Any) -> tuple[Samples, ...]:
    """Each channel of a 1-D or (channels, samples) signal, without reading it. None has none."""
    if samples is None:
        return ()
    return tuple(samples) if getattr(samples, "ndim", 1) == 2 else (samples,)


def length_of(samples: Any) -> int:
    """The number of samples in each channel."""
    return len(channels_of(samples)[0])


def span_of(samples: Any, start: int, stop: int) -> np.ndarray:
    """Those samples of every channel: 1-D or (channels, samples), as `samples` is."""
    span = slice(start, stop)
    return np.asarray(samples[:, span] if getattr(samples, "ndim", 1) == 2 else samples[span])


def joined(rows: Sequence[Samples]) -> Samples:
    """The inverse of `channels_of`."""
    return rows[0] if len(rows) == 1 else Channels(tuple(rows))


def full_scale_of(integers: np.dtype) -> float:
    """The count that stands for 1.0, which for an unsigned type is its centre too."""
    return 2.0 ** (8 * integers.itemsize - 1)


def in_memory(values: np.ndarray) -> Signal:
    """For formats that have to be read whole. `values` is not copied."""
    values = values.view()
    values.flags.writeable = False
    return Signal(
        len(values), lambda start, stop: values[start:stop], values.dtype, np.iscomplexobj(values)
    )


def from_parts(i: Signal, q: Signal) -> Signal:
    """Join two real signals of one length."""

    def verify() -> None:
        i.verify()
        q.verify()

    stored = np.promote_types(i.stored, q.stored)
    if i.stored != q.stored:  # No common full scale, so keep the numbers as they are.
        stored = np.promote_types(stored, np.float32)
    return replace(
        i,
        values=lambda start, stop: np.stack(
            [i.values(start, stop), q.values(start, stop)], axis=1, dtype=stored
        ),
        stored=stored,
        is_complex=True,
        verify=verify,
    )


def frames(source: ByteSource, offset: int, dtype: np.dtype, shape: tuple[int, ...] = ()) -> Reader:
    """Reads items of `shape` that follow one another from `offset`."""
    size = dtype.itemsize * math.prod(shape)

    def read(start: int, stop: int) -> np.ndarray:
        data = source.read(offset + start * size, (stop - start) * size)
        return data.view(dtype).reshape(stop - start, *shape)

    return read


def column(read: Reader, index: int | slice) -> Reader:
    return lambda start, stop: read(start, stop)[:, index]


def blocks(samples: Samples) -> Iterator[np.ndarray]:
    for start in range(0, length_of(samples), BLOCK_SAMPLES):
        yield span_of(samples, start, start + BLOCK_SAMPLES)


def finite_blocks(samples: Samples, label: str) -> Iterator[np.ndarray]:
    """`blocks`, refusing NaN and infinity."""
    for number, block in enumerate(blocks(samples)):
        require_finite(block, label, number * BLOCK_SAMPLES)
        yield block


def require_finite(block: np.ndarray, label: str, start: int) -> None:
    finite = np.isfinite(block)
    if not finite.all():
        index = int(finite.argmin())
        kind = "NaN" if np.isnan(block[index]) else "infinite"
        raise InputError(
            f"{label} is {kind} at sample {start + index}; "
            "remove the samples that are not finite, or record it again."
        )
