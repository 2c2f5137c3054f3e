"""Values that a user gives later, as the fitted data hold them: the same label, date or unit."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from mortlaw._typing import Level
from mortlaw.data.arrays import Vector, codes_of, plain
from mortlaw.data.parsing.aliases import our_label
from mortlaw.errors import DataError, listing


def levels_of(column: Vector) -> list[Level]:
    """Return a column's levels, with the unused ones of a categorical."""
    levels = column.categories if isinstance(column, pd.Categorical) else codes_of(column)[1]
    return [plain(level) for level in levels]


def kind_of(column: Vector) -> str:
    """Return NumPy's letter for what a column holds, looking inside a categorical."""
    dtype = column.categories.dtype if isinstance(column, pd.Categorical) else column.dtype
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def find_level(name: str, value: Level, column: Vector) -> Level | None:
    """Return the level that a value stands for, or None. Any number or date is a level."""
    if kind_of(column) in "Mm":
        moment = _moment(value, kind_of(column))
        return None if moment is None else moment.to_numpy().astype(np.asarray(column[:1]).dtype)
    if kind_of(column) in "iuf":
        return _number(
            our_label(name, value, levels_of(column)) if isinstance(value, str) else value
        )
    levels = levels_of(column)
    value = our_label(name, value, levels)
    for same in (_is_equal, _reads_alike, _is_same_time, _holds):
        if len(found := [level for level in levels if same(level, value)]) == 1:
            return found[0]
    return None


def fitted_level(name: str, value: Level, column: Vector) -> Level:
    """Return the level that a value stands for, or refuse it."""
    if (level := find_level(name, value, column)) is None:
        known = listing(levels_of(column))
        raise DataError(f"The fit has not seen {name} = {plain(value)!r}; it knows {known}.")
    return level


def like_levels(value: Level, column: Vector) -> Level | None:
    """Return any date in the type of a column of dates or periods, to compare them; else None."""
    level, moment = next(iter(levels_of(column)), None), _moment(value, "M")
    if moment is None or not isinstance(level, date | pd.Period):
        return None
    if isinstance(level, pd.Period):
        return moment.to_period(level.freq)
    if not isinstance(level, datetime):
        return moment.date()
    return moment if moment.tz else moment.tz_localize(level.tzinfo)


def as_fitted(name: str, values: Vector, column: Vector) -> Vector:
    """Return new values, none of them missing, in the type and the labels of a fitted column."""
    if kind_of(values) in "iuf" and kind_of(column) in "iuf":
        return np.asarray(values)
    codes, distinct = pd.factorize(values)
    found = np.empty(len(distinct), object)
    for at, value in enumerate(distinct):
        found[at] = fitted_level(name, value, column)
    dtype = float if kind_of(column) in "iuf" else np.asarray(column[:1]).dtype
    return found.astype(dtype)[codes]


def _number(value: Level) -> float | None:
    try:
        return None if isinstance(value, np.datetime64 | np.timedelta64) else plain(float(value))
    except (TypeError, ValueError):
        return None


def _moment(value: Level, kind: str) -> pd.Timestamp | pd.Timedelta | None:
    """Read a date ("M") or a length of time ("m"). A bare number is neither."""
    types = (date, np.datetime64) if kind == "M" else (timedelta, np.timedelta64)
    if not isinstance(value, (str, *types)):
        return None
    try:
        moment = pd.Timestamp(value) if kind == "M" else pd.Timedelta(value)
    except ValueError:
        return None
    return None if pd.isna(moment) else moment


def _is_equal(level: Level, value: Level) -> bool:
    return bool(level == value)


def _reads_alike(level: Level, value: Level) -> bool:
    return str(level) == str(plain(value))


def _is_same_time(level: Level, value: Level) -> bool:
    if not isinstance(level, date | pd.Period) or (moment := _moment(value, "M")) is None:
        return False
    if isinstance(level, pd.Period):
        return moment.tz is None and level.start_time <= moment <= level.end_time
    return bool(pd.Timestamp(level) == moment)


def _holds(level: Level, value: Level) -> bool:
    try:
        return (
            isinstance(level, pd.Interval) and not isinstance(value, pd.Interval) and value in level
        )
    except TypeError:
        return False
