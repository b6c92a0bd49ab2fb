"""Every number that steers a decision, by subject, each with its unit and its reason.

A name ends in its unit. A `_ratio` or a `_share` is one of powers, unless it says otherwise. Most
values were found by trial, on the twin and on the recordings in docs/results.md. Named tuples are
frozen, and numba compiles their fields as constants.
"""

from typing import NamedTuple

from sdrsic.core.tuning.acquisition import Acquisition
from sdrsic.core.tuning.control import Control
from sdrsic.core.tuning.filtering import Filtering
from sdrsic.core.tuning.fitting import Fitting


class Tuning(NamedTuple):
    acquisition: Acquisition = Acquisition()
    fitting: Fitting = Fitting()
    filtering: Filtering = Filtering()
    control: Control = Control()


TUNING = Tuning()
