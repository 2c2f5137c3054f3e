"""Ages that are not years of human life."""

from mortlaw._typing import Array

#: Ages past this are in another unit than years.
OLDEST = 130


def unit_of(age: Array) -> float:
    """Return what stands for a year of human life among some ages: a hundredth of their range."""
    return float(age.max()) / 100 if age.max() > OLDEST else 1
