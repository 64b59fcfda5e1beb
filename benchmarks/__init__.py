"""Measurements of labctl itself, which `python -m benchmarks` runs."""
