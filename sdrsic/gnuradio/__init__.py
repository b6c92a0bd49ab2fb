"""The canceller as a GNU Radio block. `sdrsic gnuradio` adds it to Companion."""

from sdrsic.gnuradio.block import canceller_cc

__all__ = ["canceller_cc"]
