"""Labels of periods and sexes, in their standard form."""

import re

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import number, row_of
from mortlaw.data.parsing.vocabulary import INITIALS, SEXES, clean, squeeze
from mortlaw.errors import DataError

_STANDARD_SEXES = frozenset(SEXES.values())


def parse_period(cell: object) -> tuple[float, float] | None:
    """Return the first and last year of `1960`, `1960-1964` or `1960-64`; None for other text."""
    text = clean(cell).removesuffix("年")
    if match := re.fullmatch(r"(\d{4}) ?(?:-|~|to) ?(\d{4}|\d\d)", text):
        first, last = int(match[1]), int(match[2])
        last = last if last > 99 else first + (last - first) % 100
        return (first, last) if first <= last else None
    grouped = re.fullmatch(r"([12])[,. ](\d{3})", text)
    year = number("".join(grouped.groups()) if grouped else text.replace(",", "."))
    return None if year is None else (year, year)


def periods_of(column: pd.Series) -> tuple[Array, Array] | None:
    """Return each row's first year and number of years; None if the column holds no years."""
    codes, cells = pd.factorize(column.to_numpy(object))
    periods = [parse_period(cell) if clean(cell) else (np.nan, np.nan) for cell in cells]
    if not any(period and period[0] == period[0] for period in periods):
        return None
    if None in periods:
        odd = periods.index(None)
        raise DataError(
            f"{clean(cells[odd])!r} in {row_of(column, codes == odd)} of the column "
            f"{column.name!r} is not a year. Write 1960 or 1960-1964.",
            recode={column.name: {clean(cells[odd]): None}},
        )
    first, last = np.array([*periods, (np.nan, np.nan)]).T
    span = (last - first)[last > first]
    # 1950-1955, 1955-1960 run from midyear to midyear: five years each, not six.
    shared = len(span) > 1 and not (span % 5).any() and np.isin(last[last > first], first).any()
    return first[codes], np.maximum(last - first + (not shared), 1)[codes]


def standard_sexes(column: pd.Series) -> Array | pd.Categorical | None:
    """Return the column's values as male, female and total; None if nothing would change."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = set(column.cat.categories if categorical else column.unique())
    if levels <= _STANDARD_SEXES:
        return None
    words = {level: squeeze(level) for level in levels if isinstance(level, str)}
    # Beside another letter an initial is not safe: in H and M, the M may be mujer.
    initials = {word for word in words.values() if len(word) == 1 and word.isascii()}
    known = SEXES | (INITIALS if initials <= {*INITIALS, "u"} else {})
    changes = {level: known[w] for level, w in words.items() if known.get(w, level) != level}
    if not changes:
        return None
    codes, distinct = pd.factorize(column.to_numpy(object))
    values = np.array([*(changes.get(level, level) for level in distinct), None], object)[codes]
    if categorical:
        order = dict.fromkeys(changes.get(level, level) for level in column.cat.categories)
        return pd.Categorical(values, list(order), column.cat.ordered)
    return values
