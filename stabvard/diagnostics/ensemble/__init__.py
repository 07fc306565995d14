"""Each clock alone, from several that are measured against each other: hats and groups."""
