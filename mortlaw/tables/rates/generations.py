"""One year of birth, followed through a run of period tables."""

from functools import reduce
from numbers import Real
from operator import add

import numpy as np

from mortlaw._typing import Array, Level
from mortlaw.errors import DataError
from mortlaw.tables.rates.building import refuse
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates


def period_of(years: Array, start: Array, span: Array) -> Array:
    """Return the period that holds each year, or -1; of rolling periods, the best centred."""
    since = years[:, None] - start
    inside = (since >= 0) & (since < span)
    nearest = np.where(inside, abs(since - (span - 1) / 2), np.inf).argmin(axis=1)
    return np.where(inside.any(axis=1), nearest, -1)


def generation(tables: Tables, cohort: Level, a0: str | float | None) -> Rates:
    """Take each age's rate from the table of the year cohort + age; for a group, its middle age."""
    if not isinstance(cohort, Real):
        raise DataError(f"cohort= takes one year of birth, such as 1960, not {cohort!r}.")
    found = tables.rates(a0)
    start, span = np.transpose([tables.period(table) for table in found])
    first, last = start.min(), (start + span).max() - 1
    parts, unfinished = [], False
    for place, (table, rates) in enumerate(found.items()):
        met = cohort + rates.age + np.where(rates.is_open, 0, rates.width - 1).clip(0) // 2
        period = period_of(met, start, span)
        if (skipped := (first < met) & (met < last) & (period < 0)).any():
            raise DataError(
                f"The data have no rate for those born in {cohort:g} at age "
                f"{rates.age[skipped][0]:g}, from the year {met[skipped][0]:g}. Add that year, or "
                "a column 'year_width' if each table stands for several."
            )
        unfinished |= met[-1] >= last + 1
        if (period == place).any():
            parts.append(rates[period == place].without_notes())
            for note in rates.notes:
                tables.note(table, note)
    if not parts:
        raise DataError(
            f"Those born in {cohort:g} have none of the data's ages in the years {first:g} to "
            f"{last:g}. Choose another cohort=."
        )
    path = reduce(add, parts)
    refuse(
        path.age[1:],
        path.age[1:] < (path.age + path.width)[:-1] - 1e-6,
        "The years give this generation two rates",
        "Give every year the same groups of ages, as regroup(data, ages=) does.",
    )
    notes = [f"The rates are those of the generation born in {cohort:g}, from age {path.age[0]:g}."]
    if (path.width[~path.is_open] >= 3).any():
        notes.append("Each group of ages has the rate of the year in which its middle is reached.")
    if unfinished:
        notes.append(
            f"The years end in {last:g}, when this generation is {last - cohort:g}. To follow it "
            "further, use a forecast, or project(..., to=) a later year."
        )
    return path.noting(*notes)
