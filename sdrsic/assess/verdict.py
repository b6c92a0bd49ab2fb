"""What keeps the residual where it is.

Each cause has a test that gives its share of the error. The largest is named, if it matters.
"""

from dataclasses import dataclass

import numpy as np

from sdrsic.assess.advice import ADVICE, Limit, Setup, advised
from sdrsic.assess.clipping import at_rails
from sdrsic.assess.evidence import Ending
from sdrsic.assess.leftover import Suspects
from sdrsic.assess.phase_noise import about_slow_gain, phase_variance
from sdrsic.assess.regression import fitted
from sdrsic.dsp.samples import mean_power
from sdrsic.units import from_db

AT_FLOOR_DB = 1.0
BELOW_FLOOR_DB = -1.5  # Two measurements of one floor differ by less.
_OVER_FLOOR_DB = 3.0  # From here on, most of the error is not the receiver's noise.
_ROUNDING = 1e-11  # Of the power of RX.
_LEAST_SAMPLES, _MOST_SAMPLES = 200, 1 << 13
_WORTH_NAMING = 0.3  # Of the error above the noise: removing less would gain under 1.5 dB.
_BEYOND_DOUBT = 0.1  # Of the whole error, however little of that is above the noise.
_MOVES = 0.02  # Of the error. A still channel shows under a tenth of this.
_GROWS = 1.3  # Noise is as loud under weak interference as under strong.
_WRONG_WEIGHTS = "wrong weights"  # Whether that is drift takes a test of its own.


@dataclass(frozen=True, kw_only=True)
class Context:
    """What the ending alone does not show.

    `error_power` is over the `scored` span, in the units of RX. `signal_in_noise` says why the
    noise recording is more than noise, if it is. `own_lags` are those of the model's linear taps;
    they and `setup` are None if the residual is not ours. `once_better`: weights that no longer
    adapt once cancelled the same kind of TX clearly deeper. `corrected`: the model was, in the
    scored span.
    """

    scored: range
    error_power: float
    above_noise_db: float | None
    signal_in_noise: str | None = None
    own_lags: frozenset[int] | None = None
    setup: Setup | None = None
    once_better: bool = False
    corrected: bool = False

    @property
    def above_floor_db(self) -> float | None:
        """A noise recording that is louder than the residual is no floor."""
        above_db = self.above_noise_db
        return None if above_db is None or above_db < BELOW_FLOOR_DB else above_db


def find_limit(ending: Ending, context: Context) -> Limit:
    cause = _cause(ending, context)
    if cause == "noise floor" and context.signal_in_noise:
        advice = f"{ADVICE[cause]} That may be a far end, for it {context.signal_in_noise}."
        return Limit("noise or another signal", advice)
    if cause == "noise or another signal" and context.above_noise_db is None:
        return Limit(cause, f"{ADVICE[cause]} A recording with TX silent would show the floor.")
    return advised(cause, context.setup)


def _worst_part(ending: Ending, scored: range) -> Ending:
    """The last samples may lie in a gap of TX, where nothing is left to find."""
    error, earliest = ending.error, max(scored.start - ending.start, 0) + _MOST_SAMPLES
    stops = range(len(ending), earliest, -_MOST_SAMPLES // 2) or [len(ending)]
    worst = max(stops, key=lambda stop: mean_power(error[:stop][-_MOST_SAMPLES:]))
    return ending.last(_MOST_SAMPLES, stop=worst)


def _cause(whole: Ending, context: Context) -> str:
    ending = _worst_part(whole, context.scored)
    above_db, error = context.above_floor_db, ending.error
    power = mean_power(error)
    if above_db is not None and above_db < AT_FLOOR_DB:
        return "noise floor"
    if context.error_power < _ROUNDING * ending.rx_rms**2:
        return "precision"
    # Tests say nothing of an error that lies outside the samples that they see.
    seen = power * ending.rx_rms**2 / context.error_power
    if context.corrected and seen < 1 / 2:
        return "abrupt change"
    if len(error) < _LEAST_SAMPLES or seen < 1 / 4:
        return "unknown"
    above_noise = 1 if above_db is None else 1 - from_db(-above_db)
    least = power * max(_WORTH_NAMING * above_noise, _BEYOND_DOUBT)
    # First, since clipping would pass for distortion too.
    unclipped = error[~at_rails(ending.rx, ending.tx)]
    if power - mean_power(unclipped) > least:
        return "clipping"

    relay = context.setup is not None and context.setup.settings.relay
    suspects = Suspects(ending, context.own_lags or frozenset(), causal=relay)
    powers, rest = _powers(ending, context, suspects)
    cause = max(powers, key=lambda name: powers[name])
    if powers[cause] > least:
        if cause != _WRONG_WEIGHTS:
            return cause
        return "drift" if context.once_better else _why_weights_are_wrong(whole, context, power)
    unexplained = mean_power(rest) - powers["phase noise"] - powers[_WRONG_WEIGHTS]
    apart = power - unexplained < 1.5 * least + 100 / len(error) * power
    if not apart or suspects.growth(rest) >= _GROWS:
        return "unknown"
    return "another signal" if (above_db or 0) > _OVER_FLOOR_DB else "noise or another signal"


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


def _why_weights_are_wrong(ending: Ending, context: Context, error_power: float) -> str:
    """RX is asked whether the channel moves, since the residual moves with the weights too."""
    suspects = Suspects(ending, context.own_lags or frozenset())
    rest = suspects.take_apart(suspects.left_by_still_weights()[0]).rest
    moving = suspects.moving_power(rest)
    if moving <= _MOVES * error_power:
        # A batch fit has nothing to converge: the channel was another, or the fit was misled.
        is_batch = context.setup is not None and not context.setup.settings.policy.learns
        return "unknown" if is_batch else "unsettled weights"
    # Another TX that shares a preamble with ours passes for a channel that moves, but only there.
    above_db = context.above_floor_db
    noise = 0 if above_db is None else error_power * from_db(-above_db)
    return "drift" if moving > _WORTH_NAMING * (mean_power(rest) - noise) else "unknown"
