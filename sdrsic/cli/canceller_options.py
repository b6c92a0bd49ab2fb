"""The options that choose a canceller."""

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

from sdrsic.cli.options import option

_option = partial(option, rich_help_panel="Canceller")

FreezeAfter = Annotated[
    float | None, _option("--freeze-after", "FRACTION", "Stop adapting after this fraction of RX.")
]
Delay = Annotated[
    int | None, _option("--delay", "SAMPLES", "How far RX lags TX. Default: estimated.")
]


def _show_decisions(verbose: bool) -> bool:
    if verbose:
        logging.getLogger("sdrsic").setLevel(logging.DEBUG)
    return verbose


@dataclass(frozen=True)
class CancellerOptions:
    algorithm: Annotated[
        str,
        _option(
            "--algorithm",
            "NAME",
            "auto (picks its model from the data), linear (LMS), alms (augmented, or widely "
            "linear, LMS), anlms (augmented nonlinear LMS), ls (least squares) or rls (recursive "
            "least squares).",
        ),
    ] = "auto"
    taps: Annotated[
        int | None,
        _option(
            "--taps",
            "M",
            "Length of the linear filter. Giving it turns off the search for far echoes. Default: "
            "chosen from the data.",
        ),
    ] = None
    imd_taps: Annotated[
        int | None,
        _option(
            "--imd-taps",
            "N",
            "Length of the filter on the amplifier's distortion (IMD). Default: chosen.",
        ),
    ] = None
    step: Annotated[
        float | None,
        _option(
            "--step",
            "FRACTION",
            "A fixed LMS step size, as a fraction of the largest stable one, like 0.1. Default: "
            "it varies; 0.05 with --textbook.",
        ),
    ] = None
    delay_samples: Delay = None
    lead_in_samples: Annotated[
        int | None,
        _option("--lead-in", "SAMPLES", "Longest training segment, on which the model is chosen."),
    ] = None
    order: Annotated[
        int | None,
        _option(
            "--order",
            "ODD",
            "Highest order of the amplifier's polynomial. Default: chosen; 7 for --basis "
            "polynomial.",
        ),
    ] = None
    cross_terms: Annotated[
        bool,
        _option(
            "--cross-terms/--no-cross-terms",
            None,
            "auto: try products of samples at different lags, as in a generalised memory "
            "polynomial.",
        ),
    ] = True
    iq_terms: Annotated[
        bool, _option("--iq-terms/--no-iq-terms", None, "auto: try I/Q image and even-order terms.")
    ] = True
    oversample: Annotated[
        bool | None,
        _option(
            "--oversample/--no-oversample",
            None,
            "auto: oversample the amplifier's model, against aliasing. Default: where it helps.",
        ),
    ] = None
    max_weights: Annotated[
        int | None,
        _option(
            "--max-weights", "COUNT", "auto: limit the number of weights, and so the CPU load."
        ),
    ] = None
    prune_db: Annotated[
        float | None,
        _option(
            "--prune",
            "DB",
            "auto: drop terms for speed, losing up to this much cancellation. Default: 0; 0.3 in "
            "`live`.",
        ),
    ] = None
    relay: Annotated[
        bool,
        _option(
            "--relay",
            None,
            "For a relay, whose TX repeats the signal of interest: use causal taps only.",
        ),
    ] = False
    keep_doppler_hz: Annotated[
        float | None,
        _option("--keep-doppler", "HZ", "For radar: keep echoes with at least this Doppler shift."),
    ] = None
    phase_tracking: Annotated[
        bool, _option("--phase-tracking/--no-phase-tracking", None, "auto: track phase noise.")
    ] = True
    basis: Annotated[
        str | None,
        _option(
            "--basis",
            "NAME",
            "ls and rls: auto, alms, anlms, linear or polynomial (a widely linear memory "
            "polynomial).",
        ),
    ] = None
    forgetting: Annotated[
        float | None,
        _option("--forgetting", "FACTOR", "rls: the forgetting factor. Default: 0.9999."),
    ] = None
    textbook: Annotated[
        bool,
        _option(
            "--textbook",
            None,
            "alms and anlms: adapt sample by sample, exactly as in Li et al. (2018).",
        ),
    ] = False
    whitening: Annotated[
        bool, _option("--whiten", None, "With --textbook: pre-whiten the regressor.")
    ] = False
    verbose: Annotated[
        bool,
        _option(
            "--verbose", None, "Log the canceller's decisions on stderr.", callback=_show_decisions
        ),
    ] = field(default=False, compare=False)

    def settings(self) -> dict[str, Any]:
        """The keyword arguments of `Canceller`."""
        values = vars(self) | {"whitening": self.whitening or None, "verbose": None}
        return {name: value for name, value in values.items() if value is not None}
