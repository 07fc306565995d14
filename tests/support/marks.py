"""Marks for single cases of a test."""

import pytest


def slow(*values):
    """A case that only `make test ARGS='-m slow'` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)
