"""Ages as intervals: from labels such as `1-4` and `85 and over`, or from their pattern."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.numerals import number, row_of
from mortlaw.data.parsing.vocabulary import clean
from mortlaw.errors import DataError, listing

_N = r"(\d+(?:[.,]\d+)?)"
_FILLER = (
    r"\b(?:aged?|ages|of age|old)\b|(?<![a-z])(?:years?|yrs?|y|ans|jahre|años)(?![a-z])|[岁歲歳]"
)
_AND_OVER = r"\+|-|plus|(?:and|or|&) ?(?:over|older|above|more|up)|et plus|und älter|y más|及?以上"
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_FOREIGN_MONTHS = {"mai": 5, "maj": 5, "mei": 5, "okt": 10, "out": 10, "avr": 4, "abr": 4, "ene": 1}

Kind = Literal["plain", "range", "exact", "above", "date"]


class Label(NamedTuple):
    """One label by itself. Its neighbours tell whether a range includes its end."""

    kind: Kind
    start: float
    end: float = np.nan


_FORMS: tuple[tuple[str, Kind, str], ...] = (
    (rf"{_N} ?(?:-+|~|to|_|至|bis) ?{_N}", "range", "both"),
    (rf"(?:<=|≤|≦) ?{_N}|{_N} ?(?:and|or|&) ?(?:under|younger)", "range", "end"),
    (rf"\[{_N}, ?\+\)", "exact", "start"),
    (rf"\[{_N}, ?(\d+(?:\.\d+)?|inf)\)", "exact", "both"),
    (rf"{_N} ?(?:- ?<|to under|to <|to less than) ?{_N}", "exact", "both"),
    (
        rf"(?:<|under|less than|below|_?lt|未[满滿]|不[满滿]) ?{_N}|{_N}(?:未[满滿満])",
        "exact",
        "end",
    ),
    (rf"{_N} ?(?:{_AND_OVER})|(?:>=|≥|≧|_?ge) ?{_N}", "exact", "start"),
    (rf"(?:>|over|above) ?{_N}", "above", "start"),
)


def parse_label(cell: object) -> Label | None:
    """Read one age label; None if it is not one."""
    if isinstance(cell, date):
        return _from_date(cell.month, cell.day)
    text = clean(re.sub(_FILLER, " ", re.sub(r"^y(?=[\d_])", "", clean(cell).lower())))
    value = number(text) if "," not in text else number(text, ",")
    if value is not None:
        if 36_000 < value < 60_000 and value.is_integer():  # A spreadsheet's count of days.
            return parse_label(date(1899, 12, 30) + timedelta(value))
        return Label("plain", value)
    for pattern, kind, gives in _FORMS:
        if match := re.fullmatch(pattern, text):
            ages = [float(age.replace(",", ".")) for age in match.groups() if age]
            start, end = {"both": ages, "start": [*ages, np.inf], "end": [0, *ages]}[gives]
            return Label(kind, start, end) if start <= end else None
    return _from_written_date(text)


def _from_date(first: int, second: int) -> Label:
    # Where days come first, a spreadsheet takes 10-14 for October 2014, and stores its first day.
    if {first, second} == {1, 10}:
        return Label("date", 10, 14)
    return Label("date", min(first, second), max(first, second))


def _from_written_date(text: str) -> Label | None:
    year, part = r"(?:19|20)\d\d", r"(\d\d?)"
    for pattern in (
        rf"{year}[-/.]{part}[-/.]{part}(?:[ t]0?0:00(?::00)?)?",
        rf"{part}[-/.]{part}[-/.](?:{year}|\d\d)",
        rf"{part}月{part}日",
    ):
        if match := re.fullmatch(pattern, text):
            return _from_date(int(match[1]), int(match[2]))
    months = {name: i for i, name in enumerate(_MONTHS.split(), 1)} | _FOREIGN_MONTHS
    tokens = sorted(re.split(r"[-./ ]+", text.rstrip(".")))
    if len(tokens) == 2 and re.fullmatch(part, tokens[0]) and tokens[1][:3] in months:
        return _from_date(int(tokens[0]), months[tokens[1][:3]])
    return None


def intervals_of(column: pd.Series, notes: list[str]) -> tuple[Array, Array]:
    """Return each row's start and width: infinite for an open group, NaN for a plain number."""
    codes, cells = pd.factorize(column.to_numpy(object))
    labels = []
    for i, cell in enumerate(cells):
        label = parse_label(cell) if clean(cell) else Label("plain", np.nan)
        if label is None:
            raise DataError(
                f"{clean(cell)!r} in {row_of(column, codes == i)} of the column {column.name!r} "
                "is not an age. Write 40, 40-44, <1 or 85+; remove totals and unknown ages."
            )
        labels.append(label)

    starts = {label.start for label in labels}
    dates = [i for i, label in enumerate(labels) if label.kind == "date"]
    for i in dates:
        if not {labels[i].end, labels[i].end + 1} & starts or len(dates) == len(labels) > 3:
            raise DataError(
                f"{clean(cells[i])!r} in {row_of(column, codes == i)} of the column "
                f"{column.name!r} is a date, and fits no gap between the ages. Retype it as text."
            )
    if dates:
        groups = listing(dict.fromkeys(f"{labels[i].start:g}-{labels[i].end:g}" for i in dates))
        notes.append(f"Dates among the ages were turned back into the age groups {groups}.")
    start, width = np.array([*_intervals(labels), (np.nan, np.nan)]).T
    return start[codes], width[codes]


def marked_open(column: pd.Series) -> Array | None:
    """Return the rows that a column marks as open groups; None if it holds something else."""
    codes, cells = pd.factorize(column.to_numpy(object))
    words = [clean(cell).lower() for cell in cells]
    if set(words) <= {"true", "t", "1", "false", "f", "0", ""}:
        marks = [word in ("true", "t", "1") for word in words]
    elif all(labels := list(map(parse_label, words))):
        marks = [label is not None and label.end == np.inf for label in labels]
    else:
        return None
    return np.array([*marks, False])[codes]


def _intervals(labels: Sequence[Label]) -> list[tuple[float, float]]:
    starts = {label.start for label in labels}
    groups = {label.start for label in labels if label.kind not in ("plain", "above")}
    ends = sorted({label.end for label in labels if label.kind in ("range", "date")})
    # In 0-1, 1-5, 5-10 each group ends where the next begins; in 1-4, 5-9 the end is included.
    shared = bool(ends) and ends[0] in groups and all(end in groups for end in ends[:-1])
    shared = shared and not (ends[0] == 1 and len(ends) == 2 and ends[1] % 5 == 4)
    taken = {label.start for label in labels if label.kind == "plain"}
    taken |= set() if shared else set(ends)

    def interval(kind: Kind, start: float, end: float) -> tuple[float, float]:
        if kind == "above":
            return start + (start in taken), np.inf
        infants = (start, end) == (0, 1) and 1 in starts
        if kind in ("plain", "exact") or shared or infants:
            return start, end - start
        return start, end - start + 1

    return [interval(*label) for label in labels]


def infer_widths(age: Array, table: Array) -> Array:
    """Read each row's width off the pattern of ages; rows are sorted by table, then age."""
    if len(age) > 1 and (age[1:] - age[:-1] == 1).all():
        return np.ones(len(age))
    starts = np.unique(age)
    width = _pattern(starts)[np.searchsorted(starts, age)]
    if table[-1] > 0 and (width == 1).all():
        # An abridged table may stand among complete ones.
        edges = np.flatnonzero(np.diff(table, prepend=-1, append=-1))
        steps = np.diff(age, append=np.nan)
        for index in np.flatnonzero(np.bincount(table, steps == 5) >= 3):
            rows = slice(edges[index], edges[index + 1])
            if _is_abridged(age[rows]):
                width[rows] = _pattern(age[rows])
    return width


def _is_abridged(starts: Array) -> bool:
    """Say whether the ages run in fives, apart from finer groups below age 5."""
    adult = starts[starts >= 5]
    return len(adult) >= 2 and not (adult % 5).any()


def _pattern(starts: Array) -> Array:
    steps = np.diff(starts).round(9)
    if len(starts) == 1:
        return np.ones(1)
    if _is_abridged(starts):
        adult = steps[starts[:-1] >= 5]
        tens_after_fives = (np.diff(adult) >= 0).all() and (adult == adult[-1]).sum() > 1
        step = np.append(steps, adult[-1])
        if tens_after_fives and adult[-1] <= 10:
            return step
        return np.where(starts >= 5, adult.min(), np.minimum(step, max(adult.min(), 5)))
    step = steps.min()
    if np.allclose(steps / step, np.round(steps / step)):
        return np.full(len(starts), step)
    raise DataError(
        f"The ages {listing(f'{x:g}' for x in starts)} follow no pattern that gives the length of "
        "each interval. Add a 'width' column (1 for single ages), or use labels such as '1-4'."
    )
