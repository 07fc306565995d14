"""Samples and state on disk."""
