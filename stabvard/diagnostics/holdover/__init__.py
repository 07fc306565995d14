"""Forecasts of a clock's phase."""
