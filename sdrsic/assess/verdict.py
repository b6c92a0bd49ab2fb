"""What keeps the residual where it is, and what to try next.

Each cause has a test that gives its share of the error. The largest is named, if it matters.
"""

from dataclasses import dataclass

import numpy as np

from sdrsic.assess.clipping import at_rails
from sdrsic.assess.evidence import Ending
from sdrsic.assess.leftover import Suspects
from sdrsic.assess.phase_noise import about_slow_gain, phase_variance
from sdrsic.assess.regression import fitted
from sdrsic.dsp.samples import mean_power
from sdrsic.units import from_db

AT_FLOOR_DB = 1.0
_ROUNDING = 1e-11  # Of the power of RX.
_LEAST_SAMPLES, _MOST_SAMPLES = 200, 1 << 13
_WORTH_NAMING = 0.3  # Of the error above the noise: mending less would gain under 1.5 dB.
_BEYOND_DOUBT = 0.1  # Of the whole error, however little of that is above the noise.
_MOVES = 0.02  # Of the error. A still channel shows under a tenth of this.
_GROWS = 1.3  # Noise is as loud under weak interference as under strong.
_WRONG_WEIGHTS = "wrong weights"  # Whether that is drift takes a test of its own.


@dataclass(frozen=True)
class Limit:
    """`cause` is one of the keys of `ADVICE`."""

    cause: str
    advice: str


ADVICE = {
    "noise floor": "Nothing is left to cancel; only a quieter receiver would do better.",
    "precision": "The residual is at the rounding error of single precision.",
    "abrupt change": "The score counts the samples before the canceller had mended its model.",
    "clipping": "The error sits in the clipped samples. Lower the RX gain, or the TX gain.",
    "echo": "A delayed copy of TX is left.",
    "unmodelled distortion": "Back the amplifier off, or record for longer to fit a richer model.",
    "phase noise": "If the radio allows it, run TX and RX from one oscillator.",
    "drift": "The channel, or its gain, changes faster than the weights. Steady the set-up.",
    "unsettled weights": "The channel is still, but the weights are off. Record for longer, or "
    "change the step.",
    "DC offset": "A constant is left; subtract the mean.",
    "noise or another signal": "No test ties what is left to TX: receiver noise, or a far end.",
    "unknown": "No test names a cause for what is left, or rules out that it comes from TX.",
}


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the ending alone does not show.

    `error_power` is over the `scored` span, in the units of RX. `own_lags` are those of the model's
    linear taps, or None if the residual is not ours. `once_better`: weights that no longer adapt
    once cancelled the same kind of TX clearly deeper. `mended`: the model was, in the scored span.
    """

    scored: range
    error_power: float
    above_noise_db: float | None
    own_lags: frozenset[int] | None = None
    fixed_basis: bool = False
    keeps_doppler: bool = False
    adapts: bool = True
    once_better: bool = False
    mended: bool = False


def find_limit(ending: Ending, context: Context) -> Limit:
    cause = _cause(ending, context)
    advice = ADVICE[cause]
    if context.keeps_doppler and cause in ("echo", "drift"):
        return Limit("echo", f"{ADVICE['echo']} Those that move are kept, as you asked.")
    if cause == "unmodelled distortion" and context.fixed_basis:
        advice = "Try the auto algorithm, whose basis is richer."
    elif cause == "echo" and context.fixed_basis:
        advice += " Try the auto algorithm, or more taps."
    elif cause == "echo" and context.own_lags is not None:
        advice += " Record for longer, or remove what reflects it."
    elif cause in ("drift", "DC offset", "phase noise") and not context.adapts:
        advice += " A canceller that goes on adapting may follow it."
    return Limit(cause, advice)


def _worst_part(ending: Ending, scored: range) -> Ending:
    """The last samples may lie in a gap of TX, where nothing is left to find."""
    error, earliest = ending.error, max(scored.start - ending.start, 0) + _MOST_SAMPLES
    stops = range(len(ending), earliest, -_MOST_SAMPLES // 2) or [len(ending)]
    worst = max(stops, key=lambda stop: mean_power(error[:stop][-_MOST_SAMPLES:]))
    return ending.last(_MOST_SAMPLES, stop=worst)


def _cause(whole: Ending, context: Context) -> str:
    ending = _worst_part(whole, context.scored)
    above_db, error = context.above_noise_db, ending.error
    power = mean_power(error)
    if above_db is not None and above_db < AT_FLOOR_DB:
        return "noise floor"
    if context.error_power < _ROUNDING * ending.rx_rms**2:
        return "precision"
    # Tests say nothing of an error that lies outside the samples that they see.
    seen = power * ending.rx_rms**2 / context.error_power
    if context.mended and seen < 1 / 2:
        return "abrupt change"
    if len(error) < _LEAST_SAMPLES or seen < 1 / 4:
        return "unknown"
    above_noise = 1 if above_db is None else 1 - from_db(-above_db)
    least = power * max(_WORTH_NAMING * above_noise, _BEYOND_DOUBT)
    # First, since clipping would pass for distortion too.
    unclipped = error[~at_rails(ending.rx, ending.tx)]
    if power - mean_power(unclipped) > least:
        return "clipping"

    suspects = Suspects(ending, context.own_lags or frozenset())
    powers, rest = _powers(ending, context, suspects)
    cause = max(powers, key=lambda name: powers[name])
    if powers[cause] > least:
        if cause != _WRONG_WEIGHTS:
            return cause
        drifts = context.once_better or _moves(whole, context, power)
        return "drift" if drifts else "unsettled weights"
    unexplained = mean_power(rest) - powers["phase noise"] - powers[_WRONG_WEIGHTS]
    apart = power - unexplained < 1.5 * least + 100 / len(error) * power
    return "noise or another signal" if apart and suspects.growth(rest) < _GROWS else "unknown"


def _powers(
    ending: Ending, context: Context, suspects: Suspects
) -> tuple[dict[str, float], np.ndarray]:
    """The power that each cause accounts for, and the error less all that is steady."""
    power = mean_power(ending.error)
    parts = suspects.take_apart(ending.error)
    interference, _ = about_slow_gain(ending)
    # A steady turn of phase is a carrier offset, and no noise.
    ramp = interference * np.linspace(-1, 1, len(interference))
    untilted = parts.rest - fitted(ramp[None], parts.rest)
    phase = phase_variance(interference, untilted) * mean_power(interference)
    moving = max(suspects.moving_power(parts.rest) - phase, 0)

    jitter = 0.0  # What weights that stood still would not have left.
    if context.own_lags is not None:
        unmodelled, weights = suspects.left_by_still_weights()
        jitter = power - parts.dc - mean_power(unmodelled) * (1 + 4 * weights / len(ending))
    powers = {
        "echo": parts.near - parts.own + parts.far,
        "unmodelled distortion": parts.distortion + suspects.peaky_power(parts.rest),
        "phase noise": phase,
        "DC offset": parts.dc,
        _WRONG_WEIGHTS: max(parts.own + moving, jitter),
    }
    return powers, parts.rest


def _moves(ending: Ending, context: Context, error_power: float) -> bool:
    """Whether the channel does. RX is asked, since the residual moves with the weights too."""
    suspects = Suspects(ending, context.own_lags or frozenset())
    rest = suspects.take_apart(suspects.left_by_still_weights()[0]).rest
    return suspects.moving_power(rest) > _MOVES * error_power
