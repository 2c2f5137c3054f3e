"""Losses, starting values, the optimiser and covariance."""
