"""The variances themselves, and the least-squares fit of offset and drift."""
