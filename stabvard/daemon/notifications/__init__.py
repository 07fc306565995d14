"""Tells people of alerts, with no other server."""
