"""Build the rates of one birth cohort from a series of period tables."""

from functools import reduce
from numbers import Real

import numpy as np

from mortlaw._typing import Array, Level
from mortlaw.errors import DataError
from mortlaw.notes import Note
from mortlaw.tables.rates.checks import refuse_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates


def find_periods(years: Array, starts: Array, lengths: Array) -> Array:
    """Return the position of the period that contains each of `years`, or -1 if none does.

    The periods begin in the years `starts` and last `lengths` years. Where they overlap, the one
    whose middle is nearest is chosen.
    """
    years_into_period = years[:, None] - starts
    contains = (years_into_period >= 0) & (years_into_period < lengths)
    distance_to_middle = abs(years_into_period - (lengths - 1) / 2)
    nearest = np.where(contains, distance_to_middle, np.inf).argmin(axis=1)
    return np.where(contains.any(axis=1), nearest, -1)


def cohort_rates(tables: TableSet, cohort: Level, a0: str | float | None) -> TableRates:
    """Return the rates of the people born in the year `cohort`, from tables that differ by year.

    The rate at age x comes from the table for the year cohort + x. An age group uses its middle
    age. `a0` is as in `life_table`.
    """
    if not isinstance(cohort, Real):
        raise DataError(f"cohort= takes one year of birth, such as 1960, not {cohort!r}.")
    rates_by_table = tables.read_rates(a0)
    starts, lengths = np.transpose([tables.period(table) for table in rates_by_table])
    first_year = starts.min()
    last_year = (starts + lengths).max() - 1

    pieces = []
    outlives_data = False
    for position, (table, rates) in enumerate(rates_by_table.items()):
        years_to_middle = np.where(rates.is_open, 0, rates.width - 1).clip(0) // 2
        year_reached = cohort + rates.age + years_to_middle
        period = find_periods(year_reached, starts, lengths)
        in_gap = (first_year < year_reached) & (year_reached < last_year) & (period < 0)
        if in_gap.any():
            raise DataError(
                f"The data have no rate for those born in {cohort:g} at age "
                f"{rates.age[in_gap][0]:g}, because the year {year_reached[in_gap][0]:g} is "
                "missing. Add that year. If each table covers several years, give their number in "
                "a column 'year_width'."
            )
        if year_reached[-1] >= last_year + 1:
            outlives_data = True
        if (period == position).any():
            pieces.append(rates[period == position].without_notes())
            tables.add_notes(table, *rates.notes)
    if not pieces:
        raise DataError(
            f"Those born in {cohort:g} have none of the data's ages in the years {first_year:g} to "
            f"{last_year:g}. Choose another cohort=."
        )

    rates = reduce(TableRates.merge, pieces)
    refuse_ages(
        rates.age[1:],
        rates.age[1:] < (rates.age + rates.width)[:-1] - 1e-6,
        "The age groups differ between the years, so this cohort has two rates",
        "Give every year the same age groups with regroup(data, ages=).",
    )
    notes = [
        Note(
            "cohort_table",
            f"The rates are those of the cohort born in {cohort:g}, from age {rates.age[0]:g}.",
        )
    ]
    if (rates.width[~rates.is_open] >= 3).any():
        text = "Each age group has the rate of the year in which the cohort reaches its middle age."
        notes.append(Note("cohort_age_groups", text))
    if outlives_data:
        text = (
            f"The data end in {last_year:g}, when this cohort is aged {last_year - cohort:g}. To "
            "follow it to higher ages, use a forecast, or project(..., to=) with a later year."
        )
        notes.append(Note("cohort_incomplete", text))
    return rates.with_notes(*notes)
