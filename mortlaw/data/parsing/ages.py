"""Find the age intervals of a table, from labels such as "1-4" and "85+" or from the ages alone.

An interval has a start and a width. It includes its start and excludes its end, so the label "1-4"
has start 1 and width 4. An open age group has infinite width.
"""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import describe_first_row, parse_number
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note

#: The form of an age label.
#:
#: - "plain": a single number, such as 40.
#: - "range": such as "1-4" or "1-5". Only the other labels show whether the end is included.
#: - "exact": such as "[1, 5)", "<1" or "85+". The start is included, and the end is not.
#: - "above": such as ">84" or "over 85". Only the other labels show whether the start is included.
#: - "date": a range such as "1-4" that a spreadsheet has turned into a date.
LabelKind: TypeAlias = Literal["plain", "range", "exact", "above", "date"]


class AgeLabel(NamedTuple):
    """One age label, with its limits as they are written. A single number has NaN as its end."""

    kind: LabelKind
    start: float
    end: float = np.nan


#: A pattern that captures one age, with a decimal point or comma.
_AGE = r"(\d+(?:[.,]\d+)?)"
#: Words such as "aged" and "years", which are removed from a label before it is parsed.
_FILLER_WORDS = (
    r"\b(?:aged?|ages|of age|old)\b|(?<![a-z])(?:years?|yrs?|y|ans|jahre|años)(?![a-z])|[岁歲歳]"
)
#: What follows the age in the label of an open group.
_AND_OVER = r"\+|-|plus|(?:and|or|&) ?(?:over|older|above|more|up)|et plus|und älter|y más|及?以上"
#: The forms of a label, in the order in which they are tried. Each has a pattern, its kind, and
#: which limits the pattern captures: "start", "end" or "both".
_LABEL_FORMS: tuple[tuple[str, LabelKind, str], ...] = (
    (rf"{_AGE} ?(?:-+|~|to|_|至|bis) ?{_AGE}", "range", "both"),
    (rf"(?:<=|≤|≦) ?{_AGE}|{_AGE} ?(?:and|or|&) ?(?:under|younger)", "range", "end"),
    (rf"\[{_AGE}, ?\+\)", "exact", "start"),
    (rf"\[{_AGE}, ?(\d+(?:\.\d+)?|inf)\)", "exact", "both"),
    (rf"{_AGE} ?(?:- ?<|to under|to <|to less than) ?{_AGE}", "exact", "both"),
    (
        rf"(?:<|under|less than|below|_?lt|未[满滿]|不[满滿]) ?{_AGE}|{_AGE}(?:未[满滿満])",
        "exact",
        "end",
    ),
    (rf"{_AGE} ?(?:{_AND_OVER})|(?:>=|≥|≧|_?ge) ?{_AGE}", "exact", "start"),
    (rf"(?:>|over|above) ?{_AGE}", "above", "start"),
)
#: The first three letters of the English names of the months.
_ENGLISH_MONTHS = (
    "jan",
    "feb",
    "mar",
    "apr",
    "may",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct",
    "nov",
    "dec",
)
#: Other languages' abbreviations for the months that age groups turn into, with their numbers.
_OTHER_MONTHS = {"ene": 1, "avr": 4, "abr": 4, "mai": 5, "maj": 5, "mei": 5, "okt": 10, "out": 10}
#: The number of each month, by its abbreviation.
_MONTH_NUMBERS = {name: month for month, name in enumerate(_ENGLISH_MONTHS, 1)} | _OTHER_MONTHS


def parse_label(cell: object) -> AgeLabel | None:
    """Parse one age label, without regard to the others. Return None if it is not an age."""
    if isinstance(cell, date):
        return _range_from_date(cell.month, cell.day)
    # Eurostat's codes, such as "Y1-4" and "Y_LT1", start with a Y.
    text = re.sub(r"^y(?=[\d_])", "", clean(cell).lower())
    text = clean(re.sub(_FILLER_WORDS, " ", text))
    value = parse_number(text, decimal="," if "," in text else ".")
    if value is not None:
        # A spreadsheet stores a date as a count of days. These are the years 1998 to 2064.
        if 36_000 < value < 60_000 and value.is_integer():
            return parse_label(date(1899, 12, 30) + timedelta(value))
        return AgeLabel("plain", value)
    for pattern, kind, captured in _LABEL_FORMS:
        if match := re.fullmatch(pattern, text):
            ages = [float(age.replace(",", ".")) for age in match.groups() if age]
            start = 0 if captured == "end" else ages[0]
            end = np.inf if captured == "start" else ages[-1]
            return AgeLabel(kind, start, end) if start <= end else None
    return _range_from_date_text(text)


def _range_from_date(first: int, second: int) -> AgeLabel:
    """Return the age range that a spreadsheet took for this day and month, in either order."""
    # Where days come first, a spreadsheet reads 10-14 as October 2014, and stores 1 October.
    if {first, second} == {1, 10}:
        return AgeLabel("date", 10, 14)
    return AgeLabel("date", min(first, second), max(first, second))


def _range_from_date_text(text: str) -> AgeLabel | None:
    """Return the age range behind a date such as "4-jan" or "2024-05-09", or else None."""
    year = r"(?:19|20)\d\d"
    day_or_month = r"(\d\d?)"
    for pattern in (
        rf"{year}[-/.]{day_or_month}[-/.]{day_or_month}(?:[ t]0?0:00(?::00)?)?",
        rf"{day_or_month}[-/.]{day_or_month}[-/.](?:{year}|\d\d)",
        rf"{day_or_month}月{day_or_month}日",
    ):
        if match := re.fullmatch(pattern, text):
            return _range_from_date(int(match[1]), int(match[2]))
    # Digits sort before letters, so the number comes first and the month's name second.
    words = sorted(re.split(r"[-./ ]+", text.rstrip(".")))
    if len(words) == 2 and re.fullmatch(day_or_month, words[0]) and words[1][:3] in _MONTH_NUMBERS:
        return _range_from_date(int(words[0]), _MONTH_NUMBERS[words[1][:3]])
    return None


def parse_age_intervals(column: pd.Series, notes: list[str]) -> tuple[Array, Array]:
    """Return the start and the width of the age interval in each row of a column of labels.

    The width is infinite for an open group, and NaN for a single number. Both are NaN for an empty
    cell. If dates are converted back to age groups, a note is appended to `notes`.
    """
    codes, distinct = pd.factorize(column.to_numpy(object))

    def describe_cell(code: int) -> str:
        """Quote one of the distinct cells, and say where it first occurs."""
        row = describe_first_row(column, codes == code)
        return f"{clean(distinct[code])!r} in {row} of the column {column.name!r}"

    labels = []
    for code, cell in enumerate(distinct):
        label = parse_label(cell) if clean(cell) else AgeLabel("plain", np.nan)
        if label is None:
            raise DataError(
                f"{describe_cell(code)} is not an age. Write ages as 40, 40-44, <1 or 85+, and "
                "remove any rows of totals or unknown ages."
            )
        labels.append(label)

    starts = {label.start for label in labels}
    dates = {code: label for code, label in enumerate(labels) if label.kind == "date"}
    is_column_of_dates = len(dates) == len(labels) > 3
    for code, label in dates.items():
        adjoins_next_group = label.end in starts or label.end + 1 in starts
        if is_column_of_dates or not adjoins_next_group:
            raise DataError(
                f"{describe_cell(code)} is a date, and does not match an age group that fits "
                "between the other ages. Type the age group again, in a cell formatted as text."
            )
    if dates:
        groups = dict.fromkeys(f"{label.start:g}-{label.end:g}" for label in dates.values())
        text = (
            "Some ages were dates, probably because a spreadsheet converted them. They were turned "
            f"back into the age groups {listing(groups)}. Check that these groups are right."
        )
        notes.append(Note("ages_from_dates", text))
    # A missing cell has the code -1, which selects the last pair.
    start, width = np.array([*_resolve_intervals(labels), (np.nan, np.nan)]).T
    return start[codes], width[codes]


def _resolve_intervals(labels: Sequence[AgeLabel]) -> list[tuple[float, float]]:
    """Return the start and width of each label, using the others to decide what it includes."""
    starts = {label.start for label in labels}
    range_ends = sorted({label.end for label in labels if label.kind in ("range", "date")})
    ends_are_excluded = _ends_are_excluded(labels, range_ends)
    covered_ages = {label.start for label in labels if label.kind == "plain"}
    if not ends_are_excluded:
        covered_ages.update(range_ends)

    intervals = []
    for kind, start, end in labels:
        # Beside a group that starts at 1, "0-1" means the first year of life.
        is_infancy = (start, end) == (0, 1) and 1 in starts
        if kind == "above":
            # After "80-84", both ">84" and "over 85" start at 85.
            intervals.append((start + 1 if start in covered_ages else start, np.inf))
        elif kind in ("plain", "exact") or ends_are_excluded or is_infancy:
            intervals.append((start, end - start))
        else:
            intervals.append((start, end - start + 1))
    return intervals


def _ends_are_excluded(labels: Sequence[AgeLabel], range_ends: list[float]) -> bool:
    """Return whether each range ends where the next starts, as in 0-1, 1-5, 5-10 but not 1-4, 5-9.

    `range_ends` holds the sorted distinct ends of the labels that are ranges.
    """
    if not range_ends:
        return False
    # In 0-1, 1-4, 5+ only the first label ends where the next starts.
    if len(range_ends) == 2 and range_ends[0] == 1 and range_ends[1] % 5 == 4:
        return False
    group_starts = {label.start for label in labels if label.kind not in ("plain", "above")}
    return range_ends[0] in group_starts and all(end in group_starts for end in range_ends[:-1])


def open_group_mask(column: pd.Series) -> Array | None:
    """Return a mask of the rows that a column of booleans or age labels marks as open age groups.

    The result is None if the column holds anything else.
    """
    codes, distinct = pd.factorize(column.to_numpy(object))
    words = [clean(cell).lower() for cell in distinct]
    if set(words) <= {"true", "t", "1", "false", "f", "0", ""}:
        is_open = [word in ("true", "t", "1") for word in words]
    else:
        is_open = []
        for word in words:
            label = parse_label(word)
            if label is None:
                return None
            is_open.append(label.end == np.inf)
    return np.array([*is_open, False])[codes]


def infer_widths(age: Array, table: Array) -> Array:
    """Infer the width of each row's age interval from the steps between the ages.

    `table` numbers each row's table. The rows must be sorted by table and then by age.
    """
    if len(age) > 1 and (age[1:] - age[:-1] == 1).all():
        return np.ones(len(age))
    starts = np.unique(age)
    width = _widths_from_starts(starts)[np.searchsorted(starts, age)]
    if table[-1] > 0 and (width == 1).all():
        # Pooling the ages of all the tables hides an abridged table among single-age ones.
        boundaries = np.flatnonzero(np.diff(table, prepend=-1, append=-1))
        five_year_steps = np.bincount(table, weights=np.diff(age, append=np.nan) == 5)
        for index in np.flatnonzero(five_year_steps >= 3):
            rows = slice(boundaries[index], boundaries[index + 1])
            if _is_abridged(age[rows]):
                width[rows] = _widths_from_starts(age[rows])
    return width


def _is_abridged(starts: Array) -> bool:
    """Return whether the ages from 5 upwards are all multiples of 5, and there are at least two."""
    from_five = starts[starts >= 5]
    return len(from_five) >= 2 and not (from_five % 5).any()


def _widths_from_starts(starts: Array) -> Array:
    """Return the width of each interval from the sorted distinct ages at which they start.

    A step that is longer than the others is usually taken for missing rows, not a wider interval.
    The exceptions are those of an abridged table: narrow groups below age 5, and ten-year groups
    at the older ages.
    """
    if len(starts) == 1:
        return np.ones(1)
    steps = np.diff(starts).round(9)
    if _is_abridged(starts):
        steps_from_five = steps[starts[:-1] >= 5]
        last_step = steps_from_five[-1]
        step_to_next = np.append(steps, last_step)
        never_narrows = (np.diff(steps_from_five) >= 0).all()
        last_step_recurs = (steps_from_five == last_step).sum() > 1
        if never_narrows and last_step_recurs and last_step <= 10:
            return step_to_next
        shortest = steps_from_five.min()
        return np.where(starts >= 5, shortest, np.minimum(step_to_next, max(shortest, 5)))
    shortest = steps.min()
    if np.allclose(steps / shortest, np.round(steps / shortest)):
        return np.full(len(starts), shortest)
    raise DataError(
        f"The ages {listing(f'{age:g}' for age in starts)} follow no pattern, so the length of "
        "each age interval is unknown. Add a 'width' column (1 for single ages), or use labels "
        "such as '1-4'."
    )
