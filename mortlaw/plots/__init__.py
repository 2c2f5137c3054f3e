"""The plots of a fit and of a forecast. matplotlib is imported only when the first is drawn."""
