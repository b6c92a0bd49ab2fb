"""The tuning of finding TX in RX."""

from typing import NamedTuple


class Acquisition(NamedTuple):
    pass
