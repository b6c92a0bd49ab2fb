"""Digital self-interference cancellation for full-duplex radios.

capture = sdrsic.load("captures/run1.npz")
result = sdrsic.cancel(capture)
result.residual, result.cancellation_db
"""

import importlib
from typing import TYPE_CHECKING, Any

from sdrsic.errors import DivergenceError, InputError, RadioError, SdrsicError
from sdrsic.version import __version__

if TYPE_CHECKING:
    from sdrsic.core.canceller import Canceller
    from sdrsic.recording import Capture, load
    from sdrsic.run.compare import compare, score
    from sdrsic.run.comparison import Comparison
    from sdrsic.run.live import cancel_live
    from sdrsic.run.offline import cancel
    from sdrsic.run.result import Result, Score

__all__ = [
    "Canceller",
    "Capture",
    "Comparison",
    "DivergenceError",
    "InputError",
    "RadioError",
    "Result",
    "Score",
    "SdrsicError",
    "__version__",
    "cancel",
    "cancel_live",
    "compare",
    "load",
    "score",
]

# Imported on first use, so that `sdrsic --help` does not wait for NumPy.
_HOMES = {
    "Canceller": "core.canceller",
    "Capture": "recording",
    "Comparison": "run.comparison",
    "Result": "run.result",
    "Score": "run.result",
    "cancel": "run.offline",
    "cancel_live": "run.live",
    "compare": "run.compare",
    "load": "recording",
    "score": "run.compare",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sdrsic' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sdrsic.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
