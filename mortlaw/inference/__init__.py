"""Inference from a fitted model: predictions, intervals, tests, the bootstrap and notes."""
