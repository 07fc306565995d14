"""Long windows in bounded memory: cell means and block totals in place of the samples."""
