"""How much a file may ask of us. Each limit is far above real use, and checked before the work."""

from sdrsic.errors import InputError

MIB = 1 << 20

METADATA_BYTES = 64 * MIB
NESTING_LEVELS = 32
ENTRIES = 10_000  # Variables, archive members or recordings in one file.
CHANNELS = 64
SEGMENTS = 1_000_000  # Of one signal. Some recorders start one every few hundred samples.
TEXT_BYTES = 512 * MIB

# Samples hardly compress. Silence does, about 1,000 times, so a small file may expand freely.
FREE_EXPANSION_BYTES = 256 * MIB
EXPANSION_RATIO = 400

# A checksum costs more than cancelling does, so longer signals are checked only on request.
ALWAYS_VERIFIED_BYTES = 64 * MIB


def check_metadata_size(name: str, size_bytes: int) -> None:
    if size_bytes > METADATA_BYTES:
        raise InputError(
            f"{name} has {size_bytes / MIB:,.0f} MiB of metadata, over the limit of "
            f"{METADATA_BYTES // MIB} MiB; save it again with less."
        )


def check_nesting(name: str, levels: int) -> None:
    if levels > NESTING_LEVELS:
        raise InputError(
            f"{name} is nested deeper than the limit of {NESTING_LEVELS} levels; "
            "save it again with a flatter layout."
        )


def check_entries(name: str, count: int) -> None:
    if count > ENTRIES:
        raise InputError(
            f"{name} has more entries than the limit of {ENTRIES:,}; "
            "save the signals in a file of their own."
        )


def check_segments(name: str, count: int) -> None:
    if count > SEGMENTS:
        raise InputError(
            f"{name} has more segments than the limit of {SEGMENTS:,}; record it in longer ones."
        )


def check_channels(name: str, count: int) -> None:
    if not 1 <= count <= CHANNELS:
        raise InputError(f"{name} has {count:,} channels; the limit is 1 to {CHANNELS}.")


def check_expansion(name: str, stored_bytes: int, expanded_bytes: int) -> None:
    if expanded_bytes > max(FREE_EXPANSION_BYTES, EXPANSION_RATIO * stored_bytes):
        raise InputError(
            f"{name} expands from {stored_bytes:,} bytes to {expanded_bytes / MIB:,.0f} MiB or "
            f"more, over the limit of {EXPANSION_RATIO} times; if it is genuine, save it "
            "uncompressed."
        )
