"""Parsers for tables, JSON and other lines that belong to no one instrument."""
