"""Joins intake, sums, analysis and alerts into a channel, with one saved state."""
