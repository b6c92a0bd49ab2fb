"""What a verdict says: first what was tested, then what to try, if the command would accept it."""

from dataclasses import dataclass, replace
from typing import Any

from sdrsic.core.settings import Settings
from sdrsic.errors import InputError

ADVICE = {
    "noise floor": "The residual is down to what RX held with TX silent.",
    "precision": "The residual is at the rounding error of single precision.",
    "abrupt change": "The score counts samples from before the canceller realigned or refitted.",
    "clipping": "The error sits in the clipped samples. Lower the RX gain, or the TX gain.",
    "echo": "A delayed copy of TX is left.",
    "unmodelled distortion": "A nonlinear function of TX, or its I/Q image, is left.",
    "phase noise": "If the radio allows it, run TX and RX from one oscillator.",
    "drift": "The channel, or its gain, changes faster than the weights.",
    "unsettled weights": "The channel is static, yet a refit would leave less: the filter "
    "has not converged, or its misadjustment is high.",
    "DC offset": "A constant is left; subtract the mean.",
    "another signal": "What is left lies well over the floor, and no test ties it to TX. It may "
    "be a far end, an interferer, or a TX channel that was not given.",
    "noise or another signal": "No test ties what is left to TX.",
    "unknown": "No test names a cause for what is left, or rules out that it comes from TX.",
}


@dataclass(frozen=True)
class Limit:
    """`cause` is one of the keys of `ADVICE`."""

    cause: str
    advice: str


@dataclass(frozen=True)
class Setup:
    """How one of our cancellers ran. A `saved` model takes no settings."""

    settings: Settings
    adapts: bool
    saved: bool = False

    def first_accepted(self, *changes: dict[str, Any]) -> dict[str, Any] | None:
        for change in () if self.saved else changes:
            try:
                if replace(self.settings, **change).chosen() != self.settings.chosen():
                    return change
            except InputError:
                continue
        return None


def advised(cause: str, setup: Setup | None) -> Limit:
    """`setup` is None for a residual made elsewhere, to which our options do not apply."""
    if setup is None:
        return Limit(cause, ADVICE[cause])
    if setup.settings.keep_doppler_hz and cause in ("echo", "drift"):
        return Limit("echo", f"{ADVICE['echo']} Those that move are kept, as you asked.")
    return Limit(cause, f"{ADVICE[cause]} {_remedy(cause, setup)}".strip())


def _remedy(cause: str, setup: Setup) -> str:
    settings = setup.settings
    if cause in ("echo", "unmodelled distortion"):
        if setup.saved:
            return "A new fit, in place of the saved model, may take it in."
        richer = setup.first_accepted({"algorithm": "auto"}, {"basis": "auto"})
        if richer and settings.basis_name != "auto":
            return f"Try --{next(iter(richer))} auto, which chooses its terms from the recording."
        hardware = "remove what reflects it" if cause == "echo" else "back the amplifier off"
        return f"Record for longer, or {hardware}."
    if cause in ("drift", "DC offset", "phase noise") and not setup.adapts:
        return "A canceller that goes on adapting may follow it."
    if cause == "unsettled weights":
        # A canceller that starts from a fit already tries a bank of step sizes.
        steps = setup.adapts and (settings.step or not settings.policy.starts_from_fit)
        accepted = steps and setup.first_accepted({"step": (settings.step or 1) / 2})
        return f"Record for longer{', or try another --step' * bool(accepted)}."
    return "Keep cables and temperature steady." * (cause == "drift")
