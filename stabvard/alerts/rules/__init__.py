"""One rule for each kind of alert, and what the rules remember."""
