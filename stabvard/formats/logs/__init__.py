"""Parsers for the logs of time daemons."""
