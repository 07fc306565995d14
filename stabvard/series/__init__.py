"""A series of samples on an even grid: its strips, its times, and how two series line up."""
