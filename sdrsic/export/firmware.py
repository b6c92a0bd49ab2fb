"""A model as a canceller in C: its source, what it costs, and in fixed point its test vectors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from sdrsic.core.model import DC, Model
from sdrsic.errors import InputError
from sdrsic.export.c_source import fixed_source, float_source
from sdrsic.export.fixed import FixedProgram, quantise
from sdrsic.export.program import Program, lower
from sdrsic.export.stimulus import rms_of_references, stimulus
from sdrsic.text import counted
from sdrsic.units import from_db, to_db

BITS = range(8, 19)  # Beyond, the trackers' sums would outgrow 64 bits.
_CREST = 4  # Full scale over the RMS: Gaussian I and Q then clip once in 60 million samples.
_STIMULUS_SAMPLES, _VECTOR_SAMPLES = 1 << 16, 1 << 12
_LEAST_POWER = 1e-30  # Against RX. It keeps the decibels of a perfect fit finite.
_FLOAT_SCALES = 1e-12, 1e12  # Within these, single precision holds the trackers' sums of squares.


@dataclass(frozen=True)
class Firmware:
    """`facts` are what its user must know, by name. `lost_db` is None where it is not known."""

    source: str
    facts: dict[str, str]
    multiplications: int
    lost_db: float | None = None
    vectors: str | None = None


def in_float(model: Model, *, track: bool = False) -> Firmware:
    tx_rms = tuple(rms_of_references(model).tolist())
    if not all(_FLOAT_SCALES[0] < rms < _FLOAT_SCALES[1] for rms in (*tx_rms, model.rx_rms)):
        raise InputError(
            f"TX has an RMS of {_listed(tx_rms, '.1e')} and RX of {model.rx_rms:.1e}, too far "
            "from 1 for single precision. Scale the recording and fit again, or pass --bits."
        )
    program = lower(model, track=track, tx_units=tx_rms, rx_unit=1.0)
    multiplications = program.multiplications(tables=False)
    facts = _facts(model, program, "single precision", multiplications)
    return Firmware(float_source(program, model.rx_rms**2, _lines(facts)), facts, multiplications)


def in_fixed_point(
    model: Model, bits: int, *, track: bool = False, full_scale: float | None = None
) -> Firmware:
    """Without `full_scale`, that of TX and that of RX are the powers of two that fit them."""
    if bits not in BITS:
        raise InputError(f"--bits is from {BITS[0]} to {BITS[-1]}, not {bits}.")
    tx_rms = rms_of_references(model)
    largest_rms = max(*tx_rms, model.rx_rms)
    if full_scale is not None and not largest_rms < full_scale < math.inf:
        raise InputError(
            f"--full-scale must lie above the RMS of TX and of RX, {largest_rms:.3g} in the "
            f"recording's units, and {full_scale:g} does not."
        )
    rx_peak = model.rx_rms * (_CREST * max(abs(model.gain), 1) + abs(model.dc))
    *tx_units, rx_unit = (
        full_scale or 2.0 ** math.ceil(math.log2(peak)) for peak in (*_CREST * tx_rms, rx_peak)
    )
    # A converter passes nothing beyond its full scale, so clipping there is no loss of ours.
    x, most = stimulus(model, _STIMULUS_SAMPLES), np.array(tx_units)[:, None]
    tx = x.real.clip(-most, most) + 1j * x.imag.clip(-most, most)
    fixed = quantise(lower(model, track=track, tx_units=(*tx_units,), rx_unit=rx_unit), bits, tx)
    multiplications = fixed.program.multiplications(tables=True)
    facts = _facts(model, fixed.program, f"{bits}-bit integers", multiplications)
    scales = f"{_listed(tx_units, 'g')} for TX and {rx_unit:g} for RX"
    facts["full scale"] = f"{scales}, in the recording's units"
    noise = max(_rounding_power(fixed, tx) / model.rx_rms**2, _LEAST_POWER)
    facts["rounding"] = f"noise {-to_db(noise):.1f} dB below RX, on a TX like the recording's"
    left = max(model.residual_power, _LEAST_POWER)
    lost_db = to_db(1 + noise / left) if model.fitted_samples else None
    if lost_db is not None:
        depth_db = -to_db(left)
        facts["lost to rounding"] = f"{lost_db:.2f} dB of the fit's {depth_db:.1f} dB"
    else:  # An LMS rule does not keep how deep it went.
        depth_db = to_db((from_db(0.1) - 1) / noise)
        facts["lost to rounding"] = f"under 0.1 dB, at depths of up to {depth_db:.1f} dB"
    source = fixed_source(fixed, _lines(facts))
    return Firmware(source, facts, multiplications, lost_db, _vectors(fixed, tx))


def _facts(model: Model, program: Program, numbers: str, multiplications: int) -> dict[str, str]:
    trackers = "frozen" if program.untracked is None else "with gain and DC tracked"
    several = {"references": f"{len(model.references)}, interleaved in TX sample by sample"}
    return {
        "model": f"{sum(tap != DC for tap in model.taps)} weights in {numbers}, {trackers}",
        **(several if len(model.references) > 1 else {}),
        "multiplications": f"{multiplications} real ones a sample",
        "latency": counted(program.latency_samples, "sample"),
    }


def _listed(values: Iterable[float], form: str) -> str:
    return ", ".join(format(value, form) for value in values)


def _lines(facts: dict[str, str]) -> str:
    return "\n".join(f"{name}: {fact}" for name, fact in facts.items())


def _interference(program: Program, tx: np.ndarray) -> np.ndarray:
    real, imaginary = map(program.evaluate(tx).__getitem__, program.estimate)
    return program.rx_unit * (real + 1j * imaginary)


def _rounding_power(fixed: FixedProgram, tx: np.ndarray) -> float:
    """What the integers leave of an RX that the exact model would cancel whole."""
    program = replace(fixed.program, delay_samples=-fixed.program.first_lag, untracked=None)
    still = replace(fixed, program=program)  # With no skew, and no tracker's jitter.
    residual = still.process(
        still.words(tx, program.tx_units), still.words(_interference(program, tx), program.rx_unit)
    )
    unit = program.rx_unit / 2 ** (fixed.bits - 1)
    return 2 * float(np.mean(residual[:, program.span_samples :] ** 2.0)) * unit**2


def _vectors(fixed: FixedProgram, tx: np.ndarray) -> str:
    """TX, its interference at another gain, and a stretch of each that is far too strong."""
    program, bits = fixed.program, fixed.bits
    tx = tx[:, :_VECTOR_SAMPLES].copy()
    rx = (0.9 + 0.1j) * _interference(program, tx)
    tx[:, -512:-384] *= 2 * (program.tx_units / np.std(tx, axis=1))[:, None]
    rx[-448:-320] = tx[0, -512:-384] * program.rx_unit / program.tx_units[0]
    skew, wait = program.skew_samples, abs(program.skew_samples)
    early, late = (0, wait), (wait, 0)
    sent = fixed.words(np.pad(tx, [(0, 0), early if skew > 0 else late]), program.tx_units)
    heard = fixed.words(np.pad(rx, late if skew > 0 else early), program.rx_unit)
    words = np.concatenate([sent, heard, fixed.process(sent, heard)]).T % (1 << bits)
    line = " ".join([f"%0{-(-bits // 4)}x"] * words.shape[1]) + "\n"
    header = (
        f"// One sample a line from sdrsic_init on, as {bits}-bit two's complement for $readmemh:\n"
        f"// {'TX I, TX Q, ' * len(tx)}RX I, RX Q, residual I, residual Q\n"
    )
    return header + (line * len(words)) % tuple(words.ravel().tolist())
