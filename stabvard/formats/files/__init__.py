"""Parsers for the files that labs and analysis programs exchange."""
