"""Deciding when to fit, realign and adapt, as samples stream through."""
