"""Judging a run: the score, what limits it, and what it does for the link."""
