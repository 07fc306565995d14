"""The report to hand over: one HTML file on a stretch of a channel, or on a recording."""
