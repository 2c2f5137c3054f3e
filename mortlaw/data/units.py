"""The scale of the ages, for data such as lifetimes in days that are not human ages in years."""

from mortlaw._typing import Array

#: The highest plausible human age in years. Higher ages are taken to be in another unit.
MAX_HUMAN_AGE = 130


def age_unit(age: Array) -> float:
    """Return the length, in the unit of these ages, that corresponds to a year of human life.

    It is 1 for human ages in years, and otherwise a hundredth of the highest age.
    """
    return float(age.max()) / 100 if age.max() > MAX_HUMAN_AGE else 1
