"""The Python interface: `Monitor` and `analyze`."""
