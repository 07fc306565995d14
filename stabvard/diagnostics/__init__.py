"""What the statistics say about a clock: which one is at fault, why, and where it goes."""
