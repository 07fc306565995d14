"""Slots in, sums out: the ring, the sums of each block of slots, and the MAVAR recursion."""
