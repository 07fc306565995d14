"""One channel's state: its time grid, ring, running sums and reports."""
