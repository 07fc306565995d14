"""How a frequency changes over a whole record: its warm-up, steps, kinks and ageing."""
