"""Finds, reads and redraws the text and graphics of a display."""
