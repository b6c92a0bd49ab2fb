"""Compiled inner loops. Importing the modules that hold them imports numba."""
