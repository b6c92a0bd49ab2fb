"""A result in plain words, the same on the figure and on the page."""

from sdrsic.assess.assessment import Assessment, left_much_alone, shown_depth_db, untracked_depth_db
from sdrsic.assess.cautions import NEXT_TO_NOTHING_DB
from sdrsic.assess.verdict import AT_FLOOR_DB
from sdrsic.report.style import literal, look_of, spare_colour


def headline(result: Assessment) -> str:
    if result.channels:
        worst = headline(result.channels[result.channel or 0])
        return f"Worst of {len(result.channels)} RX channels: {worst}"
    if not left_much_alone(result):
        return _depth(result)
    share = 100 * result.uncancelled_samples / result.samples
    depth = _depth(result)
    return f"{share:.0f} % of RX left alone; at the end, {depth[0].lower()}{depth[1:]}"


def _depth(result: Assessment) -> str:
    evidence, above_db = result._evidence, result.above_noise_db
    depth_db = shown_depth_db(result)
    if depth_db < 0.05:  # It would read as 0.0 dB.
        return "Nothing was cancelled"
    depth = f"{depth_db:.1f} dB cancelled"
    if (untracked_db := untracked_depth_db(result)) is not None:
        depth += f" ({untracked_db:.1f} without tracking)"
    floor = "RX with TX silent" if evidence.signal_in_noise else "the noise floor"
    if above_db is not None and abs(above_db) < AT_FLOOR_DB:
        return f"{depth}, down to {floor}"
    if depth_db < NEXT_TO_NOTHING_DB:
        return f"Only {depth}"
    if above_db is None:
        return depth
    side = f"above {floor}" if above_db > 0 else "below the noise recording"
    return f"{depth}, to {abs(above_db):.1f} dB {side}"


def algorithm_name(result: Assessment) -> str:
    return "textbook " * ("textbook" in result.settings) + result.algorithm


def label_and_colour(result: Assessment) -> tuple[str, str]:
    if (place := result._evidence.place) is None:
        return look_of(result.algorithm)
    return literal(result.algorithm), spare_colour(place)
