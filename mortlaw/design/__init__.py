"""Covariate terms as columns, for every family."""
