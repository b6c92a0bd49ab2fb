"""A model in words."""

from sdrsic.core.model import DC, Model
from sdrsic.core.signals import TX, Curve, Filter, Product, Signal, in_order


def describe(model: Model, basis: str) -> str:
    """Such as "36 weights: 13 taps, 3 image taps, a gain curve of order 7 on 8 taps, ..."."""
    taps = [tap for tap in model.taps if tap != DC]
    linear = [tap.lag for tap in taps if tap.signal is TX and not tap.conjugate]
    images = sum(tap.signal is TX and tap.conjugate for tap in taps)
    nonlinear = [tap for tap in taps if tap.signal is not TX]
    span = f"at lags {min(linear)} to {max(linear)}" if linear else ""
    if basis != "auto":
        imd = f", N={len(nonlinear) // 2}" if basis == "anlms" else ""
        return f"{len(taps)} weights: M={len(linear)} {span}{imd}"

    parts = [f"{len(linear)} linear {span}"]
    if images:
        parts.append(f"{images} image")
    if nonlinear:
        signals = in_order(nonlinear)
        order = max(_order(tap.signal) for tap in nonlinear)
        notes = [f"order {order}"]
        if any(isinstance(s, Filter) and s.name == "u" for s in signals):
            notes.append("filtered input")
        if any(s.name.endswith("'") for s in signals):
            notes.append("oversampled")
        if any(isinstance(s, Product) and s.right.lag for s in signals):
            notes.append("cross terms")
        parts.append(f"{len(nonlinear)} nonlinear ({', '.join(notes)})")
    return f"{len(taps)} weights: {', '.join(parts)}"


def _order(signal: Signal) -> int:
    if isinstance(signal, Product):
        return _order(signal.left.signal) + _order(signal.right.signal)
    return len(signal.coefficients) - 1 if isinstance(signal, Curve) else 1
