"""The statsmodels classes that users meet, and the functions that make them."""
