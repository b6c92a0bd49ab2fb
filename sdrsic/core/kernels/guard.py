"""The stage "guard": is subtracting better than not subtracting?

It is a cumulative sum of the evidence that the model does harm, taken after every step. While RX
passes, the model runs on unseen, so it comes back as soon as it helps again.
"""

from sdrsic.core.kernels.rows import inlined

# One step that is 6 dB too loud trips it, and so do twenty that are 0.5 dB too loud. Either adds
# under 0.3 dB to 4,096 samples.
_TRIP = 2.0
_HARMLESS = 0.02  # 0.09 dB. To trip on less would only make it miss the return of the interference.
_MOST_HARM = 4.0  # One step with 9 dB of cancellation undoes this much.


@inlined
def weigh(
    harm: float, passing: bool, residual: float, rx: float, on_air: bool
) -> tuple[float, bool]:
    """The new `harm` and `passing`, from one step's energies.

    While TX is off the air, taking DC away is no sign that the model is right.
    """
    if residual < rx and not harm:
        return 0.0, False
    ratio = (residual + 1e-30) / (rx + 1e-30)
    if ratio > 1 + _HARMLESS or on_air or not passing:
        harm = min(max(harm + (ratio - 1 / ratio) / 2 - _HARMLESS, 0.0), _MOST_HARM)
    return harm, harm > (0.0 if passing else _TRIP)
