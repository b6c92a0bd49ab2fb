"""A model as JSON, and back. How its parts fit is checked, since the kernel trusts its offsets."""

from dataclasses import fields
from typing import Any

import numpy as np

from sdrsic.core.basis import (
    CUBIC,
    FARTHEST_LAG,
    MOST_CHANNELS,
    ONE,
    POWER,
    TX,
    AmAmPm,
    BasisFunction,
    Custom,
    Filter,
    Gate,
    LongFir,
    Product,
    Reference,
    Tap,
    in_order,
    rows_of,
)
from sdrsic.core.kernels.layout import PHASE_TAPS
from sdrsic.core.model import Model, PhaseFilter
from sdrsic.core.settings import Settings
from sdrsic.core.storage.checks import require

_MOST_SIGNALS, _MOST_WEIGHTS = 256, 2048
_TONAL_OCCUPANCY = 0.08  # A file that does not say was made by this rule.
# Stored names never change, whatever a field or a class is called.
_RENAMED = {
    "cfo_rad": "rotation_rad", "occupancy": "band_share", "resampler_half_taps": "resampler_reach",
    "lo_offset_rad": "tuning_rad", "lo_phase_rad": "tuning_phase_rad",
}  # fmt: skip
_KINDS = {
    Filter: "filter", LongFir: "response", Product: "product", AmAmPm: "curve", Custom: "custom",
    Gate: "gate", Reference: "reference",
}  # fmt: skip
_SCALAR_KEYS = {
    field.name: _RENAMED.get(field.name, field.name)
    for field in fields(Model)
    if field.name
    not in ("taps", "weights", "whitening", "phase_filter", "references", "primary_row")
}


def describe_model(model: Model) -> dict[str, Any]:
    """All that a prediction needs, as JSON. Complex numbers are [real, imaginary]."""
    signals = in_order(model.taps)
    number = {signal: index for index, signal in enumerate(signals)}

    def tap(tap: Tap) -> dict[str, Any]:
        return {"signal": number[tap.signal], "lag": tap.lag, "conjugate": tap.conjugate}

    def signal(signal: BasisFunction) -> dict[str, Any]:
        entry: dict[str, Any] = {"name": signal.name, "kind": _KINDS.get(type(signal))}
        if signal in (TX, ONE):
            return entry | {"kind": "tx" if signal is TX else "one"}
        if isinstance(signal, Reference | Custom):
            return entry | {"row": rows_of(signal).pop()}
        entry["inputs"] = [tap(each) for each in signal.inputs]
        if isinstance(signal, Filter | AmAmPm | LongFir):
            entry["coefficients"] = _pairs(signal.coefficients)
        if isinstance(signal, AmAmPm):
            entry |= {"peak": signal.peak, "tail": _pairs(signal.tail)}
        return entry

    scalars = {key: getattr(model, name) for name, key in _SCALAR_KEYS.items()}
    phase = model.phase_filter
    if len(model.references) > 1:
        scalars["primary_row"] = model.primary_row
        scalars["references"] = [
            {"name": each.name, "lag_samples": each.lag_samples, "gain": each.gain}
            for each in model.references
        ]
    return scalars | {
        **{name: _pairs(scalars[name]) for name in ("gain", "image", "dc")},
        "signals": [signal(each) for each in signals],
        "taps": [tap(each) for each in model.taps],
        "weights": _pairs(model.weights),
        "phase_filter": phase and vars(phase) | {"coefficients": phase.coefficients.tolist()},
    }


def build_model(entry: dict[str, Any], whitening: np.ndarray, settings: Settings) -> Model:
    """A field that `entry` lacks has its default. A user's functions come from `settings`."""
    require(len(entry["signals"]) <= _MOST_SIGNALS, "too many signals")
    signals = [TX, ONE]
    references = tuple(
        Reference(str(each["name"]), row, int(each["lag_samples"]), float(each["gain"]))
        for row, each in enumerate(entry.get("references", ()))
    ) or (TX,)
    primary_row = range(len(references)).index(entry.get("primary_row", 0))
    require(len(references) <= MOST_CHANNELS, "too many references")

    def taps(entries: list[dict[str, Any]]) -> tuple[Tap, ...]:
        require(0 < len(entries) <= _MOST_WEIGHTS, "too many taps, or none")
        built = tuple(
            Tap(signals[e["signal"]], int(e["lag"]), bool(e["conjugate"])) for e in entries
        )
        for tap in built:
            require(tap.signal is not TX or TX in references, "a tap names no reference")
            lags = (tap.lag, *(tap.lag + lag for lag in tap.signal.lag_span))
            require(max(map(abs, lags)) <= FARTHEST_LAG, "a tap lies too far out")
        return built

    for each in entry["signals"][2:]:
        if each["kind"] == "custom" and not isinstance(settings.basis, str | None):
            source = references[each.get("row", 0)]
            function = settings.basis[each["name"].removesuffix(f"({source.name})")][0]
            signals.append(Custom(each["name"], function, source))
        elif each["kind"] == "reference":
            signals.append(references[each["row"]])
        else:
            signals.append(_build_signal(each, taps(each["inputs"])))
    scalars = {name: entry[key] for name, key in _SCALAR_KEYS.items() if entry.get(key) is not None}
    scalars.setdefault("tonal", scalars.get("occupancy", 1) < _TONAL_OCCUPANCY)
    scalars |= {"references": references, "primary_row": primary_row}
    if "rails" in scalars:
        scalars["rails"] = tuple(np.array(scalars["rails"], float).reshape(4).tolist())
    if phase := entry.get("phase_filter"):
        coefficients = np.array(phase["coefficients"], float).reshape(PHASE_TAPS)
        scalars["phase_filter"] = PhaseFilter(**phase | {"coefficients": coefficients})
    scalars |= {name: complex(*scalars[name]) for name in ("gain", "image", "dc")}
    model = Model(
        taps=taps(entry["taps"]), weights=_numbers(entry["weights"]), whitening=whitening, **scalars
    )
    count = len(model.taps)
    require(model.weights.shape == (count,) and whitening.shape == (count, count), "bad sizes")
    require(min(each.gain for each in references) > 0, "a reference's gain is not positive")
    require(not model.rails or np.all(np.diff(model.rails)[::2] >= 0), "the rails are reversed")
    return model


def _build_signal(entry: dict[str, Any], inputs: tuple[Tap, ...]) -> BasisFunction:
    name = str(entry["name"])
    if entry["kind"] == "product":
        return _product(name, *inputs)
    if entry["kind"] == "gate":
        return Gate(name, inputs[0].signal)
    coefficients = _numbers(entry["coefficients"])
    if entry["kind"] == "response":
        require(len(coefficients) <= 2 * FARTHEST_LAG, "a response is too long")
        return LongFir(name, inputs[0], coefficients)
    if entry["kind"] == "filter":
        require(len(coefficients) == len(inputs), "a filter's sizes differ")
        return Filter(name, inputs, coefficients)
    require(entry["kind"] == "curve" and 2 <= len(coefficients) <= 64, "an unknown signal")
    return AmAmPm(name, inputs[0].signal, float(entry["peak"]), coefficients)


def _product(name: str, left: Tap, right: Tap) -> Product:
    """The paper's filters know x|x|^2 by identity, so that one is looked up and not made anew."""
    known = {(each.left, each.right): each for each in (POWER, CUBIC)}
    return known.get((left, right)) or Product(name, left, right)


def _pairs(values: np.ndarray | complex) -> list[Any]:
    return list(np.stack([np.real(values), np.imag(values)], axis=-1).astype(float).tolist())


def _numbers(pairs: list[list[float]]) -> np.ndarray:
    values = np.array([complex(*pair) for pair in pairs])
    require(len(values), "a number is missing")
    return values
