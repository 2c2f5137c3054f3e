"""Mortality models in one line."""
