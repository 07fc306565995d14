"""Each figure is a ratio within one run, and both sides must have computed the same values."""
