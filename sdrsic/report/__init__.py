"""Figures and the HTML report. Nothing here is imported until something is drawn."""
