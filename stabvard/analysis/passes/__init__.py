"""The estimators that need a pass over a copy of the window."""
