"""Marks for single cases of a test."""

import pytest


def slow(*values):
    """A case that `make test` leaves out, and `.ci/run` does not."""
    return pytest.param(*values, marks=pytest.mark.slow)
