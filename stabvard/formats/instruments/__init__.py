"""Parsers for what counters and phasemeters send."""
