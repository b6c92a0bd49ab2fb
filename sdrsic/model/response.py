"""What a fit learnt of one measured transceiver, as plain data."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sdrsic.errors import InputError
from sdrsic.model import validation

_Shape = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _odd_order(order: int) -> _Shape:
    return lambda x, power: x * power ** (order // 2)


# Functions of x and |x|^2. Saved twins refer to them by name, so none may change.
SHAPES: dict[str, _Shape] = {
    "x": lambda x, power: x,
    "x*": lambda x, power: x.conj(),
    **{f"x|x|^{order - 1}": _odd_order(order) for order in range(3, 14, 2)},
    "x^3": lambda x, power: x * x * x,
    "x*|x|^2": lambda x, power: x.conj() * power,
    "x*^3": lambda x, power: (x * x * x).conj(),
    "|x|^2": lambda x, power: power.astype(complex),
    "x^2": lambda x, power: x * x,
}
_MOST_VALUES = 1024
_HUGE = 1e100


def shape(name: str, x: np.ndarray) -> np.ndarray:
    """`x` is TX over the peak seen in the fit. Beyond that peak the envelope's gain is held."""
    return SHAPES[name](x, np.minimum(x.real**2 + x.imag**2, 1))


@dataclass(frozen=True, kw_only=True)
class Term:
    """One function of TX, and the filter through which it reaches RX."""

    name: str
    first_lag: int
    real: tuple[float, ...]
    imag: tuple[float, ...]

    @property
    def taps(self) -> np.ndarray:
        return np.array(self.real) + 1j * np.array(self.imag)


@dataclass(frozen=True, kw_only=True)
class Response:
    """RX is the sum of the terms, plus DC, plus noise that stands for all that they miss.

    The twin's samples are the capture's times `tx_scale` and `rx_scale`. Its RX comes
    `shift_samples` later than the capture's, so that it is causal. Spectra run from minus to plus
    half the sample rate.
    """

    tx_scale: float
    rx_scale: float
    shift_samples: int
    conjugated: bool  # I and Q are swapped between TX and RX.
    input_peak: float
    dc: tuple[float, ...]
    noise_power: float
    tx_spectrum_db: tuple[float, ...]
    noise_spectrum_db: tuple[float, ...]
    terms: tuple[Term, ...]

    @property
    def occupancy(self) -> float:
        """The share of the sampled band in which TX was within 10 dB of its peak."""
        levels_db = np.array(self.tx_spectrum_db)
        return float(np.mean(levels_db > levels_db.max() - 10))

    @classmethod
    def from_table(cls, table: Any) -> Self:
        """The inverse of `dataclasses.asdict`, checking every value."""
        _check_keys(cls, table)
        terms = table["terms"]
        if not isinstance(terms, list | tuple) or not 1 <= len(terms) <= len(SHAPES):
            raise InputError(f"the response must have 1 to {len(SHAPES)} terms; fit it again.")

        def positive(name: str) -> float:
            return validation.number(name, table[name], 1 / _HUGE, _HUGE)

        def spectrum(name: str) -> tuple[float, ...]:
            return validation.number_list(name, table[name], -400, 400, most=_MOST_VALUES)

        return cls(
            tx_scale=positive("tx_scale"),
            rx_scale=positive("rx_scale"),
            shift_samples=validation.whole_number("shift_samples", table["shift_samples"], 0, 1e7),
            conjugated=validation.flag("conjugated", table["conjugated"]),
            input_peak=positive("input_peak"),
            dc=validation.number_list("dc", table["dc"], -_HUGE, _HUGE, most=2),
            noise_power=positive("noise_power"),
            tx_spectrum_db=spectrum("tx_spectrum_db"),
            noise_spectrum_db=spectrum("noise_spectrum_db"),
            terms=tuple(map(_term, terms)),
        )


def _term(table: Any) -> Term:
    _check_keys(Term, table)
    real, imag = (
        validation.number_list(part, table[part], -_HUGE, _HUGE, most=_MOST_VALUES)
        for part in ("real", "imag")
    )
    name = validation.choice("a term's name", table["name"], SHAPES)
    if len(real) != len(imag):
        raise InputError(f"term {name} has {len(real)} real parts and {len(imag)} imaginary ones.")
    first_lag = validation.whole_number("first_lag", table["first_lag"], 0, _MOST_VALUES)
    return Term(name=name, first_lag=first_lag, real=real, imag=imag)


def _check_keys(kind: type, table: Any) -> None:
    names = [field.name for field in dataclasses.fields(kind)]
    if missing := [name for name in names if not isinstance(table, dict) or name not in table]:
        raise InputError(f"the fitted response lacks {missing[0]}; run sdrsic fit-twin again.")
    validation.check_names(table, names)
