"""Dates, in the forms that people keep them, as decimal years.

Every year has 365 days, with 29 February half way to 1 March. So birthdays and New Years are both
whole numbers of years apart, and nobody who retires at 65 is seen for a few hours at 64.
"""

from collections.abc import Mapping
from datetime import date

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import row_of
from mortlaw.errors import DataError

_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_TIME = r"(?:[ T]\d\d?:\d\d.*)?"
_ISO = rf"^(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_TIME}$"
_YEAR_LAST = rf"^(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_TIME}$"
_NAMED_MONTHS = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y")
_BLANK = ("", "na", "n/a", "nan", "nat", "none", "null", "<na>", ".", "-")
#: Numbers between these are years. Excel counts days from this origin, up to the year 9999.
_YEARS, _EXCEL_ORIGIN, _EXCEL_END = (1000, 2500), np.datetime64("1899-12-30"), 2_958_465


def is_blank(column: pd.Series) -> Array:
    """Mark the cells that hold nothing."""
    if column.dtype.kind in "iufbM":
        return column.isna().to_numpy()
    codes, cells = pd.factorize(column.to_numpy(object))
    return np.array([*(str(cell).strip().lower() in _BLANK for cell in cells), True])[codes]


def decimal_years(
    columns: Mapping[str, pd.Series], notes: list[str], dayfirst: bool | None = None
) -> dict[str, Array]:
    """Read some columns of dates together; what is missing or no date becomes NaN."""
    years, year_last = {}, {}
    for name, column in columns.items():
        if column.dtype.kind == "M":
            years[name] = _of_moments(pd.DatetimeIndex(column))
        elif column.dtype.kind in "iuf":
            years[name] = _of_numbers(column.to_numpy(float, na_value=np.nan), name, notes)
        else:
            codes, cells = pd.factorize(column.to_numpy(object))
            values, parts = _of_cells(cells, name, notes)
            years[name] = np.append(values, np.nan)[codes]
            year_last[name] = np.vstack([parts, np.full(3, np.nan)])[codes]
    if dayfirst is None:
        dayfirst = _day_comes_first(columns, year_last)
    for name, parts in year_last.items():
        day, month, year = parts.T if dayfirst else parts.T[[1, 0, 2]]
        years[name] = np.where(np.isnan(year), years[name], _of_parts(year, month, day))
    return years


def _of_parts(year: Array, month: Array, day: Array) -> Array:
    at = np.nan_to_num(month, nan=1).clip(1, 12).astype(int) - 1
    is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    length = np.diff(_DAYS_BEFORE, append=365)[at] + (is_leap & (month == 2))
    days = _DAYS_BEFORE[at] + day - 1 - 0.5 * ((month == 2) & (day == 29))
    return np.where((month == at + 1) & (day >= 1) & (day <= length), year + days / 365, np.nan)


def _of_moments(moments: pd.DatetimeIndex) -> Array:
    parts = moments.year, moments.month, moments.day
    return _of_parts(*(part.to_numpy(float) for part in parts))


def _of_numbers(values: Array, name: str, notes: list[str]) -> Array:
    """Read decimal years, 20050131, or Excel's count of days, as most of a column suggests."""
    values = np.where(np.isfinite(values), values, np.nan)
    if not len(known := values[~np.isnan(values)]):
        return values
    usual = np.median(known)
    if _YEARS[0] <= usual <= _YEARS[1]:
        if (known % 1 == 0).all():
            notes.append(f"{name!r} holds whole years, each taken as 1 January.")
        return np.where((values >= _YEARS[0]) & (values <= _YEARS[1]), values, np.nan)
    if usual > _EXCEL_END:
        return _of_parts(values // 10_000, values // 100 % 100, values % 100)
    if usual < _YEARS[0] or (known < 0).mean() > 0.01:
        raise DataError(
            f"{name!r} holds numbers such as {known.min():g}, which are neither years nor Excel's "
            "dates. For days since another origin, use pandas.to_datetime(column, unit='D', "
            "origin=...). Ages go in the columns 'entry' and 'exit'."
        )
    notes.append(f"{name!r} was read as Excel's dates, which count days from 1900.")
    valid = (values >= 1) & (values <= _EXCEL_END)
    moments = pd.DatetimeIndex(_EXCEL_ORIGIN + np.where(valid, values, 0).astype("m8[D]"))
    return np.where(valid, _of_moments(moments), np.nan)


def _of_cells(cells: Array, name: str, notes: list[str]) -> tuple[Array, Array]:
    """Return the dates that can be read alone, and the three parts of those such as 1/2/2005."""
    words = [cell.isoformat() if isinstance(cell, date) else str(cell).strip() for cell in cells]
    text = pd.Series(words, dtype=object)
    years = _of_parts(*text.str.extract(_ISO).to_numpy(float).T)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    years = np.where(np.isnan(years), _of_numbers(numbers, name, notes), years)
    named = text.str.contains("[A-Za-z]{3}").to_numpy(bool)
    for layout in _NAMED_MONTHS if named.any() else ():
        moments = pd.DatetimeIndex(pd.to_datetime(text[named], format=layout, errors="coerce"))
        years[named] = np.fmax(years[named], _of_moments(moments))
    return years, text.str.extract(_YEAR_LAST).to_numpy(float)


def _day_comes_first(columns: Mapping[str, pd.Series], parts: dict[str, Array]) -> bool:
    """Tell the order of day and month from the dates that can be read one way only."""

    def example(masks: dict[str, Array]) -> str:
        for name, mask in masks.items():
            if mask.any():
                return (
                    f"{columns[name][mask].iloc[0]!r} in {row_of(columns[name], mask)} of {name!r}"
                )
        return ""

    days = example({name: (p[:, 0] > 12) & (p[:, 1] <= 12) for name, p in parts.items()})
    months = example({name: (p[:, 1] > 12) & (p[:, 0] <= 12) for name, p in parts.items()})
    if days and months:
        raise DataError(
            f"The dates mix two orders: {days} has the day first, and {months} the month. Write "
            "them all as 2005-01-31."
        )
    unclear = example({name: np.abs(p[:, 0] - p[:, 1]) > 0 for name, p in parts.items()})
    if unclear and not (days or months):
        raise DataError(
            f"The dates are ambiguous: {unclear} may have the day or the month first, and no other "
            "date shows which. Pass dayfirst=True or dayfirst=False: to read for a file, or to "
            "pandas.to_datetime for a frame.",
            dayfirst=True,
        )
    return not months
