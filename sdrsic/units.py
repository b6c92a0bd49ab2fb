"""Decibels and watts. Every ratio here is a ratio of powers."""

import math


def to_db(ratio: float) -> float:
    """10 log10(`ratio`); minus infinity for zero."""
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def from_db(level_db: float) -> float:
    return float(10 ** (level_db / 10))


def to_dbm(power_w: float) -> float:
    return to_db(power_w) + 30


def from_dbm(power_dbm: float) -> float:
    return from_db(power_dbm - 30)
