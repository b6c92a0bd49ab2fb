"""What a user may choose about a canceller. Every choice left open is made from the lead-in."""

import difflib
import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import numpy as np

from sdrsic.core.algorithms import ALGORITHMS, TEXTBOOK, Algorithm
from sdrsic.core.filters.base import AdaptiveFilter, FilterSettings, Policy
from sdrsic.core.model import Model
from sdrsic.core.tuning import TUNING
from sdrsic.errors import InputError

BASES = ("auto", "alms", "anlms", "linear", "polynomial")
OwnBasis = Mapping[str, tuple[Callable[[np.ndarray], np.ndarray], Iterable[int]]]
MOST_TAPS = 256
HIGHEST_ORDER, POLYNOMIAL_ORDER = 21, 7


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The keyword arguments of `Canceller`, which documents them."""

    algorithm: str = "auto"
    basis: str | OwnBasis | None = None
    taps: int | None = None
    imd_taps: int | None = None
    order: int | None = None
    cross_terms: bool = True
    iq_terms: bool = True
    oversample: bool | None = None
    max_weights: int | None = None
    delay_samples: int | None = None
    step: float | None = None
    forgetting: float = 0.9999
    lead_in_samples: int | None = None
    textbook: bool = False
    mu: float | None = None
    imd_gain: float = 1.0
    whitening: bool | np.ndarray | None = None
    phase_tracking: bool = True
    keep_doppler_hz: float | None = None
    sample_rate_hz: float | None = None
    relay: bool = False
    prune_db: float | None = None

    @classmethod
    def named(cls, **values: Any) -> "Settings":
        names = [field.name for field in fields(cls)]
        for name in values.keys() - set(names):
            near = difflib.get_close_matches(name, names, 1, 0.5)
            fix = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(names)}."
            raise InputError(f"there is no setting {name!r}; {fix}")
        return cls(**values)

    def __post_init__(self) -> None:
        for name in ("algorithm", "basis"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, getattr(self, name).lower())
        _require_choice("algorithm", self.algorithm, ALGORITHMS)
        if self.textbook and self.algorithm not in TEXTBOOK:
            raise InputError("the paper has only alms and anlms; choose one for textbook mode.")
        if not isinstance(self.basis, str | None):
            object.__setattr__(self, "basis", _checked_basis(self.basis))
        elif self.basis is not None:
            _require_choice("basis", self.basis, BASES)
            if self.row.basis not in (None, self.basis):
                raise InputError(f"{self.algorithm} has its own basis; choose one for ls or rls.")
        for name, least, most in (
            ("taps", 1, MOST_TAPS),
            ("imd_taps", 0, MOST_TAPS),
            ("order", 1, HIGHEST_ORDER),
            ("max_weights", 1, 4 * MOST_TAPS),
            ("delay_samples", -(2**40), 2**40),
            ("lead_in_samples", 256, 2**20),
        ):
            value = getattr(self, name)
            if value is not None:
                if not isinstance(value, Integral) or not least <= int(value) <= most:
                    raise InputError(
                        f"{name} must be a whole number from {least} to {most}, not {value}."
                    )
                object.__setattr__(self, name, int(value))
        if self.order is not None and self.order % 2 == 0:
            raise InputError(f"order must be odd, such as {self.order + 1}.")
        if not 0 <= (self.prune_db or 0) <= 10:
            raise InputError(f"prune_db must be from 0 to 10, not {self.prune_db}.")
        if not 0.9 <= self.forgetting <= 1:
            raise InputError(f"forgetting must be from 0.9 to 1, not {self.forgetting}.")
        for name in ("step", "mu", "imd_gain", "keep_doppler_hz", "sample_rate_hz"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number, not {value}.")
        self._check_combination()

    def _check_combination(self) -> None:
        polynomial = self.basis_name == "polynomial"
        shaped = (self.order and not polynomial) or self.oversample is not None
        if self.basis_name != "auto" and (shaped or not self.cross_terms or not self.iq_terms):
            raise InputError(
                f"the {self.basis_name} basis is fixed. Order, cross terms, I/Q terms and "
                "oversampling shape the auto basis: leave them out, or use auto."
            )
        if polynomial and (self.imd_taps is not None or self.least_weights > 4 * MOST_TAPS):
            raise InputError(
                f"the polynomial basis has every term on all its taps, up to {4 * MOST_TAPS:,} "
                "weights. Leave imd_taps out, and use a lower order or fewer taps."
            )
        if self.lead_in_samples and self.lead_in_samples < 3 * self.least_weights:
            raise InputError(
                f"too few samples: a lead-in for {self.least_weights:,} weights needs "
                f"{3 * self.least_weights:,}. Use a longer one, or fewer taps."
            )
        if self.relay and (self.delay_samples or 0) < 0:
            raise InputError("a relay's own TX cannot come before it is sent; give a delay from 0.")
        if self.basis_name == "own" and (self.textbook or self.taps or self.imd_taps):
            raise InputError("your own basis brings its lags; leave out taps and textbook mode.")
        if self.keep_doppler_hz and (self.policy.per_sample or self.step):
            raise InputError(
                "a Doppler to keep sets the step size; leave out step, rls and textbook mode."
            )
        if self.step is not None and not self.policy.takes_step:
            raise InputError(f"{self.algorithm} takes no step; leave it out.")
        if self.textbook:
            if self.mu is not None and self.step is not None:
                raise InputError(
                    "give either mu (absolute) or step (relative to the largest stable)."
                )
        elif self.mu is not None or self.whitening is not None or self.imd_gain != 1:
            raise InputError("mu, imd_gain and whitening belong to textbook mode; turn that on.")
        elif self.step is not None and self.step >= 1:
            raise InputError(
                f"a step of {self.step:g} times the largest stable one would diverge. "
                "Use a fraction below 1, such as 0.1, or leave it out."
            )

    @property
    def basis_name(self) -> str:
        if not isinstance(self.basis, str | None):
            return "own"
        return self.row.basis or self.basis or "auto"

    @property
    def kept_doppler_cycles(self) -> float | None:
        """`keep_doppler_hz`, in cycles a sample."""
        if self.keep_doppler_hz and not self.sample_rate_hz:
            raise InputError(
                "a Doppler in Hz needs the sample rate; give --sample-rate (sample_rate_hz)."
            )
        return self.keep_doppler_hz and self.keep_doppler_hz / (self.sample_rate_hz or 1)

    @property
    def row(self) -> Algorithm:
        return (TEXTBOOK if self.textbook else ALGORITHMS)[self.algorithm]

    @property
    def policy(self) -> Policy:
        """Trackers, or weights that converge from zero, would remove a Doppler that is to stay."""
        policy = self.row.policy
        return (
            replace(policy, tracks=False, starts_from_fit=True) if self.keep_doppler_hz else policy
        )

    def make_filter(self, model: Model, position: int) -> AdaptiveFilter:
        """Its adaptive filter, about to cancel RX sample `position` with `model`."""
        whitened = self.whitening is not None and self.whitening is not False
        chosen = FilterSettings(
            self.policy, self.step, self.forgetting, self.imd_gain, whitened,
            self.phase_tracking, self.kept_doppler_cycles,
        )  # fmt: skip
        adaptive = self.row.filter(model, chosen)
        adaptive.start(model, position)
        return adaptive

    def starting_point(self, fitted: Model) -> Model:
        """`fitted`, or for a filter that learns from nothing, its taps with no weights."""
        if self.policy.starts_from_fit:
            return fitted
        return replace(fitted, weights=0 * fitted.weights, fitted_samples=0)

    @property
    def stream_lead_in_samples(self) -> int:
        return self.lead_in_samples or TUNING.control.schedule.lead_in_samples

    @property
    def allowed_prune_db(self) -> float:
        return TUNING.fitting.selection.stream_prune_db if self.prune_db is None else self.prune_db

    def require_references(self, count: int) -> None:
        if count > 1 and self.textbook:
            raise InputError("the paper's recursion has one TX channel; leave textbook mode.")

    def for_a_recording(self) -> "Settings":
        """There is no hurry, so no depth is given up for speed unless that is asked for."""
        return replace(self, prune_db=self.prune_db or 0.0)

    @property
    def least_weights(self) -> int:
        """For each reference, as far as the taps are given."""
        if self.basis_name == "polynomial":
            terms = (self.order or POLYNOMIAL_ORDER) // 2 + 1
            return terms * (terms + 1) * (self.taps or 0)
        return 2 * ((self.taps or 0) + (self.imd_taps or 0))

    @property
    def most_weights(self) -> int:
        """Taps that were asked for must not crowd the distortion out, unless a cap says so."""
        return self.max_weights or 224 + 2 * ((self.taps or 0) + (self.imd_taps or 0))

    def chosen(self) -> dict[str, Any]:
        """The settings that differ from their defaults, as JSON can hold them."""
        values = {field.name: (getattr(self, field.name), field.default) for field in fields(self)}
        return {
            name: _plain(value)
            for name, (value, default) in values.items()
            if isinstance(value, np.ndarray) or value != default
        }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: list(lags) for name, (_, lags) in value.items()}
    return True if isinstance(value, np.ndarray) else np.array(value).item()


def _checked_basis(basis: Any) -> OwnBasis:
    try:
        terms = {
            str(name): (function, sorted({operator.index(lag) for lag in lags}))
            for name, (function, lags) in basis.items()
        }
    except (AttributeError, TypeError, ValueError):
        terms = {}
    if not terms or not all(callable(function) and lags for function, lags in terms.values()):
        raise InputError(
            "a basis of your own maps each name to a function of TX and its lags, such as "
            '{"x": (lambda x: x, range(-4, 9))}.'
        )
    every = [abs(lag) for _, lags in terms.values() for lag in lags]
    if max(every) > MOST_TAPS or len(every) > 4 * MOST_TAPS:
        raise InputError(
            f"a basis may have {4 * MOST_TAPS:,} taps, at lags of up to {MOST_TAPS} either way "
            "from the strongest path. Use fewer, or nearer ones."
        )
    return terms


def _require_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"there is no {name} {value!r}; choose from {', '.join(choices)}.")
