"""Update rules: how the weights of any basis follow the residual."""

from dataclasses import replace

from sdrsic.core.model import Model
from sdrsic.core.rules.base import Rule
from sdrsic.core.rules.block import BlockRule
from sdrsic.core.settings import Settings


def starting_point(settings: Settings, fitted: Model) -> Model:
    """`fitted`, or for a rule that learns from nothing, its taps with no weights."""
    if settings.starts_from_fit:
        return fitted
    return replace(fitted, weights=0 * fitted.weights, fitted_samples=0)


def make_rule(settings: Settings, model: Model, position: int) -> Rule:
    """The rule that `settings` ask for, about to cancel RX sample `position` with `model`."""
    rule: Rule
    if settings.sample_by_sample:
        from sdrsic.core.rules import sample  # Late, since it imports numba.

        if not settings.textbook:
            rule = sample.RlsRule(model, settings)
        elif settings.whitening is None or settings.whitening is False:
            rule = sample.TextbookRule(model, settings)
        else:
            rule = sample.WhitenedTextbookRule(model, settings)
    else:
        rule = BlockRule(model, settings)
    rule.start(model, position)
    return rule
