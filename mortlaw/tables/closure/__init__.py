"""Rates at the oldest ages, where data are thin or missing."""
