"""Predictors with smooth terms."""
