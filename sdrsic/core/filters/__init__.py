"""Update rules: how the weights of any basis follow the residual."""

from dataclasses import replace

from sdrsic.core.filters.base import AdaptiveFilter
from sdrsic.core.filters.block_lms import BlockLms
from sdrsic.core.model import Model
from sdrsic.core.settings import Settings


def starting_point(settings: Settings, fitted: Model) -> Model:
    """`fitted`, or for a rule that learns from nothing, its taps with no weights."""
    if settings.starts_from_fit:
        return fitted
    return replace(fitted, weights=0 * fitted.weights, fitted_samples=0)


def make_filter(settings: Settings, model: Model, position: int) -> AdaptiveFilter:
    """The rule that `settings` ask for, about to cancel RX sample `position` with `model`."""
    rule: AdaptiveFilter
    if settings.sample_by_sample:
        from sdrsic.core.filters import sample  # Late, since it imports numba.

        if not settings.textbook:
            rule = sample.Rls(model, settings)
        elif settings.whitening is None or settings.whitening is False:
            rule = sample.TextbookLms(model, settings)
        else:
            rule = sample.WhitenedTextbookLms(model, settings)
    else:
        rule = BlockLms(model, settings)
    rule.start(model, position)
    return rule
