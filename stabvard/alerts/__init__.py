"""Reports in, state changes out. Time is the samples' own, counted in slots."""
