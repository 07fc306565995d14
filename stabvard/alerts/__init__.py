"""Reports in, verdicts out. Alerts only look, and their time is the samples' own, in slots."""
