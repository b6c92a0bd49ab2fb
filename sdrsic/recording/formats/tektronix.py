"""The CSV of a Tektronix oscilloscope's IQ waveform: one column, whose rows are I and Q in turn.

Follows Tektronix's tm_data_types.
"""

import math
import re

from sdrsic.recording.contents import Contents
from sdrsic.recording.decoding import Text
from sdrsic.recording.formats.text_table import Table, is_axis
from sdrsic.recording.metadata import number
from sdrsic.recording.signal import from_parts, in_memory
from sdrsic.recording.sources import damaged

# The resolution bandwidth of each window, in bins. The sample rate follows from it.
_WINDOW_BINS = {
    "blackharris": 1.9, "flattop2": 3.77, "hanning": 1.44, "hamming": 1.3, "rectangle": 0.89,
    "kaiserbessel": 2.23,
}  # fmt: skip
_AGREEMENT = 0.01  # Those widths have two or three digits.


def require_samples(text: Text, name: str) -> None:
    """Its settings alone would pass for a column of numbers."""
    is_tektronix = re.match(r"Model,.*\n(Label,.*\n)?Waveform Type,", text[0])
    if is_tektronix and not any("TIME" in piece for piece in text):
        raise damaged(name, "no samples follow its settings")


def iq_settings(table: Table) -> dict[str, str] | None:
    """The lines above the table, if they say that it is such a waveform."""
    rows = [table.dialect.split(line[:1000]) for _, line in table.above]
    pairs = [(row[0].strip(), row[1].strip()) for row in rows if len(row) > 1]
    # A spreadsheet may have exchanged the two columns.
    settings = {key.lower(): value for pair in pairs for key, value in (pair, pair[::-1])}
    # An oscilloscope calls its IQ waveforms ANALOG too.
    is_iq = settings.get("waveform type") == "IQ" or "iq_centerfrequency" in settings
    return settings if is_iq and table.values.shape[1] == 2 else None


def add_iq(contents: Contents, table: Table, settings: dict[str, str]) -> None:
    def setting(key: str) -> float:
        return number(settings.get(key, "").replace(table.dialect.decimal, ".")) or 0.0

    time_is_last = is_axis(table.values[:, 1]) and not is_axis(table.values[:, 0])
    values = table.values[:, 0 if time_is_last else 1].real
    if len(values) % 2 or len(values) < setting("record length"):
        raise damaged(contents.name, f"its I and Q end after {len(values):,} rows")
    contents.format = "Tektronix IQ CSV"
    contents.add_channels("", [from_parts(in_memory(values[::2]), in_memory(values[1::2]))])
    contents.describe(setting("iq_centerfrequency"), hw=settings.get("model"))

    contents.rates_hz.clear()
    bins = _WINDOW_BINS.get(settings.get("iq_windowtype", "").lower(), math.inf)
    rate_hz = setting("iq_samplerate") or setting("iq_fftlength") * setting("iq_rbw") / bins
    interval_s = setting("sample interval")
    # An oscilloscope's interval is from I to Q; other writers' is from I to I.
    fits = any(math.isclose(rate_hz * interval_s, share, rel_tol=_AGREEMENT) for share in (0.5, 1))
    if rate_hz and (fits or not interval_s):
        contents.add_interval(1 / rate_hz)
    elif interval_s:
        contents.add_interval(2 * interval_s)
        contents.warnings.append(
            f"{contents.name}: took its sample interval as that from I to Q, so a sample lasts "
            "twice as long; if not, pass --sample-rate."
        )
