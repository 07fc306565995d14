"""Adds old logs to a stored series: where they go, how they join on, and what follows from them."""
