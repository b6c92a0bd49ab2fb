"""The stored form of a canceller: JSON under the key `model`, and arrays under `model_*`.

docs/internals.md describes it. Nothing is pickled, and what is read is checked before the kernel,
which trusts its offsets, ever sees it.
"""

import json
import os
import zipfile
import zlib
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdrsic.core.control.events import Event
from sdrsic.core.control.path_change import PathChangeDetector, whole_blocks
from sdrsic.core.control.stream import Stream
from sdrsic.core.control.supervisor import WITHOUT_MODEL, Memory, State
from sdrsic.core.kernels.layout import BLOCK
from sdrsic.core.kernels.native import fingerprint
from sdrsic.core.settings import Settings
from sdrsic.core.storage import version_1
from sdrsic.core.storage.model_json import build_model, describe_model, require
from sdrsic.dsp.history import History
from sdrsic.errors import InputError
from sdrsic.system.inputs import note_input

FORMAT_VERSION = 2
MOST_BYTES = 256 << 20
_CORE = Path(__file__).parents[1]

Arrays = dict[str, np.ndarray]


def pack(stream: Stream, *, model_only: bool = False) -> Arrays:
    """With `model_only`, the samples in flight are left out, and a new stream starts on loading."""
    if stream.supervisor.settings.basis_name == "own":
        raise InputError(
            "a model file cannot hold functions of your own. Keep the canceller's weights, or "
            "pickle the canceller yourself."
        )
    header, arrays = _taken_apart(stream, model_only)
    return {"model": np.array(json.dumps(header))} | {f"model_{k}": v for k, v in arrays.items()}


def read(path: str | os.PathLike[str], background: bool) -> Stream:
    name = Path(path).name
    note_input(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if m.filename.startswith("model")]
            if "model.npy" not in archive.namelist():
                raise InputError(
                    f"{name} holds no model. Make one with `sdrsic cancel -o OUT.npz`."
                )
            require(
                sum(m.file_size for m in members) <= MOST_BYTES,
                f"it is larger than {MOST_BYTES >> 20} MB",
            )
            arrays = {
                member.filename.removesuffix(".npy").removeprefix("model_"): (
                    np.lib.format.read_array(archive.open(member), allow_pickle=False)
                )
                for member in members
            }
        header = json.loads(str(arrays.pop("model")))
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"the model has format version {header['format_version']}, and this sdrsic reads "
                f"up to {FORMAT_VERSION}. Upgrade sdrsic."
            )
        if header["format_version"] == 1:
            header, arrays = version_1.migrated(header, arrays)
        phi = {"whitening": arrays["phi"]} if "phi" in arrays else {}
        return _put_together(header, arrays, Settings(**header["settings"] | phi), background)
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
    return _put_together(*_taken_apart(stream, True), stream.supervisor.settings, False)


def state_of(stream: Stream) -> dict[str, Any]:
    """For pickling. The settings go as they are, since they may hold a user's functions."""
    supervisor = stream.supervisor
    header, arrays = _taken_apart(stream, False)
    flags = {"background": supervisor.background, "saved": supervisor.saved}
    return {"header": header, "arrays": arrays, "settings": supervisor.settings} | flags


def from_state(state: dict[str, Any]) -> Stream:
    stream = _put_together(state["header"], state["arrays"], state["settings"], state["background"])
    stream.supervisor.saved = state["saved"]
    return stream


def _taken_apart(stream: Stream, model_only: bool) -> tuple[dict[str, Any], Arrays]:
    supervisor = stream.supervisor
    settings, adaptive = supervisor.settings, supervisor.filter
    header: dict[str, Any] = {"format_version": FORMAT_VERSION, "settings": settings.chosen()}
    arrays = {"phi": settings.whitening} if isinstance(settings.whitening, np.ndarray) else {}
    if adaptive is not None:
        model = adaptive.model
        header["model"] = describe_model(replace(model, at_sample=0) if model_only else model)
        arrays["whitening"] = model.whitening
        arrays |= {f"learnt_{name}": values for name, values in adaptive.learnt().items()}
    if model_only:
        return header, arrays
    histories = {"tx": stream.tx, "rx": stream.rx}
    header["stream"] = {
        "emitted": stream.emitted,
        "frozen": supervisor.frozen,
        "heard_from": supervisor.memory.detected_from,
        "lead_samples": supervisor.memory.lead_samples,
        "starts": {name: history.oldest for name, history in histories.items()},
        "events": [asdict(event) for event in supervisor.events],
    }
    arrays |= {name: history[history.oldest : history.stop] for name, history in histories.items()}
    header["checkpoint"] = checkpoint = {
        "kernel": fingerprint(_CORE),
        "state": supervisor.state.name,
        "next_check": supervisor.next_check,
        "memory": asdict(supervisor.memory),
    }
    if adaptive is not None:
        checkpoint["trusted"] = describe_model(supervisor.trusted)
        checkpoint["detector"] = asdict(supervisor.detector)
        arrays |= {f"checkpoint_{name}": values for name, values in adaptive.checkpoint().items()}
    return header, arrays


def _put_together(
    header: dict[str, Any], arrays: Arrays, settings: Settings, background: bool
) -> Stream:
    stream, saved = Stream(settings, background), header.get("stream")
    supervisor = stream.supervisor
    supervisor.frozen = bool(saved and saved["frozen"])
    if "model" in header:
        model = build_model(header["model"], arrays["whitening"], settings)
        require(settings.policy.per_sample or model.at_sample % BLOCK == 0, "bad position")
        stream.restart(model, int(saved["heard_from"]) if saved else 0)
        assert supervisor.filter is not None
        _restore(supervisor.filter.learnt(), arrays, "learnt", finite=True)
    if saved is not None:
        _put_in_flight(stream, saved, arrays)
    if header.get("checkpoint", {}).get("kernel") == fingerprint(_CORE):
        _resume_exactly(stream, header["checkpoint"], arrays)
    position = supervisor.filter.position if supervisor.filter else stream.emitted
    next_check = supervisor.next_check
    aligned = settings.policy.per_sample or next_check % BLOCK == 0
    require(isinstance(next_check, int) and next_check >= position and aligned, "bad schedule")
    return stream


def _put_in_flight(stream: Stream, saved: dict[str, Any], arrays: Arrays) -> None:
    supervisor, memory = stream.supervisor, stream.supervisor.memory
    tx, rx = (
        History.of(arrays[name].ravel().astype(stream.dtype), int(saved["starts"][name]))
        for name in ("tx", "rx")
    )
    stream.use(tx, rx)
    stream.emitted, memory.lead_samples = int(saved["emitted"]), int(saved["lead_samples"])
    position = supervisor.filter.position if supervisor.filter else stream.emitted
    in_order = 0 <= stream.rx.oldest <= min(position, stream.emitted) and memory.lead_samples >= 0
    require(in_order and stream.emitted <= min(stream.rx.stop, position + BLOCK), "bad position")
    supervisor.next_check = max(supervisor.next_check, whole_blocks(position))
    supervisor.events = [Event(**event) for event in saved["events"]]


def _resume_exactly(stream: Stream, checkpoint: dict[str, Any], arrays: Arrays) -> None:
    """With other code, the stream goes on from what was learnt, but not to the bit."""
    supervisor, settings = stream.supervisor, stream.supervisor.settings
    supervisor.state, supervisor.next_check = State[checkpoint["state"]], checkpoint["next_check"]
    supervisor.memory = Memory(**checkpoint["memory"])
    require((supervisor.filter is None) == (supervisor.state in WITHOUT_MODEL), "bad state")
    if supervisor.filter is not None:
        supervisor.detector = PathChangeDetector(**checkpoint["detector"])
        supervisor.trusted = build_model(checkpoint["trusted"], arrays["whitening"], settings)
        _restore(supervisor.filter.checkpoint(), arrays, "checkpoint", finite=False)


def _restore(targets: Arrays, arrays: Arrays, kind: str, *, finite: bool) -> None:
    for name, values in targets.items():
        values[...] = arrays[f"{kind}_{name}"].reshape(values.shape)
        require(not finite or np.isfinite(values).all(), f"{name} is not finite")
