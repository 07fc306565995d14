"""Prometheus metrics, the JSON API and the live page, all from finished snapshots."""
