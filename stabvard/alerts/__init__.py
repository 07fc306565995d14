"""Alerts: they judge a channel without changing it, and count time in slots of its samples."""
