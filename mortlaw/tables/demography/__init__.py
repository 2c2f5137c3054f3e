"""Graduation, regrouping, standardisation, decomposition and comparisons of tables."""
