"""`sdrsic gnuradio`."""


def command() -> None:
    """Add the canceller to GNU Radio Companion's blocks."""
    from sdrsic.export import companion

    found = companion.find()
    found.install()
    print(f"wrote {found.block_file} for GNU Radio {found.version}")
    print("Start Companion, or reload its blocks: the canceller is under sdrsic.")
