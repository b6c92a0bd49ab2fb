"""Choosing a model, and its starting weights, from a lead-in."""
