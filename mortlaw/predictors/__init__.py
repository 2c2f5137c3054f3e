"""A specification and cells in; rates and their derivatives out."""
