"""Parse labels of calendar periods, such as "1960-64", and of sexes, such as "F" or "Men"."""

import re

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import describe_first_row, parse_number
from mortlaw.data.parsing.vocabulary import INITIALS, SEXES, clean, squeeze
from mortlaw.errors import DataError

#: The labels of sex in a tidy frame: "male", "female" and "total".
_STANDARD_SEXES = frozenset(SEXES.values())


def parse_period(cell: object) -> tuple[float, float] | None:
    """Return the first and last year of "1960", "1960-1964" or "1960-64"; None for other text."""
    text = clean(cell).removesuffix("年")
    if match := re.fullmatch(r"(\d{4}) ?(?:-|~|to) ?(\d{4}|\d\d)", text):
        first = int(match[1])
        last = int(match[2])
        if last <= 99:
            # Two digits mean the next year that ends in them, so 1999-01 ends in 2001.
            last = first + (last - first) % 100
        return (first, last) if first <= last else None
    if with_separator := re.fullmatch(r"([12])[,. ](\d{3})", text):
        year = parse_number(with_separator[1] + with_separator[2])
    else:
        year = parse_number(text.replace(",", "."))
    return None if year is None else (year, year)


def parse_periods(column: pd.Series) -> tuple[Array, Array] | None:
    """Return the first year and the length in years of each row's period.

    The result is None if no cell is a year. If only some are, a `DataError` is raised.
    """
    codes, distinct = pd.factorize(column.to_numpy(object))
    periods = [parse_period(cell) if clean(cell) else (np.nan, np.nan) for cell in distinct]
    if all(period is None or np.isnan(period[0]) for period in periods):
        return None
    if None in periods:
        code = periods.index(None)
        text = clean(distinct[code])
        raise DataError(
            f"{text!r} in {describe_first_row(column, codes == code)} of the column "
            f"{column.name!r} is not a year. Write a year as 1960, and a period as 1960-1964.",
            recode={column.name: {text: None}},
        )
    # A missing cell has the code -1, which selects the last pair.
    first, last = np.array([*periods, (np.nan, np.nan)]).T
    is_range = last > first
    spans = (last - first)[is_range]
    # Periods such as 1950-1955 and 1955-1960 run from midyear to midyear: five years, not six.
    is_midyear = len(spans) > 1 and not (spans % 5).any() and np.isin(last[is_range], first).any()
    length = last - first if is_midyear else last - first + 1
    return first[codes], np.maximum(length, 1)[codes]


def standard_sexes(column: pd.Series) -> Array | pd.Categorical | None:
    """Return a column relabelled as "male", "female" and "total", or None if nothing would change.

    Labels that are not recognised are kept. A categorical keeps the order of its levels.
    """
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = set(column.cat.categories if is_categorical else column.unique())
    if levels <= _STANDARD_SEXES:
        return None
    words = {level: squeeze(level) for level in levels if isinstance(level, str)}
    initials = {word for word in words.values() if len(word) == 1 and word.isascii()}
    # Initials are translated only if all are English, with U for unknown. In Spanish data with H
    # and M, the M is for mujer, a woman.
    meanings = SEXES | INITIALS if initials <= {*INITIALS, "u"} else SEXES
    new_labels = {
        level: meanings[word]
        for level, word in words.items()
        if word in meanings and meanings[word] != level
    }
    if not new_labels:
        return None
    codes, distinct = pd.factorize(column.to_numpy(object))
    relabelled = [new_labels.get(level, level) for level in distinct]
    values = np.array([*relabelled, None], object)[codes]
    if is_categorical:
        categories = dict.fromkeys(new_labels.get(level, level) for level in column.cat.categories)
        return pd.Categorical(values, list(categories), column.cat.ordered)
    return values
