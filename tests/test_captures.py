"""Replays the shipped captures."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import sdrsic
from sdrsic.wlan import decode

ROOT = Path(__file__).parent.parent
CAPTURES = ROOT / "captures"


# The most that ALMS and ANLMS can reach is set by the distortion that their bases lack.
@pytest.mark.parametrize(
    ("name", "algorithm", "least_db", "most_db"),
    [
        ("run1", "alms", 50.5, 53),
        ("run1", "anlms", 64.5, 65.8),
        ("run1", "auto", 65.8, 66.8),
        ("paper", "alms", 40, 42),
        ("paper", "anlms", 66, 67),
        ("paper", "auto", 66, 67),
        ("bench", "alms", 48.5, 51),
        ("bench", "anlms", 56.5, 60),
        ("bench", "auto", 61, 62.6),
        ("far-end", "auto", 43.3, 44.3),  # The far end, 44 dB down, must stay.
    ],
)
def test_replay_reaches_its_depth(name, algorithm, least_db, most_db):
    result = sdrsic.cancel(sdrsic.load(CAPTURES / f"{name}.npz"), algorithm)
    assert least_db <= result.cancellation_db <= most_db


def test_the_tool_makes_captures_like_the_shipped_ones(tmp_path):
    runpy.run_path(str(ROOT / "tools" / "make-captures"))["main"](tmp_path)
    made = sorted(tmp_path.iterdir())
    assert len(made) == 4
    for path in made:
        fresh, shipped = sdrsic.load(path), sdrsic.load(CAPTURES / path.name)
        assert shipped.meta["simulated"] is True
        assert shipped.meta["twin"].items() <= fresh.meta["twin"].items()
        # Another host may round otherwise, and so tip the odd sample over a step of the ADC.
        assert np.mean(abs(fresh.rx - shipped.rx) > 1e-6) < 0.01
        assert f"`{path.name}`" in (CAPTURES / "README.md").read_text()


def test_the_far_ends_packets_decode_only_after_cancelling():
    capture = sdrsic.load(CAPTURES / "far-end.npz")

    def far_frames(signal):
        sender = bytes.fromhex(capture.meta["far_end"]["address"].replace(":", ""))
        return sum(frame.fcs_ok and frame.psdu[10:16] == sender for frame in decode(signal))

    assert far_frames(capture.rx) == 0
    assert far_frames(sdrsic.cancel(capture, "alms").residual) == 0
    assert far_frames(sdrsic.cancel(capture).residual) >= 11  # Twelve whole frames fit.
