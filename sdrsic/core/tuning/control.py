"""The tuning of the supervisor."""

from typing import NamedTuple


class Control(NamedTuple):
    pass
