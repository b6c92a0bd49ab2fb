"""A model's basis and weights, in forms that firmware can take. docs/models.md defines them."""

import json
import re
from pathlib import Path
from typing import Any

from sdrsic.core import storage
from sdrsic.core.canceller import Canceller
from sdrsic.errors import InputError
from sdrsic.system.atomic import atomic_write

_TYPES = """\
typedef struct { float re, im; } sdrsic_complex;
typedef struct { int signal, lag, conjugate; } sdrsic_tap;
typedef enum { SDRSIC_TX, SDRSIC_ONE, SDRSIC_FILTER, SDRSIC_PRODUCT, SDRSIC_CURVE } sdrsic_kind;
typedef struct {
    sdrsic_kind kind;
    int input_count, coefficient_count;
    const sdrsic_tap *inputs;
    const sdrsic_complex *coefficients;
    float peak;
    sdrsic_complex tail[2];
} sdrsic_signal;
"""


def export(canceller: Canceller, path: Path, *, overwrite: bool = False) -> None:
    """Write JSON or a C header, as the extension of `path` says."""
    writers = {".json": _json, ".h": _header}
    if path.suffix.lower() not in writers:
        raise InputError(f"cannot export to {path}; end its name in .json or .h.")
    if canceller.model is None:
        raise InputError("that canceller was saved before it had a model; fit it first.")
    model = {"format_version": storage.FORMAT_VERSION, **storage.describe_model(canceller.model)}
    with atomic_write(path, overwrite=overwrite) as file:
        file.write(writers[path.suffix.lower()](model).encode())


def _json(model: dict[str, Any]) -> str:
    """One signal, tap or weight a line."""

    def value(entry: Any) -> str:
        if isinstance(entry, list) and isinstance(entry[0], list | dict):
            return "[\n    " + ",\n    ".join(map(json.dumps, entry)) + "\n  ]"
        return json.dumps(entry)

    return (
        "{\n" + ",\n".join(f'  "{key}": {value(entry)}' for key, entry in model.items()) + "\n}\n"
    )


def _header(model: dict[str, Any]) -> str:
    lines = [
        "/* A self-interference model from sdrsic. Its docs/models.md defines the basis. */",
        "#ifndef SDRSIC_MODEL_H\n#define SDRSIC_MODEL_H\n",
        _TYPES,
        f"#define SDRSIC_DELAY_SAMPLES ({model['delay_samples']})",
        f"#define SDRSIC_SWAPPED {int(model['swapped'])}",
        f"#define SDRSIC_SIGNAL_COUNT {len(model['signals'])}",
        f"#define SDRSIC_TAP_COUNT {len(model['taps'])}\n",
        *(
            f"static const float sdrsic_{name} = {_float(model[name])};"
            for name in ("tx_rms", "rx_rms", "rotation_rad")
        ),
        *(
            f"static const sdrsic_complex sdrsic_{name} = {_complex(model[name])};"
            for name in ("gain", "image", "dc")
        ),
        "",
    ]
    rows = []
    for number, signal in enumerate(model["signals"]):
        inputs, coefficients = signal.get("inputs", []), signal.get("coefficients", [])
        names = [f"sdrsic_inputs_{number}", f"sdrsic_coefficients_{number}"]
        if inputs:
            lines.append(_array("sdrsic_tap", names[0], map(_tap, inputs)))
        if coefficients:
            lines.append(_array("sdrsic_complex", names[1], map(_complex, coefficients)))
        tail = ", ".join(map(_complex, signal.get("tail", [[0, 0]] * 2)))
        label = re.sub(r"[^\w|^*()\[\]'+ -]", "", signal["name"], flags=re.ASCII)
        rows.append(
            f"/* {number}: {label} */ {{SDRSIC_{signal['kind'].upper()}, {len(inputs)}, "
            f"{len(coefficients)}, {names[0] if inputs else 0}, {names[1] if coefficients else 0}, "
            f"{_float(signal.get('peak', 0))}, {{{tail}}}}}"
        )
    lines += [
        _array("sdrsic_signal", "sdrsic_signals", rows),
        _array("sdrsic_tap", "sdrsic_taps", map(_tap, model["taps"])),
        _array("sdrsic_complex", "sdrsic_weights", map(_complex, model["weights"])),
        "#endif\n",
    ]
    return "\n".join(lines)


def _array(kind: str, name: str, items: Any) -> str:
    return f"static const {kind} {name}[] = {{\n    " + ",\n    ".join(items) + "\n};\n"


def _tap(tap: dict[str, Any]) -> str:
    return f"{{{tap['signal']}, {tap['lag']}, {int(tap['conjugate'])}}}"


def _complex(pair: list[float]) -> str:
    return f"{{{_float(pair[0])}, {_float(pair[1])}}}"


def _float(value: float) -> str:
    return f"{value:.8e}f"
