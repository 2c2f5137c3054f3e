"""Convert lives that are given by dates to decimal years, and find the faults in their rows.

This is the part of `lives.tidy_lives` that decides when each life was born, entered and left.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.entry import (
    find_entry_column,
    finite_numbers,
    notes_on_counting_from_birth,
)
from mortlaw.data.follow_up import is_placeholder
from mortlaw.data.parsing import status
from mortlaw.data.parsing.dates import (
    FAR_FUTURE,
    date_text,
    decimal_years,
    has_written_dates,
    is_blank,
)
from mortlaw.data.parsing.lookalikes import date_columns
from mortlaw.data.parsing.record_names import dated_entry_age
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, ISSUE_NAMES, squeeze
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, counted, listing
from mortlaw.notes import Note

#: The columns of lives that are given by dates.
DATES = ("birth", "start", "end")
#: The fault of a row in which a column is not a date. The column's name goes before it.
_INVALID_DATE = "is missing, or is not a date with a four-digit year"
#: The fault of a row whose date of death is after it left the study.
LATE_DEATH = "the death is after the 'end' date"
#: A description of each possible fault, with a boolean mask of the rows that have it.
Faults: TypeAlias = dict[str, Array]
#: Converted columns by name, the faults in the lives' birth or entry, and those in their exit.
Converted: TypeAlias = tuple[dict[str, Array], Faults, Faults]


def convert_dates(
    lives: pd.DataFrame, notes: list[str], dayfirst: bool | None, study_end: object
) -> Converted:
    """Return `birth`, `start`, `end` and `died` as numbers, and the faults of lives given by dates.

    `died` may hold an indicator, or a date of death that is blank for survivors. With no column
    for the entry, the lives are observed from birth. Assumptions are appended to `notes`.
    """
    entry = find_entry_column(lives, dated=True, notes=notes)
    birth_from = None if "birth" in lives else dated_entry_age(list(lives))
    is_entry_age = entry == "entry" or squeeze(entry) in ENTRY_AGES
    names = [name for name in DATES if name in lives]
    if status.holds_death_dates(lives["died"]):
        names.append("died")
        notes += _notes_on_undated_deaths(lives)
    if entry and not is_entry_age:
        names.append(entry)
    if birth_from:
        names.append(birth_from[0])
    date_columns = {name: lives[name] for name in names}
    if "died" not in names:
        date_columns |= _death_dates_beside_indicator(lives)
    if study_end is not None:
        date_columns["constants="] = pd.Series([study_end])
    dates = decimal_years(date_columns, notes, dayfirst)

    entry_faults = {
        f"{name!r} {_INVALID_DATE}": np.isnan(dates[name])
        for name in names
        if name not in ("end", "died")
    }
    if birth_from:
        birth = _birth_from_age(lives, birth_from, dates, notes, entry_faults)
    else:
        birth = dates["birth"]
    if birth_from and is_entry_age:
        start = dates[birth_from[0]]
    elif entry and is_entry_age:
        start = birth + finite_numbers(lives[entry])
        entry_faults[f"{entry!r} is missing or not a number"] = np.isnan(start - birth) & (
            birth > 0
        )
    else:
        start = dates[entry or "birth"]
    entry_faults["birth is after entry"] = birth > start

    end, died, exit_faults = _convert_exits(lives, dates, birth, start, notes)
    if entry is None:
        notes += notes_on_counting_from_birth(lives, end - birth, birth)
    converted = {"birth": birth, "start": start, "end": end, "died": died.astype(int)}
    converted |= _ambiguous_issue_dates(lives, date_columns, dayfirst)
    return converted, entry_faults, exit_faults


def _death_dates_beside_indicator(lives: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the first column, other than `died`, that is named as and holds dates of death."""
    for name in lives:
        is_rival = name != "died" and status.is_death_heading(name)
        if is_rival and has_written_dates(lives[name]):
            return {name: lives[name]}
    return {}


def _notes_on_undated_deaths(lives: pd.DataFrame) -> list[Note]:
    """Return a note if a blank date of death, which means a survivor, may be a missing one."""
    is_undated = is_blank(lives["died"])
    for name in lives.columns.drop("died"):
        is_named = status.is_death_heading(name) or status.is_status_heading(name)
        if is_named and (is_lost := status.says_died(lives[name]) & is_undated).any():
            text = (
                f"{name!r} says that the life died in {counted(int(is_lost.sum()), 'row')} with no "
                f"date of death, first in row {python_scalar(lives.index[is_lost.argmax()])}. Such "
                "a life was taken as a survivor, so the rates are too low. Fill in the dates."
            )
            return [Note("deaths_without_dates", text)]
    if is_undated.all():
        text = "'died' is blank in every row, so no life died. Check that it is the right column."
        return [Note("died_is_blank", text)]
    return []


def _birth_from_age(
    lives: pd.DataFrame,
    names: tuple[str, str],
    dates: dict[str, Array],
    notes: list[str],
    faults: Faults,
) -> Array:
    """Return the times of birth from the named date and age, and add to `notes` and `faults`."""
    date_name, age_name = names
    age = finite_numbers(lives[age_name])
    faults[f"{age_name!r} is missing, negative or not a number"] = ~(age >= 0)
    text = (
        f"The lives have no dates of birth, so each was taken as {date_name!r} less {age_name!r}."
    )
    if not (age % 1).any():
        text += (
            " The ages are whole, and were taken as exact, which suits ages nearest birthday. For "
            f"ages last birthday, the lives are half a year too young: add 0.5 to {age_name!r}."
        )
    notes.append(Note("birth_from_age", text))
    return dates[date_name] - age


def _ambiguous_issue_dates(
    lives: pd.DataFrame, date_columns: dict[str, pd.Series], dayfirst: bool | None
) -> dict[str, Array]:
    """Return as decimal years any dates of issue whose order only the other dates can show.

    `issue=` reads its column later and alone, when 01/04/2005 could no longer be interpreted.
    """
    converted = {}
    for name in lives:
        if squeeze(name) in ISSUE_NAMES and lives[name].dtype.kind == "O":
            for context, order in (({}, None), (date_columns, dayfirst)):
                try:
                    dates = decimal_years({**context, name: lives[name]}, [], order)
                except DataError:
                    continue
                if context:
                    converted[name] = dates[name]
                break
    return converted


def _convert_exits(
    lives: pd.DataFrame, dates: dict[str, Array], birth: Array, start: Array, notes: list[str]
) -> tuple[Array, Array, Faults]:
    """Return each life's end, which is NaN if it is in force, whether it died, and their faults.

    A date of death replaces `end`. Lives are censored at the end of the study, which is the date
    under "constants=" in `dates`, or else the latest `end` if several lives share it.
    """
    faults: Faults = {}
    end = dates.get("end", np.full(len(lives), np.nan))
    if "end" in lives:
        is_invalid = np.isnan(end) & ~is_blank(lives["end"])
        faults["'end' is not a date with a four-digit year"] = is_invalid
    if "died" in dates:
        faults["'died' is not a date"] = np.isnan(dates["died"]) & ~is_blank(lives["died"])
        died = dates["died"] < FAR_FUTURE
        exit_time = np.where(died, dates["died"], end)
    else:
        indicator = status.death_indicator(lives["died"])
        faults[status.INVALID_INDICATOR] = np.isnan(indicator)
        died, exit_time = indicator == 1, end
        for name in filter(status.is_death_heading, dates):
            is_sooner = died & (dates[name] < np.nan_to_num(end, nan=FAR_FUTURE))
            exit_time = np.where(is_sooner, dates[name], end)
            if is_sooner.any():
                text = (
                    f"In {counted(int(is_sooner.sum()), 'row')}, the life died and 'end' is blank "
                    f"or after {name!r}, so its exposure stops at {name!r}."
                )
                notes.append(Note("end_from_death_date", text))
    exit_time = np.where(is_placeholder(birth, start, exit_time, died), np.nan, exit_time)
    if "end" not in lives and died.any() and np.isnan(exit_time).all():
        _refuse_unnamed_end(lives, dates)
    faults["the life died, but no 'end' says when"] = died & np.isnan(exit_time)

    if "constants=" in dates:
        stop = dates["constants="][0]
        if np.isnan(stop):
            raise DataError("The 'end' in constants= is not a date. Write it as '2019-12-31'.")
        reaches_stop = ~(end < stop) & (stop < FAR_FUTURE)
    else:
        stop = np.max(end, initial=0, where=~np.isnan(end))
        is_shared = (end == stop).sum() >= min(2, len(end))
        reaches_stop = (end == stop) & is_shared & ~np.isnan(exit_time)
    faults[LATE_DEATH] = died & (exit_time > end) & ~reaches_stop
    is_late_death = reaches_stop & died & (exit_time > stop)
    is_late_joiner = reaches_stop & (start > stop) & ~(died & (exit_time < start))
    exit_time = np.where(reaches_stop, np.fmin(exit_time, stop), exit_time)
    exit_time = np.where(is_late_joiner, start, exit_time)
    died = died & ~is_late_death
    faults["exit is before entry"] = exit_time < start
    faults[f"the age at exit is over {MAX_HUMAN_AGE}"] = exit_time - birth > MAX_HUMAN_AGE

    notes += _notes_on_exits(exit_time, died, stop, is_late_death & ~is_late_joiner, is_late_joiner)
    return exit_time, died, faults


def _refuse_unnamed_end(lives: pd.DataFrame, dates: dict[str, Array]) -> None:
    """Raise a `DataError` if a column of dates that is not yet in `dates` could be the end."""
    candidates = [name for name in date_columns(lives) if name not in dates]
    if candidates:
        raise DataError(
            f"Some lives died, but no column says when: none of {listing(map(repr, lives), 20)} is "
            "called 'end' or holds dates of death. Name the column with the date on which each "
            f"life left, as in columns={{{candidates[-1]!r}: 'end'}}."
        )


def _notes_on_exits(
    end: Array, died: Array, stop: float, is_late_death: Array, is_late_joiner: Array
) -> list[Note]:
    """Return notes on lives in force, on events after the study's `stop`, and on undated deaths."""
    notes = []
    effects = []
    if is_late_death.any():
        effects.append(f"censors {counted(int(is_late_death.sum()), 'later death')}")
    if is_late_joiner.any():
        effects.append(
            f"gives no exposure to {counted(int(is_late_joiner.sum()), 'later entrant')}"
        )
    if effects:
        text = f"Observation ends on {date_text(stop)}, which {' and '.join(effects)}."
        notes.append(Note("censored_at_end", text))
    if np.isnan(end).any():
        text = (
            f"'end' is blank or far in the future in {counted(int(np.isnan(end).sum()), 'row')}. "
            "Those lives are still in force, so their 'end' is NaN. Give the last day of the study "
            "when you use them, as in study=(None, '2019-12-31')."
        )
        notes.append(Note("lives_in_force", text))
    elif died.sum() > 1 and (end[died] == end.max()).all():
        text = (
            f"Every death is dated {date_text(end.max())}, the last day of observation, so the "
            "exposure is probably too high. If a column holds the dates of death, name it with "
            "columns={'your column': 'died'} in place of the indicator."
        )
        notes.append(Note("deaths_on_last_day", text))
    return notes
