"""Sums and windows in, reports out."""
