"""A model's basis and weights as bare numbers. docs/embedding.md defines them."""

import json
from typing import Any

from sdrsic.core.model import Model
from sdrsic.core.storage.model_json import describe_model
from sdrsic.errors import InputError
from sdrsic.export.c_source import comment_safe

_OPTIONAL = (
    "tx_limit", "limit", "timing_samples", "clock_offset_ppm", "tuning_rad", "tuning_phase_rad",
)  # fmt: skip
_TYPES = """\
typedef struct { float re, im; } sdrsic_complex;
typedef struct { int signal, lag, conjugate; } sdrsic_tap;
typedef enum {
    SDRSIC_TX, SDRSIC_ONE, SDRSIC_FILTER, SDRSIC_PRODUCT, SDRSIC_CURVE, SDRSIC_RESPONSE,
    SDRSIC_REFERENCE, SDRSIC_GATE
} sdrsic_kind;
typedef struct {
    sdrsic_kind kind;
    int input_count, coefficient_count;
    const sdrsic_tap *inputs;
    const sdrsic_complex *coefficients;
    float peak;
    sdrsic_complex tail[2];
    int row;
} sdrsic_signal;
"""


def _described(model: Model) -> dict[str, Any]:
    return {"format_version": 1 if len(model.references) == 1 else 2, **describe_model(model.at(0))}


def as_json(model: Model) -> str:
    """One signal, tap or weight a line."""

    def value(entry: Any) -> str:
        if isinstance(entry, list) and isinstance(entry[0], list | dict):
            return "[\n    " + ",\n    ".join(map(json.dumps, entry)) + "\n  ]"
        return json.dumps(entry)

    lines = (f'  "{key}": {value(entry)}' for key, entry in _described(model).items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def as_header(fitted: Model) -> str:
    model = _described(fitted)
    lines = [
        "/* A self-interference model from sdrsic. Its docs/embedding.md defines the basis. */",
        "#ifndef SDRSIC_MODEL_H\n#define SDRSIC_MODEL_H\n",
        _TYPES,
        f"#define SDRSIC_DELAY_SAMPLES ({model['delay_samples']})",
        f"#define SDRSIC_SWAPPED {int(model['swapped'])}",
        f"#define SDRSIC_SIGNAL_COUNT {len(model['signals'])}",
        f"#define SDRSIC_TAP_COUNT {len(model['taps'])}\n",
        *(
            f"static const float sdrsic_{name} = {_float(model[name])};"
            for name in ("tx_rms", "rx_rms", "rotation_rad", *filter(model.get, _OPTIONAL))
        ),
        *(
            f"static const sdrsic_complex sdrsic_{name} = {_complex(model[name])};"
            for name in ("gain", "image", "dc")
        ),
        "",
    ]
    if model["rails"]:
        lines.append(_array("float", "sdrsic_rails", map(_float, model["rails"])))
    if references := model.get("references"):
        lags, gains = ([each[key] for each in references] for key in ("lag_samples", "gain"))
        lines.append(_array("int", "sdrsic_reference_lags", map(str, lags)))
        lines.append(_array("float", "sdrsic_reference_gains", map(_float, gains)))
    rows = []
    for number, signal in enumerate(model["signals"]):
        if f"SDRSIC_{signal['kind'].upper()}" not in _TYPES:
            raise InputError(f"a header cannot describe the term {signal['name']!r}; write .json.")
        inputs, coefficients = signal.get("inputs", []), signal.get("coefficients", [])
        names = [f"sdrsic_inputs_{number}", f"sdrsic_coefficients_{number}"]
        if inputs:
            lines.append(_array("sdrsic_tap", names[0], map(_tap, inputs)))
        if coefficients:
            lines.append(_array("sdrsic_complex", names[1], map(_complex, coefficients)))
        tail = ", ".join(map(_complex, signal.get("tail", [[0, 0]] * 2)))
        label = comment_safe(signal["name"])
        rows.append(
            f"/* {number}: {label} */ {{SDRSIC_{signal['kind'].upper()}, {len(inputs)}, "
            f"{len(coefficients)}, {names[0] if inputs else 0}, {names[1] if coefficients else 0}, "
            f"{_float(signal.get('peak', 0))}, {{{tail}}}, {signal.get('row', 0)}}}"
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
