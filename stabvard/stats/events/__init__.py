"""Outliers and steps, and variances that they do not move."""
