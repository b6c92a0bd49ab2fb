"""Finding TX in RX."""
