"""Checks on parameters, which may come from a file that anyone wrote."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from sdrsic.errors import InputError


def check_names(names: Iterable[str], known: list[str]) -> None:
    """Refuse a name that is no parameter, and suggest the nearest."""
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"did you mean {near[0]}?" if near else "docs/twin.md lists them."
            raise InputError(f"the twin has no parameter {name!r}; {hint}")


def number(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} is {value!r}; it must be a number, with no quotes or unit.")
    if not low <= value <= high:  # type: ignore[operator]
        raise InputError(f"{name} is {value!r}; it must be from {low:g} to {high:g}.")
    return float(value)


def whole_number(name: str, value: Any, low: float, high: float) -> int:
    if not number(name, value, low, high).is_integer():
        raise InputError(f"{name} is {value!r}; it must be a whole number.")
    return int(value)


def number_list(name: str, value: Any, low: float, high: float, *, most: int) -> tuple[float, ...]:
    if not isinstance(value, list | tuple | np.ndarray) or not 1 <= len(value) <= most:
        raise InputError(f"{name} must list 1 to {most} numbers, like [0, -10].")
    return tuple(number(name, each, low, high) for each in value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} is {value!r}; write true or false.")
    return value


def choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """One of `choices`, which may be written in any case."""
    if not isinstance(value, str) or value.lower() not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(choices)}.")
    return value.lower()
