"""The reading of text that all parsers share: encodings, rows, numbers and dates."""
