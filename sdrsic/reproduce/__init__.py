"""Experiments that check the paper, and their figures."""
