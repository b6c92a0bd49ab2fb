"""The algorithms, one row each: a basis, an adaptive filter, a label and a policy."""

from collections.abc import Callable
from dataclasses import dataclass

from sdrsic.core.filters.base import AdaptiveFilter, FilterSettings, Policy
from sdrsic.core.filters.block_lms import BlockLms
from sdrsic.core.model import Model


@dataclass(frozen=True)
class Algorithm:
    """With no `basis`, the user chooses one. `label` names it in tables and plots."""

    label: str
    basis: str | None
    filter: Callable[[Model, FilterSettings], AdaptiveFilter]
    policy: Policy


def _rls(model: Model, settings: FilterSettings) -> AdaptiveFilter:
    from sdrsic.core.filters.rls import Rls  # Late, since it imports numba.

    return Rls(model, settings)


def _textbook_lms(model: Model, settings: FilterSettings) -> AdaptiveFilter:
    from sdrsic.core.filters.textbook import TextbookLms, WhitenedTextbookLms

    general = settings.whitened or len(model.references) > 1
    return (WhitenedTextbookLms if general else TextbookLms)(model, settings)


_LMS = Policy()
_TEXTBOOK = Policy(supervised=False, per_sample=True, textbook=True)

ALGORITHMS = {
    "auto": Algorithm("auto", "auto", BlockLms, Policy(starts_from_fit=True, tracks=True)),
    "alms": Algorithm("ALMS", "alms", BlockLms, _LMS),
    "anlms": Algorithm("ANLMS", "anlms", BlockLms, _LMS),
    "linear": Algorithm("linear", "linear", BlockLms, _LMS),
    "ls": Algorithm(
        "least squares", None, BlockLms,
        Policy(starts_from_fit=True, learns=False, supervised=False, takes_step=False),
    ),
    "rls": Algorithm(
        "RLS", None, _rls, Policy(supervised=False, per_sample=True, takes_step=False)
    ),
}  # fmt: skip
TEXTBOOK = {
    "alms": Algorithm("ALMS", "alms", _textbook_lms, _TEXTBOOK),
    "anlms": Algorithm("ANLMS", "anlms", _textbook_lms, _TEXTBOOK),
}
