"""Figures. matplotlib is imported only with these modules, when the first is drawn."""
