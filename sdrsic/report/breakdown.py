"""What is left of RX as each kind of term in the model is taken away.

The weights themselves cannot say: a gain curve may hold a linear part, and a filtered input holds
an image. So the model's output is split instead. Its linear part is all that a filter on TX can
make of it, its image what a filter on conj(TX) adds, and the rest is nonlinear.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sdrsic.assess.assessment import Assessment
from sdrsic.assess.evidence import NEAR_REACH, Ending
from sdrsic.assess.regression import fitted, weights_for
from sdrsic.dsp.samples import mean_power
from sdrsic.report.headline import label_and_colour
from sdrsic.report.style import COLOURS, look_of
from sdrsic.units import to_db

_LEAST_SHOWN = 2048
_LEAST_REACH = 16
_MOST_VALUES = 1 << 21  # In one matrix of lags by samples.
_LEAST_STAGE_DB = 0.1
_LEAST_TRACKING_DB = 0.5
_LOOKS = {  # A stage has the colour of the canceller that has just those terms.
    "rx": ("RX", COLOURS["red"]),
    "linear": ("After linear", look_of("linear")[1]),
    "image": ("After image", look_of("alms")[1]),
    "nonlinear": ("After nonlinear", look_of("anlms")[1]),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Breakdown(Ending):
    """An ending on the scale of the plots, with RX split into the model's part and the rest.

    `modelled` is the final model's output, without DC, carrier offset or distant echoes, and
    `mirrored` the receiver's image of it. `unmodelled` is what the whole model leaves when its
    weights stand still. Levels are taken over `scored`, and spectra over `shown`, which reaches
    further back where that is too short for one.
    """

    lags: range
    modelled: np.ndarray
    mirrored: np.ndarray
    unmodelled: np.ndarray
    scored: slice
    shown: slice

    @classmethod
    def of(cls, result: Assessment) -> Self:
        evidence = result._evidence
        terms = evidence.structure.terms if evidence.structure else {}
        used = [0, *(lag for lags in terms.values() for lag in lags if abs(lag) <= NEAR_REACH)]
        low, high = min(min(used) - 4, -_LEAST_REACH), max(max(used) + 4, _LEAST_REACH)
        rows_count = (high - low) * len(evidence.ending.references)
        ending = evidence.ending.last(_MOST_VALUES // rows_count, margin=2 * NEAR_REACH)
        count, scale = len(ending), ending.rx_rms / evidence.shown_power**0.5
        shrink = min(1, count / 8 / rows_count)
        scored = slice(min(max(evidence.scored.start - ending.start, 0), count - 8), count)
        shown = slice(max(min(scored.start, count - _LEAST_SHOWN), 0), count)

        rx, residual = scale * ending.rx, scale * ending.residual
        turned = ending.output * ending.turn()
        # Gain, image and DC are tracked, and so have moved on since the samples shown.
        rows = np.array([turned, turned.conj(), np.ones(count)])
        # What was taken away is no guide to them just after a repair, or where RX passed.
        unsure = [event.sample + 1024 for event in result.events]
        unsure += [span.stop for span in evidence.passed]
        guided = evidence.structure and all(sample <= ending.start for sample in unsure)
        common = weights_for(rows[:, shown], (rx - residual if guided else rx)[shown])
        near = ending.output - ending.distant
        scaled = {"rx": rx, "residual": residual, "wanted": scale * ending.wanted}
        scaled["crossed"] = common[0] * ending.crossed + common[1] * ending.crossed.conj()
        return cls(
            **vars(ending) | scaled | {"rx_rms": evidence.shown_power**0.5},
            lags=range(int(low * shrink), int(high * shrink) + 1),
            modelled=common[0] * near,
            mirrored=common[1] * near.conj(),
            unmodelled=rx - common @ rows,
            scored=scored,
            shown=shown,
        )

    @property
    def shown_samples(self) -> range:
        """Of the recording."""
        return range(self.start + self.shown.start, self.start + self.shown.stop)

    def steady_rx(self) -> np.ndarray:
        """RX without other TX, and the drift and carrier offset that the canceller followed."""
        # The residual carries the jitter of the weights, so it must be clearly the better one.
        drifts = mean_power(self.unmodelled) > 1.25 * mean_power(self.residual)
        rest = self.residual if drifts else self.unmodelled
        return self.modelled + self.mirrored - self.crossed + rest * self.turn().conj()


@dataclass(frozen=True, eq=False)
class Stage:
    """`name` is "rx", "linear", "image", "nonlinear" or "residual"; `level_db` is against RX."""

    name: str
    label: str
    colour: str
    samples: np.ndarray
    level_db: float


def stages_of(result: Assessment, ending: Breakdown, ends_only: bool = False) -> list[Stage]:
    """From RX down to the residual, which stands for the last stage unless tracking adds to it.

    A stage that takes nothing away is left out, as its trace would only hide the one before.
    """

    def stage(name: str, values: np.ndarray) -> Stage:
        level_db = to_db(mean_power(values[ending.scored]) + 1e-30)
        label, colour = _LOOKS.get(name, ("Residual", own_colour))
        if name != "residual" and colour == own_colour:
            colour = COLOURS["grey"]
        return Stage(name, label, colour, values[ending.shown], level_db)

    own_colour = label_and_colour(result)[1]
    structure, bare = result._evidence.structure, result._evidence.bare_carrier
    stages = [stage("rx", ending.rx if bare else ending.rx - ending.rx[ending.shown].mean())]
    residual = stage("residual", ending.residual)
    if structure is None or ends_only:
        return [*stages, residual]

    turn, lagged = ending.turn(), ending.lagged(ending.references, ending.lags)
    modelled = ending.modelled * turn + ending.mirrored * turn.conj()
    bases = {"linear": np.vstack([np.ones(len(ending)), lagged * turn])}
    if structure.has_image:  # The transmitter's turns with the carrier, the receiver's against it.
        mirrored = ending.mirrored * (turn.conj() - turn)
        bases["image"] = np.vstack([bases["linear"], lagged.conj() * turn, mirrored])
    left = {
        name: ending.unmodelled + modelled - fitted(rows, modelled) for name, rows in bases.items()
    }
    if structure.has_distortion:
        left["nonlinear"] = ending.unmodelled
    for name, values in left.items():
        found = stage(name, values)
        if name == "linear" or found.level_db < stages[-1].level_db - _LEAST_STAGE_DB:
            stages.append(found)
    if stages[-1].level_db < residual.level_db + _LEAST_TRACKING_DB:
        stages.pop()
    return [*stages, residual]
