"""Degrees of freedom, bias and confidence bounds of each kind of estimator."""
