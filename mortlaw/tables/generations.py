"""One year of birth, followed through a run of period tables."""

from functools import reduce
from numbers import Real
from operator import add

import numpy as np

from mortlaw._typing import Level
from mortlaw.errors import DataError
from mortlaw.tables.frames import Tables
from mortlaw.tables.rates import Rates


def generation(tables: Tables, cohort: Level, a0: str | float | None) -> Rates:
    """Take each age's rate from the table of the year cohort + age; for a group, its middle age."""
    if not isinstance(cohort, Real):
        raise DataError(f"cohort= takes one year of birth, such as 1960, not {cohort!r}.")
    found = tables.rates(a0)
    in_order, parts = sorted(found, key=tables.period), []
    for table in in_order:
        rates, (start, span) = found[table], tables.period(table)
        met = cohort + rates.age + np.where(rates.is_open, 0, rates.width - 1).clip(0) // 2
        if (mine := (start <= met) & (met < start + span)).any():
            parts.append(rates[mine])
            for note in rates.notes:
                tables.note(table, note)
    first, last = tables.period(in_order[0])[0], start + span - 1
    if not parts:
        raise DataError(
            f"Those born in {cohort:g} have none of the data's ages in the years {first:g} to "
            f"{last:g}. Choose another cohort=."
        )
    path = reduce(add, parts[1:], parts[0].without_notes())
    ends = path.age + path.width
    if (gap := ~np.isclose(ends[:-1], path.age[1:])).any():
        age = ends[gap.argmax()]
        raise DataError(
            f"The data have no rate for those born in {cohort:g} at age {age:g}, from the year "
            f"{cohort + age:g}. Add that year, or a column 'year_width' if each table stands for "
            "several."
        )
    notes = [f"The rates are those of the generation born in {cohort:g}, from age {path.age[0]:g}."]
    if (path.width[~path.is_open] >= 3).any():
        notes.append("Each group of ages has the rate of the year in which its middle is reached.")
    if met[-1] >= last + 1:
        notes.append(
            f"The years end in {last:g}, when this generation is {last - cohort:g}. To follow it "
            "further, use a forecast, or project(..., to=) a later year."
        )
    return path.noting(*notes)
