"""Translate a user's original column names and labels to those of the tidy frame.

Tidying may rename "gender" to "sex", and relabel "F" as "female". Users can still write their own
names and labels in formulas and arguments, because those are translated here.
"""

from collections.abc import Collection

import pandas as pd

from mortlaw._typing import Level
from mortlaw.data.parsing.labels import parse_period, standard_sexes
from mortlaw.data.parsing.synonyms import standard_names
from mortlaw.data.parsing.vocabulary import PERIODS, squeeze


def resolve_column(name: str, columns: Collection[str]) -> str:
    """Return the one of `columns` that `name` means, as "sex" for "gender", or else `name`."""
    if name in columns or not isinstance(name, str):
        return name
    standard = "year" if squeeze(name) in PERIODS else standard_names([name], {})[0]
    return standard if standard in columns else name


def resolve_label(name: str, value: Level, levels: Collection[Level]) -> Level:
    """Return the one of `levels` that `value` means in the column `name`, or else `value`.

    For sex, "F" and "female" match each other. For year and cohort, so do "1960-64" and 1960.
    """
    distinct = [level for level in dict.fromkeys(levels) if level is not pd.NA]
    if not pd.api.types.is_scalar(value) or pd.isna(value) or value in distinct:
        return value
    if name == "sex":
        wanted = _as_standard_sexes([value])[0]
        sexes = _as_standard_sexes(distinct)
        matching = [level for level, sex in zip(distinct, sexes, strict=True) if sex == wanted]
    elif name in ("year", "cohort"):
        matching = _matching_periods(value, distinct)
    else:
        return value
    return matching[0] if len(matching) == 1 else value


def _as_standard_sexes(labels: list[Level]) -> list[Level]:
    """Return labels of sex in standard form. The meaning of an initial depends on the others."""
    standard = standard_sexes(pd.Series(labels, dtype=object))
    return labels if standard is None else list(standard)


def _matching_periods(value: Level, levels: list[Level]) -> list[Level]:
    """Return the levels that mean the same period as `value`, which is a year or a range of years.

    A level matches if it starts in the same year, and either ends in the same year or one of the
    two is a single year. Nothing matches a range that spans several levels.
    """
    wanted = parse_period(value)
    if wanted is None:
        return []
    first, last = wanted
    periods = {}
    for level in levels:
        if period := parse_period(level):
            periods[level] = period
    # A range such as 1950-1955 may end in the year in which the next period starts.
    exclusive_end = last if (last - first) % 5 == 0 else last + 1
    if any(first < start < exclusive_end for start, _ in periods.values()):
        return []
    return [
        level
        for level, (start, stop) in periods.items()
        if start == first and (stop in (last, start) or last == first)
    ]
