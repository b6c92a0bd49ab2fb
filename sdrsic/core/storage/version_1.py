"""Model format 1, which held the memory of its release's kernel, restated as format 2."""

from typing import Any

import numpy as np

from sdrsic.core.storage.checks import require

# What the rules had learnt besides the model. Their other arrays only repeated its weights, or
# held running sums that a few blocks make again.
_LEARNT = ("uncertainty_linear", "uncertainty_rest", "root", "loudest")
_KEPT = ("phi", "whitening", "tx", "rx")


def migrated(
    header: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    stream, new = header.get("stream"), {"format_version": 2, "settings": header["settings"]}
    learnt = {
        f"learnt_{name}": arrays[f"rule_{name}"] for name in _LEARNT if f"rule_{name}" in arrays
    }
    if "model" in header:
        require(np.isfinite(arrays.get("rule_weights", 0)).all(), "a weight is not finite")
        position = int(stream["position"]) if stream else 0
        require(position >= 0, "bad position")
        new["model"] = header["model"] | {
            "at_sample": position,
            "rotation_rad": _cfo_rad(header, arrays),
        }
    if stream:
        starts = {name: stream["starts"][name] for name in ("tx", "rx")}
        new["stream"] = {key: stream[key] for key in ("emitted", "frozen")} | {
            "starts": starts,
            "heard_from": 0,
            "lead_samples": 0,
            "events": stream.get("vigil", {}).get("events", []),
        }
    return new, {name: arrays[name] for name in _KEPT if name in arrays} | learnt


def _cfo_rad(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> float:
    """Format 1 held the tracker's last value, with its jitter; format 2 holds the mean."""
    fitted = float(header["fitted_rotation_rad"])
    tracked = float(arrays.get("rule_tracked_samples", 0))
    if fitted and tracked > header["model"]["fitted_samples"]:
        return float(arrays["rule_turned_rad"]) / tracked
    return fitted
