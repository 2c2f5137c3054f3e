"""Convert dates to decimal years, from datetimes, text, or the numbers that spreadsheets store.

Every year is treated as 365 days long, with 29 February half way between 28 February and 1 March.
So the same day in two years is always a whole number of years apart. Otherwise, a life that enters
on its 65th birthday could be given a few hours of exposure at age 64.
"""

import re
from calendar import isleap
from collections.abc import Mapping
from datetime import date
from itertools import islice

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import describe_first_row
from mortlaw.errors import DataError
from mortlaw.notes import Note

#: The length of a day in years.
DAY = 1 / 365
#: The number of days in each month of a year that is not a leap year.
_DAYS_IN_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
#: The number of days in such a year before the start of each month.
_DAYS_BEFORE_MONTH = np.cumsum(_DAYS_IN_MONTH) - _DAYS_IN_MONTH
#: The fraction of a year that has passed at the start of each month.
MONTH_STARTS = _DAYS_BEFORE_MONTH / 365
#: An optional time of day after a date, which is ignored.
_TIME_OF_DAY = r"(?:[ T]\d\d?:\d\d.*)?"
#: A date such as 2005-01-31.
_YEAR_FIRST = rf"^(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_TIME_OF_DAY}$"
#: A date such as 01/02/2005, in which either the day or the month comes first.
_YEAR_LAST = rf"^(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_TIME_OF_DAY}$"
#: A month such as 1940-03.
_YEAR_AND_MONTH = r"^(\d{4})[-/](\d\d?)$"
#: A month such as 03/1940.
_MONTH_AND_YEAR = r"^(\d\d?)[-/](\d{4})$"
#: A date whose month is a word, such as 31-Jan-2005 or Jan 31, 2005.
_WITH_MONTH_NAME = r"^(\d\d?[- ]?[A-Za-z]{3,9}[- ]?|[A-Za-z]{3,9} \d\d?, )\d{4}$"
#: Any of the forms of a full date, including 20050131.
_WRITTEN_DATE = re.compile(
    "|".join([_YEAR_FIRST, _YEAR_LAST, _WITH_MONTH_NAME, r"^(1[89]|20)\d\d[01]\d[0-3]\d(\.0)?$"])
)
#: The `strptime` formats of dates that give the month by name.
_MONTH_NAME_FORMATS = ("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y")
#: The texts, in lower case, that mean a missing date.
_BLANK_TEXTS = ("", "na", "n/a", "nan", "nat", "none", "null", "<na>", ".", "-")
#: The lowest number that is read as a year.
_MIN_YEAR = 1000
#: The highest number that is read as a year.
_MAX_YEAR = 2500
#: A date in this year or later is a placeholder for an event that has not happened.
FAR_FUTURE = _MAX_YEAR
#: The year that is given to such a placeholder, if it is not a valid date.
_LAST_YEAR = 9999.0
#: Numbers from this one, which as Excel dates would be after 2173, are months such as 194003.
_MIN_PACKED_MONTH = 100_000
#: The date from which Excel counts days.
_EXCEL_ORIGIN = np.datetime64("1899-12-30")
#: Excel's number for its last date, 31 December 9999.
_MAX_EXCEL_DAY = 2_958_465


def is_blank(column: pd.Series) -> Array:
    """Return a mask of the cells that are missing, or hold a text for missing such as "NA"."""
    if column.dtype.kind in "iufbM":
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column.to_numpy(object))
    blank = [str(cell).strip().lower() in _BLANK_TEXTS for cell in distinct]
    return np.array([*blank, True])[codes]


def is_written_date(cell: object) -> bool:
    """Return whether a cell is a date, or a text in one of the forms of a full date."""
    return isinstance(cell, date) or bool(_WRITTEN_DATE.match(str(cell).strip()))


def has_written_dates(column: pd.Series) -> bool:
    """Return whether any of a column's first hundred filled cells is a full date."""
    filled = (cell for cell in column.dropna() if not isinstance(cell, str) or cell.strip())
    return any(map(is_written_date, islice(filled, 100)))


def decimal_years(
    columns: Mapping[str, pd.Series], notes: list[str], dayfirst: bool | None = None
) -> dict[str, Array]:
    """Convert columns of dates to decimal years, with NaN for any missing or invalid date.

    `dayfirst` says whether 01/02/2005 is 1 February. If it is None, the order is inferred from all
    the columns together. Assumptions about the dates are appended to `notes`.
    """
    years = {}
    year_last_fields = {}
    for name, column in columns.items():
        if column.dtype.kind == "M":
            years[name] = _years_from_datetimes(pd.DatetimeIndex(column))
        elif column.dtype.kind in "iuf":
            years[name] = _years_from_numbers(column.to_numpy(float, na_value=np.nan), name, notes)
        else:
            codes, distinct = pd.factorize(column.to_numpy(object))
            values, fields = _years_from_text(distinct, name, notes)
            # A missing cell has the code -1, which selects the added row of NaN.
            years[name] = np.append(values, np.nan)[codes]
            year_last_fields[name] = np.vstack([fields, np.full(3, np.nan)])[codes]
    if dayfirst is None:
        dayfirst = _infer_dayfirst(columns, year_last_fields)
    for name, fields in year_last_fields.items():
        first, second, year = fields.T
        day, month = (first, second) if dayfirst else (second, first)
        years[name] = np.where(np.isnan(year), years[name], _years_from_fields(year, month, day))
    return years


def date_text(time: float) -> str:
    """Return the day that contains a time in decimal years, in the form "2005-01-31"."""
    year, fraction = divmod(time + 1e-8, 1)
    days = fraction * 365
    if 58.5 <= days < 59 and isleap(int(year)):
        return f"{year:04.0f}-02-29"
    month = int(np.searchsorted(_DAYS_BEFORE_MONTH, days, "right"))
    return f"{year:04.0f}-{month:02}-{int(days) - _DAYS_BEFORE_MONTH[month - 1] + 1:02}"


def start_of_next_day(time: float) -> float:
    """Return the decimal year at which the day that starts at `time` ends."""
    year, fraction = divmod(time + 1e-8, 1)
    half_days = round(fraction * 730)
    # 28 and 29 February of a leap year are half a day each.
    is_short = isleap(int(year)) and half_days in (116, 117)
    return year + (half_days + (1 if is_short else 2)) / 730


def _years_from_fields(year: Array, month: Array, day: Array) -> Array:
    """Return the decimal year at the start of each day, or NaN if there is no such date."""
    month_index = np.nan_to_num(month, nan=1).clip(1, 12).astype(int) - 1
    is_leap_year = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    month_length = np.where(is_leap_year & (month == 2), 29, _DAYS_IN_MONTH[month_index])
    is_valid = (month == month_index + 1) & (day >= 1) & (day <= month_length)
    days_elapsed = _DAYS_BEFORE_MONTH[month_index] + day - 1
    days_elapsed = np.where((month == 2) & (day == 29), days_elapsed - 0.5, days_elapsed)
    return np.where(is_valid, year + days_elapsed / 365, np.nan)


def _years_from_datetimes(times: pd.DatetimeIndex) -> Array:
    """Return datetimes as decimal years, ignoring the time of day."""
    return _years_from_fields(
        times.year.to_numpy(float), times.month.to_numpy(float), times.day.to_numpy(float)
    )


def _years_from_numbers(values: Array, name: str, notes: list[str]) -> Array:
    """Convert the numbers in the column called `name` to decimal years.

    A placeholder such as 99991231 becomes the year 9999, whatever the form of the other numbers.
    """
    is_far = np.isin(values, (np.inf, 99_999, 999_912, 999_999, _MAX_EXCEL_DAY))
    is_far |= (values >= FAR_FUTURE * 10_000) & (values <= 99_999_999)
    # As an Excel date, 9999 is an ordinary day in 1927.
    is_last_year = np.floor(values) == _LAST_YEAR
    if not (values[~is_far & ~is_last_year] > _MAX_YEAR).any():
        is_far |= is_last_year
    dates = _years_from_dates_as_numbers(np.where(is_far, np.nan, values), name, notes)
    return np.where(is_far, _LAST_YEAR, dates)


def _note_on_months(name: str) -> Note:
    """Return the note that a column gives only the year and the month."""
    text = (
        f"{name!r} holds years and months, and each was taken as the first day of its month, so it "
        "may be up to a month too early. Give full dates if you have them."
    )
    return Note("dates_from_months", text)


def _years_from_dates_as_numbers(values: Array, name: str, notes: list[str]) -> Array:
    """Convert numbers that all have one form to decimal years.

    Their median decides whether they are years, months such as 200501, dates such as 20050131, or
    Excel's counts of days.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    present = values[~np.isnan(values)]
    if len(present) == 0:
        return values
    median = np.median(present)
    if _MIN_YEAR <= median <= _MAX_YEAR:
        if (present % 1 == 0).all():
            text = (
                f"{name!r} holds whole years, and each was taken as 1 January, so it may be up to "
                "a year too early. Give full dates if you have them."
            )
            notes.append(Note("dates_from_whole_years", text))
        return np.where((values >= _MIN_YEAR) & (values <= _MAX_YEAR), values, np.nan)
    if median > _MAX_EXCEL_DAY:
        return _years_from_fields(
            year=values // 10_000, month=values // 100 % 100, day=values % 100
        )
    if median >= _MIN_PACKED_MONTH:
        notes.append(_note_on_months(name))
        year = np.where(values // 100 < _MAX_YEAR, values // 100, np.nan)
        return _years_from_fields(year, month=values % 100, day=np.ones(len(values)))
    if median < _MIN_YEAR or (present < 0).mean() > 0.01:
        raise DataError(
            f"{name!r} holds numbers such as {present.min():g}, which are neither years nor Excel "
            "dates. If they count days from another date, convert them with "
            "pandas.to_datetime(column, unit='D', origin=...). If they are ages, name the columns "
            "'entry' and 'exit'."
        )
    text = (
        f"The numbers in {name!r} were read as Excel dates, which count days from 1900. If they "
        "count from another date, convert them with pandas.to_datetime(column, unit='D', "
        "origin=...)."
    )
    notes.append(Note("dates_from_excel_numbers", text))
    is_valid = (values >= 1) & (values <= _MAX_EXCEL_DAY)
    times = pd.DatetimeIndex(_EXCEL_ORIGIN + np.where(is_valid, values, 0).astype("m8[D]"))
    return np.where(is_valid, _years_from_datetimes(times), np.nan)


def _years_from_text(cells: Array, name: str, notes: list[str]) -> tuple[Array, Array]:
    """Convert the text or mixed cells of the column called `name` to decimal years.

    Returns
    -------
    years : ndarray of shape (cells,)
        The dates that can be read without knowing the order of day and month; NaN for the others.
    fields : ndarray of shape (cells, 3)
        The three numbers of each date such as 01/02/2005, as written; NaN for the others.
    """
    strings = [cell.isoformat() if isinstance(cell, date) else str(cell).strip() for cell in cells]
    text = pd.Series(strings, dtype=object)
    year, month, day = text.str.extract(_YEAR_FIRST).to_numpy(float).T
    years = _years_from_fields(year, month, day)
    numbers = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(float)
    years = np.where(np.isnan(years), _years_from_numbers(numbers, name, notes), years)
    year, month = np.fmax(
        text.str.extract(_YEAR_AND_MONTH).to_numpy(float),
        text.str.extract(_MONTH_AND_YEAR).to_numpy(float)[:, ::-1],
    ).T
    if not np.isnan(year).all():
        notes.append(_note_on_months(name))
        years = np.fmax(years, _years_from_fields(year, month, np.ones(len(year))))
    has_name = text.str.contains("[A-Za-z]{3}").to_numpy(bool)
    if has_name.any():
        for date_format in _MONTH_NAME_FORMATS:
            times = pd.to_datetime(text[has_name], format=date_format, errors="coerce")
            # fmax ignores NaN, so a cell keeps the date from whichever format fits it.
            years[has_name] = np.fmax(
                years[has_name], _years_from_datetimes(pd.DatetimeIndex(times))
            )
    # A placeholder may be beyond the dates that pandas can hold.
    is_far = has_name & text.str.endswith("9999").to_numpy(bool)
    return np.where(is_far, _LAST_YEAR, years), text.str.extract(_YEAR_LAST).to_numpy(float)


def _infer_dayfirst(columns: Mapping[str, pd.Series], fields: dict[str, Array]) -> bool:
    """Return whether the day precedes the month, from dates such as 31/01/2005 that show it.

    `fields` has an array of shape (rows, 3) for each text column: the numbers of its dates that end
    in the year. A `DataError` is raised if both orders occur, or the order matters and is unknown.
    """
    day_first = month_first = ambiguous = ""
    for name, numbers in fields.items():
        column = columns[name]
        first, second, _ = numbers.T
        day_first = day_first or _quote_first(column, name, (first > 12) & (second <= 12))
        month_first = month_first or _quote_first(column, name, (second > 12) & (first <= 12))
        ambiguous = ambiguous or _quote_first(column, name, np.abs(first - second) > 0)
    if day_first and month_first:
        raise DataError(
            f"The dates mix two orders: {day_first} has the day first, but {month_first} has the "
            "month first. Write them all in the form 2005-01-31."
        )
    if ambiguous and not (day_first or month_first):
        raise DataError(
            f"The dates are ambiguous: {ambiguous} may have the day or the month first, and no "
            "other date shows which. For a file, pass dayfirst=True or dayfirst=False to read(). "
            "For a frame, convert the columns with pandas.to_datetime(column, dayfirst=...).",
            dayfirst=True,
        )
    return not month_first


def _quote_first(column: pd.Series, name: str, mask: Array) -> str:
    """Quote the first cell in `mask` with its row and column, or return "" if there is none."""
    if not mask.any():
        return ""
    return f"{column.iloc[int(mask.argmax())]!r} in {describe_first_row(column, mask)} of {name!r}"
