"""The stored form of a canceller: JSON under the key `model`, and arrays under `model_*`.

docs/models.md describes it. Nothing is pickled, and what is read is checked before the kernel,
which trusts its offsets, ever sees it.
"""

import json
import os
import zipfile
import zlib
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.core.fitting.lead_in import MARGIN
from sdrsic.core.kernels.layout import LANES, TILE, TRACKERS
from sdrsic.core.model import Model
from sdrsic.core.rules.block import BlockRule
from sdrsic.core.samples import Backlog
from sdrsic.core.settings import Settings
from sdrsic.core.signals import CUBIC, ONE, POWER, TX, Curve, Filter, Product, Signal, Tap, in_order
from sdrsic.core.stream import Stream
from sdrsic.core.watchdog import Event, Vigil
from sdrsic.errors import InputError
from sdrsic.system.atomic import atomic_write

FORMAT_VERSION = 1
MOST_BYTES = 256 << 20
_MOST_SIGNALS, _MOST_WEIGHTS = 256, 2048
_SCALARS = [f.name for f in fields(Model) if f.name not in ("taps", "weights", "whitening")]


def describe_model(model: Model) -> dict[str, Any]:
    """All that a prediction needs, as JSON. Complex numbers are [real, imaginary]."""
    signals = in_order(model.taps)
    number = {signal: index for index, signal in enumerate(signals)}

    def tap(tap: Tap) -> dict[str, Any]:
        return {"signal": number[tap.signal], "lag": tap.lag, "conjugate": tap.conjugate}

    def signal(signal: Signal) -> dict[str, Any]:
        entry: dict[str, Any] = {"name": signal.name, "kind": type(signal).__name__.lower()}
        if not signal.inputs:
            return entry | {"kind": "tx" if signal is TX else "one"}
        entry["inputs"] = [tap(each) for each in signal.inputs]
        if isinstance(signal, Filter | Curve):
            entry["coefficients"] = _pairs(signal.coefficients)
        if isinstance(signal, Curve):
            entry |= {"peak": signal.peak, "tail": _pairs(signal.tail)}
        return entry

    scalars = {name: getattr(model, name) for name in _SCALARS}
    return scalars | {
        **{name: _pairs(scalars[name]) for name in ("gain", "image", "dc")},
        "signals": [signal(each) for each in signals],
        "taps": [tap(each) for each in model.taps],
        "weights": _pairs(model.weights),
    }


def pack(stream: Stream, *, model_only: bool = False) -> dict[str, np.ndarray]:
    """With `model_only`, the samples in flight are left out, and a new stream starts on loading."""
    settings, rule, watchdog = stream.settings, stream.rule, stream.watchdog
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "settings": settings.chosen()}
    arrays: dict[str, np.ndarray] = {}
    if isinstance(settings.whitening, np.ndarray):
        arrays["phi"] = settings.whitening
    if rule is not None:
        header["model"] = describe_model(rule.model)
        header["fitted_rotation_rad"] = stream.shape.rotation_rad
        arrays["whitening"] = rule.model.whitening
        arrays |= {f"rule_{name}": values for name, values in rule.arrays().items()}
    if not model_only:
        backlogs = _backlogs(stream)
        header["stream"] = {
            "position": stream.position,
            "emitted": stream.emitted,
            "frozen": stream.frozen,
            "starts": {name: backlog.start for name, backlog in backlogs.items()},
        }
        arrays |= {name: each[each.start : len(each)] for name, each in backlogs.items()}
        if watchdog:
            header["stream"]["vigil"] = asdict(watchdog.vigil)
            header["stream"]["trusted"] = describe_model(watchdog.trusted)
    return {"model": np.array(json.dumps(header))} | {f"model_{k}": v for k, v in arrays.items()}


def write(path: str | os.PathLike[str], arrays: dict[str, Any], *, overwrite: bool) -> None:
    with atomic_write(path, overwrite=overwrite) as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> Stream:
    name = Path(path).name
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.startswith("model")]
            if "model.npy" not in archive.namelist():
                raise InputError(
                    f"{name} holds no model. Make one with `sdrsic cancel -o OUT.npz`."
                )
            if sum(member.file_size for member in members) > MOST_BYTES:
                raise ValueError(f"it is larger than {MOST_BYTES >> 20} MB")
            arrays = {
                member.filename.removesuffix(".npy").removeprefix("model_"): (
                    np.lib.format.read_array(archive.open(member), allow_pickle=False)
                )
                for member in members
            }
        return _unpack(arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from None
    except (
        ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError,
        MemoryError, EOFError, zipfile.BadZipFile, zlib.error,
    ) as error:  # fmt: skip
        raise InputError(
            f"{name} is not a usable model ({error}). Models are .npz files from "
            "`sdrsic cancel -o`; save it again."
        ) from None


def copy_of(stream: Stream) -> Stream:
    """The same model and weights, at the start of a new stream."""
    arrays = {k.removeprefix("model_"): v for k, v in pack(stream, model_only=True).items()}
    return _unpack(arrays)


def _unpack(arrays: dict[str, np.ndarray]) -> Stream:
    header = json.loads(str(arrays["model"]))
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the model has format version {header['format_version']}, and this sdrsic reads up "
            f"to {FORMAT_VERSION}. Upgrade sdrsic."
        )
    phi = {"whitening": arrays["phi"]} if "phi" in arrays else {}
    stream = Stream(Settings(**header["settings"] | phi))
    if "model" in header:
        model = _build_model(header["model"], arrays["whitening"])
        stream.adopt(replace(model, rotation_rad=float(header["fitted_rotation_rad"])))
        assert stream.rule is not None
        for key, values in stream.rule.arrays().items():
            values[...] = arrays[f"rule_{key}"].reshape(values.shape)
            _require(key == "alarm_level" or np.isfinite(values).all(), f"{key} is not finite")
        if isinstance(stream.rule, BlockRule):
            choices = stream.rule.arrays()["lanes"][-TRACKERS:]
            _require(np.isin(choices, range(LANES)).all(), "a tracker is out of range")
    saved = header.get("stream")
    if saved is None:
        stream.restart()
        return stream
    stream.position, stream.emitted = int(saved["position"]), int(saved["emitted"])
    stream.frozen = bool(saved["frozen"])
    for key, backlog in _backlogs(stream).items():
        backlog.restore(int(saved["starts"][key]), arrays[key].ravel() + np.complex64(0))
    _require(stream.rx.start <= stream.position <= stream.emitted <= len(stream.rx), "bad position")
    if stream.watchdog:
        events = [Event(**event) for event in saved["vigil"]["events"]]
        vigil = stream.watchdog.vigil = Vigil(**saved["vigil"] | {"events": events})
        ahead = vigil.next_check - len(stream.watchdog.rx)
        _require(ahead > 0 and ahead % TILE == 0, "bad schedule")
        trusted = _build_model(saved["trusted"], arrays["whitening"])
        stream.watchdog.trusted = replace(trusted, taps=stream.shape.taps)
    return stream


def _backlogs(stream: Stream) -> dict[str, Backlog]:
    backlogs = {"tx": stream.tx, "rx": stream.rx}
    if stream.watchdog:
        backlogs |= {"seen_rx": stream.watchdog.rx, "seen_residual": stream.watchdog.residual}
    return backlogs


def _build_model(entry: dict[str, Any], whitening: np.ndarray) -> Model:
    _require(len(entry["signals"]) <= _MOST_SIGNALS, "too many signals")
    signals = [TX, ONE]

    def taps(entries: list[dict[str, Any]]) -> tuple[Tap, ...]:
        _require(0 < len(entries) <= _MOST_WEIGHTS, "too many taps, or none")
        built = tuple(
            Tap(signals[e["signal"]], int(e["lag"]), bool(e["conjugate"])) for e in entries
        )
        for tap in built:
            lags = (tap.lag, *(tap.lag + lag for lag in tap.signal.reach))
            _require(max(map(abs, lags)) <= MARGIN, "a tap lies too far out")
        return built

    for each in entry["signals"][2:]:
        signals.append(_build_signal(each, taps(each["inputs"])))
    scalars = {name: entry[name] for name in _SCALARS}
    scalars |= {name: complex(*scalars[name]) for name in ("gain", "image", "dc")}
    model = Model(
        taps=taps(entry["taps"]), weights=_numbers(entry["weights"]), whitening=whitening, **scalars
    )
    count = len(model.taps)
    _require(model.weights.shape == (count,) and whitening.shape == (count, count), "bad sizes")
    _require(isinstance(model.delay_samples, int), "the delay is no whole number")
    return model


def _build_signal(entry: dict[str, Any], inputs: tuple[Tap, ...]) -> Signal:
    name = str(entry["name"])
    if entry["kind"] == "product":
        return _product(name, *inputs)
    coefficients = _numbers(entry["coefficients"])
    if entry["kind"] == "filter":
        _require(len(coefficients) == len(inputs), "a filter's sizes differ")
        return Filter(name, inputs, coefficients)
    _require(entry["kind"] == "curve" and 2 <= len(coefficients) <= 64, "an unknown signal")
    return Curve(name, inputs[0].signal, float(entry["peak"]), coefficients)


def _product(name: str, left: Tap, right: Tap) -> Product:
    """The paper's rules know x|x|^2 by identity, so that one is looked up and not made anew."""
    known = {(each.left, each.right): each for each in (POWER, CUBIC)}
    return known.get((left, right)) or Product(name, left, right)


def _pairs(values: np.ndarray | complex) -> list[Any]:
    return list(np.stack([np.real(values), np.imag(values)], axis=-1).astype(float).tolist())


def _numbers(pairs: list[list[float]]) -> np.ndarray:
    values = np.array([complex(*pair) for pair in pairs])
    _require(len(values) and np.isfinite(values).all(), "a number is missing or not finite")
    return values


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
