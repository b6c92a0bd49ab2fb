"""A program in integers: its binary points, its tables, and what c/fixed.c makes of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sdrsic.dsp.samples import delayed
from sdrsic.errors import InputError
from sdrsic.export.program import Kind, Program, Read, Step

CHUNK_SAMPLES = 64  # The trackers move once in this many.
TRACK_SHIFT = 3  # They go 1/8 of the way each time, and so cost a far end 27 dB of SINR at most.
GUARD_BITS = 8  # Kept below a row's last bit while its terms are added, and in the trackers.
# Rows have this many more bits than samples: a cubic's peaks stand far above its mean. With 16-bit
# samples that makes 18, which every FPGA's multiplier takes.
EXTRA_BITS = 2
GAIN_EXPONENT = 2  # The tracked gain may grow fourfold.
TABLE_BITS = 8  # Interpolated in 256 pieces, a cosine is right to 82 dB.
_HEADROOM = 1.25  # Rows are sized for a TX this much stronger than the stimulus.


@dataclass(frozen=True)
class FixedTerm:
    """(coefficient * reads) >> shift."""

    coefficient: int
    reads: tuple[Read, ...]
    shift: int


@dataclass(frozen=True)
class FixedStep:
    """Its row's full scale stands for 2^`exponent`. `numbers` is its table, or its limits."""

    name: str
    kind: Kind
    which: int
    exponent: int
    terms: tuple[FixedTerm, ...] = ()
    bias: int = 0
    guard: int = 0
    numbers: tuple[int, ...] = ()


@dataclass(frozen=True)
class FixedProgram:
    """Samples and coefficients have `bits` bits. The full scale of TX and of RX is their unit."""

    program: Program
    bits: int
    steps: tuple[FixedStep, ...]
    least_energy: int  # In a chunk: below this, TX is idle and the gain tracker slows down.

    @property
    def row_bits(self) -> int:
        return self.bits + EXTRA_BITS

    @property
    def gain_fraction_bits(self) -> int:
        """Of the tracked gain, less those by which its input's full scale exceeds RX's."""
        above_rx = self.steps[(self.program.untracked or self.program.estimate)[0]].exponent
        return self.row_bits - 1 - GAIN_EXPONENT + GUARD_BITS - above_rx

    def words(self, values: np.ndarray, units: tuple[float, ...] | float) -> np.ndarray:
        """Complex samples as two rows of integers for each channel."""
        scaled = values / np.reshape(units, (-1, 1))
        return _rounded(
            np.hstack([scaled.real, scaled.imag]).reshape(2 * len(scaled), -1), self.bits
        )

    def process(self, tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
        """What `sdrsic_process` returns from its start, to the bit. All three are `words`."""
        program = self.program
        # The C starts on the rows that a long silence leaves.
        silence = -(-program.span_samples // CHUNK_SAMPLES) * CHUNK_SAMPLES
        waits = (max(program.skew_samples, 0), program.latency_samples)
        tx, rx = (
            np.pad(words << EXTRA_BITS, [(0, 0), (silence + wait, 0)])[
                :, : silence + words.shape[1]
            ]
            for words, wait in zip((tx, rx), waits, strict=True)
        )
        since = np.arange(tx.shape[1]) - silence - program.latency_samples
        phase = since.astype(np.uint64) * np.uint64(program.turn)
        rows = list(tx)
        for step in self.steps[len(tx) :]:
            rows.append(self._row(step, rows, phase))
        if program.untracked is None:
            residual = self._residual(rx, rows)
        else:
            warm = silence + abs(program.skew_samples) + program.span_samples
            residual = self._track(rows, rx, phase, warm)
        return residual[:, silence:]

    def _row(self, step: FixedStep, rows: list[np.ndarray], phase: np.ndarray) -> np.ndarray:
        total = np.full(len(phase), step.bias, np.int64)
        for term in step.terms:
            factors = (delayed(rows[row], lag) for row, lag in term.reads)
            total += (term.coefficient * math.prod(factors)) >> term.shift
        if step.kind is Kind.ROOT:
            total = np.rint(np.sqrt(total)).astype(np.int64)
        elif step.kind is Kind.CLIP:
            total = np.clip(total, step.numbers[0], step.numbers[1])
        elif step.kind is Kind.GATE:
            total = step.numbers[1] * (total > step.numbers[0])
        elif step.kind is Kind.CURVE:
            total = _interpolated(step.numbers, total, self.row_bits - 1 - TABLE_BITS)
        elif step.kind is Kind.CARRIER:
            position = phase >> np.uint64(64 - TABLE_BITS - 16)
            total = _interpolated(step.numbers, position.astype(np.int64), 16)
        return _held(_shifted(total, step.guard), self.row_bits)

    def _track(
        self, rows: list[np.ndarray], rx: np.ndarray, phase: np.ndarray, warm: int
    ) -> np.ndarray:
        """The residual, with the steps behind the trackers run again a chunk at a time."""
        assert self.program.untracked is not None
        tracked = [step for step in self.steps if step.kind is Kind.TRACKED]
        values, first = np.array([step.bias for step in tracked]), self.steps.index(tracked[0])
        most = 1 << (self.row_bits - 1 + GUARD_BITS)
        residual = np.empty_like(rx)
        for start in range(0, rx.shape[1], CHUNK_SAMPLES):
            chunk = slice(start, start + CHUNK_SAMPLES)
            now = [row[chunk] for row in rows[:first]]
            for step in self.steps[first:]:
                moved = replace(step, bias=values[step.which]) if step in tracked else step
                now.append(self._row(moved, now, phase[chunk]))
            residual[:, chunk] = self._residual(rx[:, chunk], now)
            if start >= warm:
                e = residual[:, chunk] << EXTRA_BITS
                y = np.array([now[row] for row in self.program.untracked])
                scale = max(int(np.sum(y * y)), self.least_energy).bit_length()
                along = np.array([np.sum(e * y), e[1] @ y[0] - e[0] @ y[1]])
                shift = scale + TRACK_SHIFT + 16 - self.gain_fraction_bits
                values[:2] += _shifted(along << 16, shift)
                values[2:] += _shifted((e.sum(axis=1) << GUARD_BITS) // CHUNK_SAMPLES, TRACK_SHIFT)
                values = np.clip(values, -most, most)
        return residual

    def _residual(self, rx: np.ndarray, rows: list[np.ndarray]) -> np.ndarray:
        estimate = [rows[row] for row in self.program.estimate]
        return _held(_shifted(rx - estimate, EXTRA_BITS), self.bits)


def quantise(program: Program, bits: int, tx: np.ndarray) -> FixedProgram:
    """Give each row the binary point that `tx` calls for, and each coefficient its own."""
    rows = program.evaluate(_HEADROOM * tx)
    peaks = np.array([np.abs(row).max() for row in rows])
    untracked = list(program.untracked or ())
    peaks[untracked] = peaks[untracked].max(initial=0)  # The trackers take both parts alike.
    steps: list[FixedStep] = []
    for index, step in enumerate(program.steps):
        exponents = [each.exponent for each in steps]
        exponent = math.frexp(peaks[index])[1]
        if step.kind is Kind.INPUT or index in program.estimate:
            exponent = 0
        elif step.kind is Kind.TRACKED:
            exponent = GAIN_EXPONENT if step.which < 2 else 0
        elif step.kind is Kind.SUM and index >= program.first_in_rx:
            exponent = max(exponent, 0)  # Room for whatever gain RX has room for.
        elif step.kind in (Kind.ROOT, Kind.CLIP):
            exponent = max(exponent, *(exponents[term.reads[0][0]] for term in step.terms))
        steps.append(_quantised(step, exponent, exponents, bits))
    power = sum(np.mean(rows[row] ** 2) for row in program.untracked or ()) / _HEADROOM**2
    full = 1 << bits + EXTRA_BITS - 1
    power /= 4.0 ** steps[untracked[0]].exponent if untracked else 1
    least_energy = max(int(CHUNK_SAMPLES * power / 2 * full**2), full)
    return FixedProgram(program, bits, tuple(steps), least_energy)


def _quantised(step: Step, exponent: int, exponents: list[int], bits: int) -> FixedStep:
    fixed = FixedStep(step.name, step.kind, step.which, exponent)
    row_bits = bits + EXTRA_BITS
    point = row_bits - 1 - exponent  # How many of the row's bits are fraction.
    grid = np.linspace(0, 1, 2**TABLE_BITS + 1)

    def numbers(values: np.ndarray) -> tuple[int, ...]:
        return tuple(_rounded(values / 2.0**exponent, row_bits).tolist())

    if step.kind is Kind.CARRIER:
        return replace(fixed, numbers=numbers(np.cos(2 * np.pi * grid - step.which * np.pi / 2)))
    if step.kind is Kind.GATE:  # In integers, only zero is silence.
        squares = tuple(FixedTerm(1, term.reads, 0) for term in step.terms)
        return replace(fixed, terms=squares, numbers=numbers(np.array([0.0, step.limits[1]])))
    if step.kind is Kind.CURVE:
        reads = step.terms[0].reads
        table = step.gain(grid * 2.0 ** exponents[reads[0][0]])
        return replace(fixed, terms=(FixedTerm(1, reads, 0),), numbers=numbers(table))

    terms = []
    for term in step.terms:
        # A product's coefficient, and a plain 1, are whole already.
        whole = len(term.reads) == 2 or abs(term.coefficient) == 1
        size = 0 if whole else bits - 1 - math.frexp(term.coefficient * (1 + 2.0 ** (1 - bits)))[1]
        fraction = size + sum(row_bits - 1 - exponents[row] for row, _ in term.reads)
        shift = fraction - (2 * point if step.kind is Kind.ROOT else point)
        terms.append(FixedTerm(round(term.coefficient * 2.0**size), term.reads, shift))
    guard = GUARD_BITS if step.kind in (Kind.SUM, Kind.TRACKED) else 0
    fixed = replace(
        fixed,
        terms=tuple(_guarded(term, guard, step.name) for term in terms),
        bias=round(step.bias * 2.0 ** (point + guard)),
        guard=guard,
    )
    if step.kind is Kind.CLIP:
        return replace(fixed, numbers=numbers(np.array(step.limits)))
    return fixed


def _guarded(term: FixedTerm, guard: int, name: str) -> FixedTerm:
    """`term` with `guard` more bits. C has no left shift of a negative, so that is a factor."""
    shift = term.shift - guard
    if shift < -12:  # The coefficient would outgrow 32 bits.
        raise InputError(
            f"the weights behind '{name}' are so large that they would leave only rounding "
            "noise. Use more --bits or a larger --full-scale, or fit with fewer weights."
        )
    return FixedTerm(term.coefficient << max(-shift, 0), term.reads, min(max(shift, 0), 62))


def _held(values: np.ndarray, bits: int) -> np.ndarray:
    return np.clip(values, -(1 << bits - 1), (1 << bits - 1) - 1)


def _rounded(fractions: np.ndarray, bits: int) -> np.ndarray:
    return _held(np.rint(fractions * 2 ** (bits - 1)), bits).astype(np.int64)


def _shifted(values: np.ndarray, shift: int) -> np.ndarray:
    """Rounded to the nearest, halves upward."""
    return (values + (1 << shift >> 1)) >> shift


def _interpolated(table: tuple[int, ...], position: np.ndarray, fraction_bits: int) -> np.ndarray:
    entries, piece = np.array(table), position >> fraction_bits
    rise = (entries[piece + 1] - entries[piece]) * (position - (piece << fraction_bits))
    return entries[piece] + _shifted(rise, fraction_bits)
