"""Column names, numbers, ages, dates and labels, as people write them."""
