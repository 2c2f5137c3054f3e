"""Match covariate values that a user gives after a fit to the levels of the fitted data.

The user may write a level in another form than the data hold it: "F" for "female", "2005-01-31"
for a date, or 27 for the interval (25, 30]. The functions here convert it to the data's form.
"""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from mortlaw._typing import Level
from mortlaw.data.arrays import Vector, factorize_sorted, python_scalar
from mortlaw.data.parsing.aliases import resolve_label
from mortlaw.errors import DataError, listing


def column_levels(column: Vector) -> list[Level]:
    """Return a column's sorted distinct values, or all the categories of a categorical."""
    levels = (
        column.categories if isinstance(column, pd.Categorical) else factorize_sorted(column)[1]
    )
    return [python_scalar(level) for level in levels]


def dtype_kind(column: Vector) -> str:
    """Return NumPy's `dtype.kind` for a column, or for the categories of a categorical.

    The kind is "i", "u" or "f" for numbers, "M" for dates, "m" for durations and "O" for objects.
    """
    dtype = column.categories.dtype if isinstance(column, pd.Categorical) else column.dtype
    return dtype.kind if isinstance(dtype, np.dtype) else "O"


def find_level(name: str, value: Level, column: Vector) -> Level | None:
    """Return the level of the column called `name` that `value` means, or None if there is none.

    In a column of numbers, dates or durations, any value of that type counts as a level, even if
    it does not occur in the column.
    """
    kind = dtype_kind(column)
    if kind in "Mm":
        time = _parse_time(value, kind)
        return None if time is None else time.to_numpy().astype(np.asarray(column[:1]).dtype)
    if kind in "iuf":
        if isinstance(value, str):
            value = resolve_label(name, value, column_levels(column))
        return _parse_number(value)
    levels = column_levels(column)
    value = resolve_label(name, value, levels)
    # The strictest comparison that singles out one level decides.
    for matches in (_is_equal, _has_same_text, _is_same_time, _interval_contains):
        matching = [level for level in levels if matches(level, value)]
        if len(matching) == 1:
            return matching[0]
    return None


def fitted_level(name: str, value: Level, column: Vector) -> Level:
    """Return the level of a fitted column that `value` means, or raise a `DataError`."""
    level = find_level(name, value, column)
    if level is None:
        raise DataError(
            f"The fit has not seen {name} = {python_scalar(value)!r}. Use one of the values in the "
            f"fitted data: {listing(column_levels(column))}."
        )
    return level


def as_column_date(value: Level, column: Vector) -> Level | None:
    """Convert a date to the type of a column's dates or periods, so that they can be compared.

    The date need not occur in the column. The result is None if `value` is not a date, or if the
    column holds neither dates nor periods.
    """
    first_level = next(iter(column_levels(column)), None)
    time = _parse_time(value, "M")
    if time is None or not isinstance(first_level, date | pd.Period):
        return None
    if isinstance(first_level, pd.Period):
        return time.to_period(first_level.freq)
    if not isinstance(first_level, datetime):
        return time.date()
    return time if time.tz else time.tz_localize(first_level.tzinfo)


def convert_like_fitted(name: str, values: Vector, column: Vector) -> Vector:
    """Convert new values, none of them missing, to the type and the labels of a fitted column."""
    if dtype_kind(values) in "iuf" and dtype_kind(column) in "iuf":
        return np.asarray(values)
    codes, distinct = pd.factorize(values)
    levels = np.empty(len(distinct), object)
    for position, value in enumerate(distinct):
        levels[position] = fitted_level(name, value, column)
    dtype = float if dtype_kind(column) in "iuf" else np.asarray(column[:1]).dtype
    return levels.astype(dtype)[codes]


def _parse_number(value: Level) -> float | None:
    """Return a value as a number, or None if it is not one. Dates and durations are not numbers."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None
    try:
        return python_scalar(float(value))
    except (TypeError, ValueError):
        return None


def _parse_time(value: Level, kind: str) -> pd.Timestamp | pd.Timedelta | None:
    """Return a value as a date (`kind` "M") or a duration ("m"), or None. A number is neither."""
    types = (date, np.datetime64) if kind == "M" else (timedelta, np.timedelta64)
    if not isinstance(value, (str, *types)):
        return None
    try:
        time = pd.Timestamp(value) if kind == "M" else pd.Timedelta(value)
    except ValueError:
        return None
    return None if pd.isna(time) else time


def _is_equal(level: Level, value: Level) -> bool:
    """Return whether the value equals the level."""
    return bool(level == value)


def _has_same_text(level: Level, value: Level) -> bool:
    """Return whether the value and the level print alike, as 1 and "1" do."""
    return str(level) == str(python_scalar(value))


def _is_same_time(level: Level, value: Level) -> bool:
    """Return whether the level is the date that the value means, or a period that contains it."""
    if not isinstance(level, date | pd.Period):
        return False
    time = _parse_time(value, "M")
    if time is None:
        return False
    if isinstance(level, pd.Period):
        return time.tz is None and level.start_time <= time <= level.end_time
    return bool(pd.Timestamp(level) == time)


def _interval_contains(level: Level, value: Level) -> bool:
    """Return whether the level is an interval, as from `pandas.cut`, that contains the value."""
    if not isinstance(level, pd.Interval) or isinstance(value, pd.Interval):
        return False
    try:
        return value in level
    except TypeError:
        return False
