"""Likelihood-ratio tests: nesting, boundary mixtures, the split bound and the bootstrap."""
