"""Closing a life table: death rates at the oldest ages, where data are sparse or missing."""
