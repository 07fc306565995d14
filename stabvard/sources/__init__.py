"""Connections only: each source hands bytes to an outlet, under one reconnect policy."""
