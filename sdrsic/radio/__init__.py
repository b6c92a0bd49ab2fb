"""Radios behind one protocol. Only this layer touches drivers."""
