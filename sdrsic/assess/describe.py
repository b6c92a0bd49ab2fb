"""A model in words."""

from collections.abc import Iterator

from sdrsic.core.basis import AmAmPm, BasisFunction, Filter, Gate, LongFir, Product, Tap, in_order
from sdrsic.core.model import DC, Model, is_linear


def describe(model: Model, basis: str) -> str:
    """Such as "21 weights: 9 linear at lags -4 to 4, 3 image, 9 nonlinear (order 5)"."""
    taps, rows = [tap for tap in model.taps if tap != DC], len(model.references)
    linear = [tap.lag for tap in taps if is_linear(tap) and not tap.conjugate]
    span = f"at lags {min(linear)} to {max(linear)}" if linear else ""
    echoes = [tap for tap in taps if _is_echo(tap.signal)]
    slow = [tap for tap in taps if any(map(_is_slow, in_order([tap])))]
    nonlinear = [tap for tap in taps if not is_linear(tap) and tap not in echoes + slow]
    if basis == "own":
        parts = [f"{len(lags)} of {name}" for name, lags in model.terms().items()]
    elif basis == "polynomial":
        parts = [f"polynomial of order {max(_order(tap.signal) for tap in taps)} {span}"]
    elif basis != "auto":
        m, n = len(linear) // rows, len(nonlinear) // 2 // rows
        parts = [f"M={m} {span}", *[f"N={n}"] * (basis == "anlms")]
    else:
        images = sum(is_linear(tap) and tap.conjugate for tap in taps)
        parts = [f"{len(linear)} linear {span}", *[f"{images} image"] * bool(images)]
        if nonlinear:
            parts.append(f"{len(nonlinear)} nonlinear ({', '.join(_notes(nonlinear))})")
        parts += [f"{len(slow)} of slow memory"] * bool(slow)
        singles = {tap.signal.inputs[0].lag for tap in echoes if isinstance(tap.signal, Filter)}
        parts += [f"an echo at lag {lag:,}" for lag in sorted(singles)]
    extras = model.extras()
    size = f"{len(taps)} weights" + f" on {rows} TX" * (rows > 1)
    return f"{size}: {', '.join(parts)}" + f"; with {', '.join(extras)}" * bool(extras)


def _is_slow(signal: BasisFunction) -> bool:
    return isinstance(signal, Gate) or (isinstance(signal, LongFir) and not signal.is_tail)


def _is_echo(signal: BasisFunction) -> bool:
    return isinstance(signal, LongFir) or (isinstance(signal, Filter) and len(signal.taps) == 1)


def _notes(nonlinear: list[Tap]) -> Iterator[str]:
    signals = in_order(nonlinear)
    yield f"order {max(_order(tap.signal) for tap in nonlinear)}"
    if any(isinstance(s, Filter) and s.name == "u" for s in signals):
        yield "filtered input"
    if any(s.name.endswith("'") for s in signals):
        yield "oversampled"
    if any(isinstance(s, Product) and s.right.lag for s in signals):
        yield "cross terms"


def _order(signal: BasisFunction) -> int:
    if isinstance(signal, Product):
        return _order(signal.left.signal) + _order(signal.right.signal)
    return len(signal.coefficients) - 1 if isinstance(signal, AmAmPm) else 1
