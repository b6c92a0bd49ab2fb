"""The tuning of the adaptive filters and their kernels."""

from typing import NamedTuple


class Filtering(NamedTuple):
    pass
