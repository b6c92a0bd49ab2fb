"""The paper's analysis of ALMS and ANLMS, for white Gaussian TX, with its misprints corrected.

s is the power of x, k the Tx mixer's gain, M the linear taps, N the IMD taps and mu the step.
"""

from sdrsic.model.theory import alms, anlms
from sdrsic.model.theory.point import OperatingPoint

__all__ = ["OperatingPoint", "alms", "anlms"]
