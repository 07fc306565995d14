"""Readings in, slots out: units, wraps and the time grid."""
