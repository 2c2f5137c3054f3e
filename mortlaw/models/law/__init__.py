"""Mortality laws, whose parameters may move with covariates."""
