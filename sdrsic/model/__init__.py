"""The digital twin, its link budget, and the paper's theory."""

from sdrsic.model.budget import LinkBudget, link_budget
from sdrsic.model.fit import TwinFit, fit_twin
from sdrsic.model.settings import TwinSettings
from sdrsic.model.settings_file import load_twin, save_twin
from sdrsic.model.twin import Twin
from sdrsic.model.two_stations import TwinLink
from sdrsic.model.waveforms import Transmitter

__all__ = [
    "LinkBudget",
    "Transmitter",
    "Twin",
    "TwinFit",
    "TwinLink",
    "TwinSettings",
    "fit_twin",
    "link_budget",
    "load_twin",
    "save_twin",
]
