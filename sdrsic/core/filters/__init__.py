"""Adaptive filters: how the weights of any basis follow the residual."""

from sdrsic.core.filters.base import AdaptiveFilter, FilterSettings
from sdrsic.core.model import Model


def rls(model: Model, settings: FilterSettings) -> AdaptiveFilter:
    from sdrsic.core.filters import sample  # Late, since it imports numba.

    return sample.Rls(model, settings)


def textbook_lms(model: Model, settings: FilterSettings) -> AdaptiveFilter:
    from sdrsic.core.filters import sample

    return (sample.WhitenedTextbookLms if settings.whitened else sample.TextbookLms)(
        model, settings
    )
