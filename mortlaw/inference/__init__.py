"""Intervals, tests, the bootstrap and diagnostics."""
