"""Actuarial tools that build on life tables: two lives, improvement scales and standard tables."""
