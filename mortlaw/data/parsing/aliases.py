"""The user's own names and labels, found again among those that tidying has given."""

from collections.abc import Collection

import pandas as pd

from mortlaw._typing import Level
from mortlaw.data.parsing.labels import parse_period, standard_sexes
from mortlaw.data.parsing.synonyms import standard_names
from mortlaw.data.parsing.vocabulary import PERIODS, squeeze


def our_name(name: str, columns: Collection[str]) -> str:
    """Return the column that `name` stands for, as "sex" for "gender"; else `name` itself."""
    if name in columns or not isinstance(name, str):
        return name
    standard = "year" if squeeze(name) in PERIODS else standard_names([name], {})[0]
    return standard if standard in columns else name


def our_label(name: str, value: Level, levels: Collection[Level]) -> Level:
    """Return the level of the column `name` that `value` stands for; else `value` itself.

    "F" and "female" find each other, as do "1960-64" and 1960.
    """
    held = list(dict.fromkeys(levels))
    if not pd.api.types.is_scalar(value) or pd.isna(value):
        return value
    held = [level for level in held if level is not pd.NA]
    if value in held:
        return value
    same = []
    if name == "sex":
        meaning = _sexes([value])[0]
        same = [level for level, sex in zip(held, _sexes(held), strict=True) if sex == meaning]
    elif name in ("year", "cohort"):
        same = _same_period(value, held)
    return same[0] if len(same) == 1 else value


def _sexes(labels: list[Level]) -> list[Level]:
    """Read labels together, since what an initial means depends on its neighbours."""
    standard = standard_sexes(pd.Series(labels, dtype=object))
    return labels if standard is None else list(standard)


def _same_period(value: Level, levels: list[Level]) -> list[Level]:
    if not (wanted := parse_period(value)):
        return []
    first, last = wanted
    periods = {level: period for level in levels if (period := parse_period(level))}
    # 1950-1955 may end where the next period starts; any other start inside it makes it several.
    end = last if (last - first) % 5 == 0 else last + 1
    if any(first < start < end for start, _ in periods.values()):
        return []
    return [
        level
        for level, (start, stop) in periods.items()
        if start == first and (stop in (last, start) or last == first)
    ]
