"""The design of a study of lives: its period, the origin of duration, and which rows are one life.

This module applies the keywords `study=`, `issue=` and `id=` to a tidy frame of lives.
"""

from collections.abc import Collection
from dataclasses import replace
from datetime import date
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import LIFE, Columns, factorize_sorted, python_scalar
from mortlaw.data.cells import Cells
from mortlaw.data.entry import FROM_BIRTH_CODES, holds_ages
from mortlaw.data.lives import is_dated, open_lives_error
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.parsing.dates import DAY, date_text, decimal_years, is_blank, start_of_next_day
from mortlaw.data.parsing.vocabulary import ID_NAMES, ISSUE_NAMES, LIVES, squeeze
from mortlaw.data.spells import (
    BIRTH,
    DURATION_ORIGIN,
    ENTRY,
    EXIT,
    TIME_TOLERANCE,
    spells_from_lives,
    with_entry_and_exit,
)
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, MortlawError, counted, listing, suggestion
from mortlaw.notes import Note, without_codes

#: One end of a study: a date, a decimal year, or None for no limit.
StudyLimit: TypeAlias = str | float | date | np.datetime64 | None
#: The first and the last day of a study.
StudyPeriod: TypeAlias = tuple[StudyLimit, StudyLimit]
#: A column that is true where duration counts from entry, although an unnamed issue is earlier.
_ISSUED_EARLIER = "`issued earlier`"
#: The exposure in years, about a second, that puts a death inside the period that its day begins.
_INSTANT = 3e-8
#: Two ages agree within this, since an age that is computed from days may be a day or two out.
_AGE_TOLERANCE = 2 * DAY
#: The most rows that an error lists.
_MAX_ROWS_LISTED = 30


def parse_study(study: StudyPeriod | None) -> tuple[float, float]:
    """Return the times at which a study starts and stops, in decimal years.

    A date includes its whole day, so a study to "2019-12-31" stops at 2020.0. A number is that
    instant. A limit that is None is infinite.
    """
    if study is None:
        return -np.inf, np.inf
    start = stop = np.nan
    if isinstance(study, tuple | list | np.ndarray | pd.Index) and len(study) == 2:
        start = -np.inf if study[0] is None else _limit_in_years(study[0], is_last=False)
        stop = np.inf if study[1] is None else _limit_in_years(study[1], is_last=True)
    if not start < stop:
        raise MortlawError(
            "study= takes the first and then the last day of the study, as in "
            f"('2015-04-01', '2018-03-31'), not {study!r}. Either may be a decimal year, or None."
        )
    return start, stop


def _limit_in_years(limit: object, is_last: bool) -> float:
    """Return one limit of a study as a decimal year, or NaN if it is not a date or a year."""
    if isinstance(limit, str) and limit.replace(".", "", 1).isdecimal() and float(limit) < 1e4:
        limit = float(limit)
    if isinstance(limit, Real):
        return float(limit) if 1000 <= float(limit) < 1e4 else np.nan
    notes: list[str] = []
    try:
        time = float(decimal_years({"study": pd.Series([limit])}, notes)["study"][0])
    except (DataError, TypeError):
        return np.nan
    if notes:  # The limit could be read only by an assumption.
        return np.nan
    return start_of_next_day(time) if is_last and np.isfinite(time) else time


def study_spells(
    columns: Columns,
    labels: pd.Index,
    study: StudyPeriod | None = None,
    issue: str | None = None,
    id: str | None = None,
    notes: tuple[str, ...] = (),
) -> Cells:
    """Return tidy lives as one spell for each row, with `issue=` and `id=` applied.

    Lives that are still in force are censored at the end of `study`. No other spell is shortened
    and no row is left out here; `clip_to_study` does that. `notes` are those on reading the lives.
    """
    stop = parse_study(study)[1]
    if is_dated(columns):
        columns = _close_open_lives(columns, labels, stop)
    elif study is not None and any(limit is not None for limit in study):
        raise DataError(
            "study= needs lives with dates, but these have only ages of entry and exit. Give their "
            "dates in the columns 'birth', 'start' and 'end', or select ages with ages=."
        )
    if id is not None:
        columns = columns | {LIFE: _life_numbers(columns, labels, _column_name("id", id, columns))}
    reading_notes = list(notes)
    if issue is not None:
        columns = _with_issue(columns, labels, _column_name("issue", issue, columns), reading_notes)
    lives = spells_from_lives(columns, labels)
    # These notes on reading no longer hold, once the lives have an end, and if they have an entry.
    outdated = ("lives_in_force", *(FROM_BIRTH_CODES if lives[ENTRY].any() else ()))
    lives = lives.with_notes(*without_codes(dict.fromkeys(reading_notes), *outdated))
    if id is None:
        lives = lives.with_notes(*_notes_on_repeated_ids(lives))
    else:
        lives = _link_rows(lives, id, from_first_entry=issue is None)
    return lives if issue is not None else _mark_earlier_issue(lives)


def _column_name(keyword: str, name: object, columns: Collection[str]) -> str:
    """Return the tidy name of the column that a keyword names, or raise a `DataError`."""
    if not isinstance(name, str):
        raise DataError(f"{keyword}= takes the name of a column, not this {type(name).__name__}.")
    for candidate in (name, LIVES.get(squeeze(name)), resolve_column(name, columns)):
        if candidate is not None and candidate in columns:
            return candidate
    visible = [column for column in columns if not column.startswith("`")]
    raise DataError(
        f"{keyword}= names {name!r}, but the lives have no column of that name. If columns= "
        f"renamed it, give the new name. {suggestion(name, visible)}"
    )


def _refuse_rows(labels: pd.Index, fault: str, remedy: str) -> None:
    """Raise a `DataError` that lists the rows with these labels, if there are any."""
    if len(labels):
        rows = listing(map(python_scalar, labels), _MAX_ROWS_LISTED)
        raise DataError(f"In row{'s' if len(labels) > 1 else ''} {rows}, {fault}. {remedy}")


def _close_open_lives(columns: Columns, labels: pd.Index, stop: float) -> Columns:
    """Return the columns with the time `stop` as the `end` of each life that is still in force."""
    end = np.asarray(columns["end"], float)
    is_open = np.isnan(end)
    if not is_open.any():
        return columns
    if np.isinf(stop):
        raise open_lives_error(columns["start"], end, np.asarray(columns["died"]) == 1)
    _refuse_rows(
        labels[is_open & (stop - columns["birth"] > MAX_HUMAN_AGE)],
        f"a life that is still in force would be over {MAX_HUMAN_AGE} at the end of the study",
        "Correct the date of birth or the end of study=, or give the life's 'end'.",
    )
    # A life that joins after the study gets one day, which `clip_to_study` then removes.
    censored_at = np.where(columns["start"] < stop, stop, columns["start"] + DAY)
    return columns | {"end": np.where(is_open, censored_at, end)}


def _life_numbers(columns: Columns, labels: pd.Index, name: str) -> Array:
    """Return a number for each row, which rows share if they agree in the column `name`."""
    values = columns[name]
    _refuse_rows(
        labels[is_blank(pd.Series(values))],
        f"{name!r} is missing, so id= cannot tell which life the row belongs to",
        "Give each such life a value of its own.",
    )
    return factorize_sorted(values)[0]


def _ages_at_issue(columns: Columns, name: str, notes: list[str]) -> Array:
    """Return a column of dates or of ages as exact ages, with NaN where it cannot be read."""
    column = pd.Series(columns[name])
    if holds_ages(column):
        return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if not is_dated(columns):
        raise DataError(
            f"issue= names {name!r}, which does not hold ages, and the lives have no dates. Name a "
            "column of ages at issue, or give the lives' 'birth', 'start' and 'end'."
        )
    return (decimal_years({name: column}, notes)[name] - columns["birth"]).round(10)


def _are_whole(ages: Array) -> bool:
    """Return whether every age that is known is a whole number."""
    return not (ages % 1 > 0).any()


def _with_issue(columns: Columns, labels: pd.Index, name: str, notes: list[str]) -> Columns:
    """Return the columns with the ages at issue as `DURATION_ORIGIN`, and update `notes`.

    Lives that would otherwise count from birth enter at issue.
    """
    issue_age = _ages_at_issue(columns, name, notes)
    _refuse_rows(
        labels[~(issue_age >= 0)],
        f"{name!r} is missing, is before birth, or is not a date or an age",
        "Correct it, since issue= counts duration from it.",
    )
    dated = is_dated(columns)
    entry_age = columns["start"] - columns["birth"] if dated else columns["entry"]
    if not np.any(entry_age) and issue_age.any():
        entry = {"start": columns["birth"] + issue_age} if dated else {"entry": issue_age}
        columns, entry_age = columns | entry, issue_age
        exit_age = columns["end"] - columns["birth"] if dated else columns["exit"]
        _refuse_rows(
            labels[issue_age > exit_age + TIME_TOLERANCE],
            f"{name!r} is after the exit",
            "Correct one of them.",
        )
        text = f"The lives have no other entry, so each is observed from its {name!r}."
        notes.append(Note("entry_from_issue", text))
    is_rounded = dated and _are_whole(issue_age) and holds_ages(pd.Series(columns[name]))
    _refuse_rows(
        labels[issue_age - entry_age > (1 if is_rounded else _AGE_TOLERANCE)],
        f"{name!r} is after the entry, so the duration would be negative",
        "A life cannot be observed before its issue, so make its entry the later of the two. If "
        "the entry is only the start of the study, leave that column out and pass study=.",
    )
    if is_rounded and (np.abs(entry_age - issue_age) > _AGE_TOLERANCE).any():
        text = (
            f"{name!r} holds whole ages, which were taken as exact, so duration changes on "
            "birthdays and may be up to a year out. Name a column of dates in issue= if you have "
            "one."
        )
        notes.append(Note("whole_issue_ages", text))
    return columns | {DURATION_ORIGIN: np.minimum(issue_age, np.round(entry_age, 10))}


def with_first_entry(part: Columns, whole: Columns, id: str) -> Columns:
    """Return some rows of lives, with duration counting from each life's first entry in `whole`.

    Without this, duration would restart in a subset or a group that lacks a life's earlier rows.
    """
    dated = is_dated(whole)
    if "duration" in whole and not dated:  # Duration is then the user's own covariate.
        return part
    name, entry = _column_name("id", id, whole), "start" if dated else "entry"
    first_entry = pd.Series(whole[entry], dtype=float).groupby(np.asarray(whole[name])).min()
    origin = np.fmin(first_entry.reindex(np.asarray(part[name])).to_numpy(), part[entry])
    return part | {DURATION_ORIGIN: (origin - part["birth"]).round(10) if dated else origin}


def _link_rows(lives: Cells, name: str, from_first_entry: bool) -> Cells:
    """Check the rows of each life against one another, and let its duration run on through them.

    A death in a row of no length moves to the row that ends at that instant, if there is one.
    """
    birth = lives.columns.get(BIRTH, np.zeros(len(lives)))
    start, end = (lives[ENTRY] + birth).round(9), (lives[EXIT] + birth).round(9)
    order = np.lexsort((lives["deaths"], end, start, lives[LIFE]))
    is_same_life = np.diff(lives[LIFE][order]) == 0
    earlier, later = order[:-1][is_same_life], order[1:][is_same_life]
    gap = start[later] - end[earlier]
    faults = {
        "the dates of birth differ by a year or more": np.abs(birth[later] - birth[earlier]) >= 1,
        "one row follows the life's death": (lives["deaths"][earlier] > 0) & (gap > -_INSTANT),
        "the periods overlap, so time would be counted twice": gap <= -_INSTANT,
    }
    for fault, mask in faults.items():
        rows = np.unique(lives.rows[np.append(earlier[mask], later[mask])])
        _refuse_rows(
            lives.labels[rows],
            f"which id={name!r} puts in the same life as another of these rows, {fault}",
            "Correct the rows, so that each life's periods follow one another and only the last "
            "can end in death. If they are different people, give them different values.",
        )

    deaths = lives["deaths"].copy()
    is_instant = (deaths[later] > 0) & (lives["exposure"][later] < TIME_TOLERANCE)
    moves = is_instant & (gap < _INSTANT)
    deaths[earlier[moves]], deaths[later[moves]] = 1.0, 0.0
    lives = lives.assign(deaths=deaths)
    if from_first_entry and DURATION_ORIGIN in lives:
        first_start = (
            pd.Series(lives[DURATION_ORIGIN] + birth).groupby(lives[LIFE]).transform("min")
        )
        origin = np.minimum((first_start.to_numpy() - birth).round(10), lives[ENTRY])
        lives = lives.assign(**{DURATION_ORIGIN: origin})
    return lives


def _notes_on_repeated_ids(lives: Cells) -> list[Note]:
    """Return a note if a column that is named like an identifier has a value in several rows."""
    for name in lives.covariates:
        if squeeze(name) in ID_NAMES:
            repeats = int(pd.Series(lives[name]).dropna().duplicated().sum())
            if repeats:
                text = (
                    f"{name!r} repeats an earlier value in {counted(repeats, 'row')}, but each row "
                    "was taken as a separate life, so duration restarts in each row, and robust "
                    "errors, the bootstrap and BIC count rows. If rows with one value are one "
                    f"life, pass id={name!r}."
                )
                return [Note("id_not_named", text)]
    return []


def _issue_like_names(lives: Cells) -> list[str]:
    """Return the covariates that are named like a date or an age of issue, with dates first."""
    names = [name for name in lives.covariates if squeeze(name) in ISSUE_NAMES]
    if BIRTH not in lives:
        return [name for name in names if holds_ages(pd.Series(lives[name]))]
    return sorted(names, key=lambda name: "age" in squeeze(name))


def _mark_earlier_issue(lives: Cells) -> Cells:
    """Mark the lives whose column of issue, which `issue=` did not name, precedes their entry.

    If it follows their entry instead, a note says so.
    """
    names = _issue_like_names(lives)
    if not names or DURATION_ORIGIN not in lives:
        return lives
    try:
        issue_age = _ages_at_issue(lives.columns, names[0], [])
    except DataError:  # The dates cannot be compared, so they may differ.
        return lives.assign(**{_ISSUED_EARLIER: np.ones(len(lives), bool)})
    # A whole age at issue may be the age last birthday at entry.
    margin = 1 - TIME_TOLERANCE if _are_whole(issue_age) else _AGE_TOLERANCE
    later = int((issue_age - lives[ENTRY] > margin).sum())
    if later:
        text = (
            f"In {counted(later, 'row')}, {names[0]!r} is after the entry. If a life could not be "
            "observed before its issue, the rates are too low: make its entry the later of the "
            "two, and give the start of the study with study=."
        )
        lives = lives.with_notes(Note("entry_before_issue", text))
    is_earlier = lives[DURATION_ORIGIN] - issue_age > margin
    return lives.assign(**{_ISSUED_EARLIER: is_earlier}) if is_earlier.any() else lives


def unnamed_issue_column(lives: Cells) -> str | None:
    """Return the name of a column, such as `issue_date`, from which duration should perhaps count.

    The result is None if `issue=` was given, if there is no such column, or if it agrees with the
    lives' entry, so that naming it would change nothing.
    """
    if _ISSUED_EARLIER not in lives or not lives[_ISSUED_EARLIER].any():
        return None
    return next(iter(_issue_like_names(lives)), None)


def with_note_on_issue(lives: Cells, used_names: Collection[str]) -> Cells:
    """Add a note if "duration" is among `used_names`, and `issue=` would change its values."""
    name = unnamed_issue_column(lives) if "duration" in used_names else None
    if name is None:
        return lives
    text = (
        f"'duration' counts from each life's entry, although {name!r} is earlier, so it is shorter "
        f"than the time since issue. To count from issue, pass issue={name!r}."
    )
    return lives if text in lives.notes else lives.with_notes(Note("issue_not_named", text))


def clip_to_study(lives: Cells, study: StudyPeriod | None) -> Cells:
    """Keep only the time that lives spend in the period of a study, and censor any later death.

    A death belongs to the period that contains its day. So one on the first day of the study, or
    on 1 January, gets an instant of exposure on that day, and adjacent studies add up to their
    union in every calendar year.
    """
    start, stop = parse_study(study)
    if np.isinf(start) and np.isinf(stop):
        return lives
    birth, died = lives[BIRTH], lives["deaths"] > 0
    exit_time = lives[EXIT] + birth
    nearest_limit = np.minimum(np.abs(exit_time - start), np.abs(exit_time - stop))
    begins_period = np.minimum(nearest_limit, np.abs(exit_time - exit_time.round()))
    exit_age = lives[EXIT] + _INSTANT * (died & (begins_period < TIME_TOLERANCE))
    entry = np.maximum(lives[ENTRY], (start - birth).round(10))
    end = np.minimum(exit_age, (stop - birth).round(10))
    is_later_death = died & (exit_age > end)
    is_inside = end - entry >= TIME_TOLERANCE
    period = _period_text(start, stop)
    if not is_inside.any():
        raise DataError(
            f"None of the lives is observed {period}; they run from "
            f"{date_text((lives[ENTRY] + birth).min())} to {date_text(exit_time.max())}. "
            "Change study= to include part of that time."
        )
    clipped = lives.assign(deaths=np.where(is_later_death, 0.0, lives["deaths"]))
    clipped = with_entry_and_exit(clipped, entry, end).take(is_inside)

    effects = []
    if not is_inside.all():
        effects.append(f"leaves out {counted(int((~is_inside).sum()), 'row')} with no time in it")
    if (is_later_death & is_inside).any():
        effects.append(f"censors {counted(int((is_later_death & is_inside).sum()), 'later death')}")
    if not effects:
        return clipped
    text = f"The study runs {period}, which {' and '.join(effects)}."
    return replace(clipped, notes=(*clipped.notes, Note("study_period", text)))


def _period_text(start: float, stop: float) -> str:
    """Describe a period by its first and last days, as "from 2015-04-01 to 2018-03-31"."""
    words = [f"from {date_text(start)}"] if np.isfinite(start) else []
    if np.isfinite(stop):
        words.append(f"to {date_text(stop - DAY / 4)}")
    return " ".join(words)
