"""Find when lives came under observation, if no column is called `entry` or `start`.

A life that is counted from birth, when it was observed only from a later age, adds years in which
it could not have been seen to die. That makes every death rate too low. So a column with a usual
name for the entry is taken as the entry, and any other that could be one is pointed out.
"""

import warnings
from collections.abc import Collection, Iterable
from inspect import currentframe

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.parsing.dates import decimal_years
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, ENTRY_DATES, ID_NAMES, squeeze
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note, code_of

#: The codes of the notes which say that lives are counted from birth.
FROM_BIRTH_CODES = ("lives_from_birth", "possible_entry")
#: A column could be the entry if it lies between birth and exit in this share of the rows.
_NEARLY_ALL = 0.9
#: Numbers that are typically below this share of the age at exit are taken for codes, not ages.
_MIN_SHARE_OF_EXIT = 0.1
#: The number of rows, spread through the data, in which a column is examined.
_SAMPLE_ROWS = 2000


def finite_numbers(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for anything that is not a finite number."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def holds_ages(column: pd.Series) -> bool:
    """Return whether most of a column's values are numbers that are low enough to be ages."""
    return column.dtype.kind != "M" and bool((finite_numbers(column) <= MAX_HUMAN_AGE).mean() > 0.5)


def _as_ages(column: pd.Series, birth: Array | None) -> Array:
    """Return a column of ages or dates as rough ages, with NaN for whatever is neither."""
    if column.dtype.kind in "mc" or isinstance(column.dtype, pd.PeriodDtype):
        return np.full(len(column), np.nan)
    if holds_ages(column) or (birth is None and column.dtype.kind != "M"):
        return finite_numbers(column)
    if birth is None:
        return np.full(len(column), np.nan)
    try:
        day_first, month_first = (
            decimal_years({"": column}, [], first)[""] for first in (True, False)
        )
    except (DataError, TypeError):  # The cells are not dates, and may not even be hashable.
        return np.full(len(column), np.nan)
    return np.fmin(day_first, month_first) - birth


def _named_entries(lives: pd.DataFrame, dated: bool) -> list[str]:
    """Return the columns that have a usual name for the entry, and that hold dates or ages.

    Dates come first, because they are the more exact. They count only for `dated` lives.
    """
    dates = [name for name in lives if squeeze(name) in ENTRY_DATES] if dated else []
    ages = [name for name in lives if squeeze(name) in ENTRY_AGES]
    step = len(lives) // _SAMPLE_ROWS + 1
    found = []
    for name in (*dates, *ages):
        column = lives[name].iloc[::step]
        values = _as_ages(column, np.zeros(len(column)) if dated else None)
        # Under a heading such as "joined", small numbers are an indicator rather than ages.
        if (values > (MAX_HUMAN_AGE if name in dates else -np.inf)).any():
            found.append(name)
    return found


def _note_on_named_entry(name: str, rivals: Collection[str], standard: str) -> Note:
    """Return the note that the column `name` is the entry. `rivals` could also have been."""
    text = f"Each life is observed from its {name!r}, because no column is called {standard!r}."
    if rivals:
        text += (
            f" The entry could also be {listing(map(repr, rivals))}, and too early an entry makes "
            f"the rates too low. Choose, as in columns={{{next(iter(rivals))!r}: {standard!r}}}."
        )
        return Note("several_entries", text)
    text += (
        " If deaths were recorded only from a later time, the rates are too low: name that column "
        f"{standard!r} with columns="
    )
    return Note(
        "entry_from_column",
        text + (", or give that time as the start of study=." if standard == "start" else "."),
    )


def find_entry_column(lives: pd.DataFrame, dated: bool, notes: list[str]) -> str | None:
    """Return the name of the column that gives the entry, or None if lives count from birth."""
    for name in ("start", "entry") if dated else ("entry",):
        if name in lives:
            return name
    names = _named_entries(lives, dated)
    if not names:
        return None
    is_date = squeeze(names[0]) in ENTRY_DATES
    rivals = [name for name in names[1:] if (squeeze(name) in ENTRY_DATES) == is_date]
    notes.append(_note_on_named_entry(names[0], rivals, "start" if is_date else "entry"))
    return names[0]


def notes_on_counting_from_birth(
    lives: pd.DataFrame, exit_age: Array, birth: Array | None
) -> list[Note]:
    """Return the notes for lives with no entry, which name any column that could be one.

    `exit_age` is NaN for a life that is still in force. `birth` is None if there are no dates.
    """
    text = (
        "The lives have no entry, so each is counted from birth. If they came under observation "
        "later, the rates are too low: name the column that says when, with columns={'your "
        f"column': {'entry' if birth is None else 'start'!r}}}."
    )
    notes = [Note("lives_from_birth", text)]
    others = lives.drop(columns=["birth", "end", "exit", "died", "sex"], errors="ignore")
    rows = slice(None, None, len(others) // _SAMPLE_ROWS + 1)
    exit_age = np.nan_to_num(exit_age[rows], nan=MAX_HUMAN_AGE)
    candidates = {}
    for name, column in others.iloc[rows].items():
        age = _as_ages(column, None if birth is None else birth[rows])
        is_between = (age >= 0) & (age <= exit_age)
        if is_between.mean() < _NEARLY_ALL or squeeze(name) in ID_NAMES:
            continue
        is_date = birth is not None and not holds_ages(column)
        # A date in the year of birth or of exit is probably another form of one of those.
        least = 1 if is_date else _MIN_SHARE_OF_EXIT * np.median(exit_age)
        is_code = not is_date and np.isin(age[is_between], (0, 1, 2)).all()
        is_before_exit = (age < exit_age - 0.01).mean() > 0.5
        if np.median(age[is_between]) >= least and is_before_exit and not is_code:
            candidates[name] = "start" if is_date else "entry"
    if candidates:
        name = max(candidates, key=lambda name: candidates[name] == "start")
        text = (
            f"The lives are counted from birth, but {listing(map(repr, candidates))} "
            f"{'lies' if len(candidates) == 1 else 'each lie'} between birth and exit, and so may "
            f"be the entry. If it is, the rates are far too low: pass columns={{{name!r}: "
            f"{candidates[name]!r}}}. If the lives are observed from birth, add a column 'entry' "
            "equal to 0."
        )
        notes.append(Note("possible_entry", text))
    return notes


def warn_of_doubtful_entry(notes: Iterable[str]) -> None:
    """Repeat as a Python warning, at the user's own call, any note that the entry may be wrong."""
    for note in notes:
        if code_of(note) in ("possible_entry", "several_entries"):
            level, frame = 1, currentframe()
            while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mortlaw":
                level, frame = level + 1, frame.f_back
            warnings.warn(str(note), stacklevel=level)
