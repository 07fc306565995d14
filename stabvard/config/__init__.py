"""The configuration file, checked strictly and resolved into the core's settings."""
