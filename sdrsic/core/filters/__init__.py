"""Adaptive filters: how the weights of any basis follow the residual."""
