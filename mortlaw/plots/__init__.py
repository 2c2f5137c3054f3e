"""Figures. matplotlib is imported only when the first is drawn."""
