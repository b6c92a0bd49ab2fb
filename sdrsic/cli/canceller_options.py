"""The options that choose a canceller."""

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

from sdrsic.cli.options import option

_option = partial(option, rich_help_panel="Canceller")

FreezeAfter = Annotated[
    float | None, _option("--freeze-after", "FRACTION", "Learn nothing past this fraction of RX.")
]
Delay = Annotated[int | None, _option("--delay", "SAMPLES", "How far RX lags TX; else found.")]


def _show_decisions(verbose: bool) -> bool:
    if verbose:
        logging.getLogger("sdrsic").setLevel(logging.DEBUG)
    return verbose


@dataclass(frozen=True)
class CancellerOptions:
    algorithm: Annotated[
        str, _option("--algorithm", "NAME", "auto, alms, anlms, linear, ls or rls.")
    ] = "auto"
    taps: Annotated[int | None, _option("--taps", "M", "Linear taps; else chosen.")] = None
    imd_taps: Annotated[int | None, _option("--imd-taps", "N", "Distortion taps; else chosen.")] = (
        None
    )
    step: Annotated[
        float | None, _option("--step", "FRACTION", "A fixed step size, from 0 to 1 (unstable).")
    ] = None
    delay_samples: Delay = None
    lead_in_samples: Annotated[
        int | None, _option("--lead-in", "SAMPLES", "Most samples to choose the model on.")
    ] = None
    order: Annotated[
        int | None, _option("--order", "ODD", "The polynomial's order; else chosen, or 7.")
    ] = None
    cross_terms: Annotated[
        bool, _option("--cross-terms/--no-cross-terms", None, "auto: try products across lags.")
    ] = True
    iq_terms: Annotated[
        bool, _option("--iq-terms/--no-iq-terms", None, "auto: try image and even-order terms.")
    ] = True
    oversample: Annotated[
        bool | None,
        _option("--oversample/--no-oversample", None, "auto: distort between samples too."),
    ] = None
    max_weights: Annotated[
        int | None, _option("--max-weights", "COUNT", "auto: most weights, to cap its cost.")
    ] = None
    prune_db: Annotated[
        float | None, _option("--prune", "DB", "auto: depth to give up for speed; 0, or 0.3 live.")
    ] = None
    relay: Annotated[
        bool, _option("--relay", None, "TX repeats what was received: use causal taps only.")
    ] = False
    keep_doppler_hz: Annotated[
        float | None, _option("--keep-doppler", "HZ", "Leave echoes alone that move this fast.")
    ] = None
    phase_tracking: Annotated[
        bool, _option("--phase-tracking/--no-phase-tracking", None, "auto: follow phase noise.")
    ] = True
    basis: Annotated[
        str | None,
        _option("--basis", "NAME", "ls and rls: auto, alms, anlms, linear or polynomial."),
    ] = None
    forgetting: Annotated[
        float | None, _option("--forgetting", "FACTOR", "rls: forgetting factor (0.9999).")
    ] = None
    textbook: Annotated[
        bool, _option("--textbook", None, "alms and anlms: the paper's recursion, exactly.")
    ] = False
    whitening: Annotated[
        bool, _option("--whiten", None, "With --textbook: add the paper's pre-whitening.")
    ] = False
    verbose: Annotated[
        bool, _option("--verbose", None, "Show each decision on stderr.", callback=_show_decisions)
    ] = field(default=False, compare=False)

    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `Canceller`."""
        values = vars(self) | {"whitening": self.whitening or None, "verbose": None}
        return {name: value for name, value in values.items() if value is not None}
