"""The tuning of the choice of a model."""

from typing import NamedTuple


class Fitting(NamedTuple):
    pass
