"""Recognise a frame of individual lives, check it, and convert it to standard columns.

Lives are given either by ages, in the columns `entry` and `exit`, or by dates, in `birth`, `start`
and `end`. In both forms, `died` says whether the life ended in death. This module does for lives
what `tidy` does for tables; `study` and `spells` then turn the result into `Cells`.

No error here proposes to leave out lives for a reason that may depend on whether they died, since
that would bias every rate.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.dated_lives import DATES, LATE_DEATH, Converted, Faults, convert_dates
from mortlaw.data.entry import (
    find_entry_column,
    finite_numbers,
    holds_ages,
    notes_on_counting_from_birth,
)
from mortlaw.data.follow_up import chance_of_deaths, proposed_end
from mortlaw.data.parsing import status
from mortlaw.data.parsing.dates import (
    date_text,
    has_written_dates,
    is_blank,
)
from mortlaw.data.parsing.labels import standard_sexes
from mortlaw.data.parsing.naming import check_renames, checked_renames
from mortlaw.data.parsing.record_names import dated_entry_age, names_of_lives
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, squeeze
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, listing
from mortlaw.notes import Note

__all__ = [
    "DATES",
    "NOT_A_TABLE",
    "are_lives",
    "is_dated",
    "names_of_lives",
    "open_lives_error",
    "tidy_lives",
]

#: The error message for lives that are passed to a function that needs a table.
NOT_A_TABLE = (
    "These data are individual lives, but a table by age is needed. Make one with exposures(lives)."
)
#: The most rows that an error lists for each kind of fault, or proposes to skip.
_MAX_ROWS_LISTED = 30
#: Faulty rows are not proposed for skipping if their number of deaths is less likely than this.
_LEAST_CHANCE = 0.05


def are_lives(names: Collection[str]) -> bool:
    """Return whether these are the column names of a tidy frame of lives."""
    return "died" in names and names_of_lives(tuple(names)) is not None


def is_dated(names: Collection[str]) -> bool:
    """Return whether lives with these standard column names are given by dates, not by ages."""
    return "birth" in names and ("end" in names or "exit" not in names)


def tidy_lives(
    frame: pd.DataFrame,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    study_end: object = None,
) -> pd.DataFrame | None:
    """Return checked lives with standard column names, or None if the frame does not hold lives.

    Parameters
    ----------
    frame : DataFrame
        The user's data, which are not changed.
    columns : dict, optional
        A mapping from the frame's column names to standard ones.
    dayfirst : bool, optional
        Whether 01/02/2005 is 1 February. By default, the other dates must show the order.
    study_end : date, optional
        The date at which every life that is still observed is censored.

    Returns
    -------
    DataFrame or None
        The frame has the ages `entry` and `exit`, or the dates `birth`, `start` and `end` in
        decimal years, and `died` as 0 or 1. `end` is NaN for a life that is still in force. Any
        assumptions are noted in `attrs["notes"]`.
    """
    original_names = tuple(map(str, frame.columns))
    renames = checked_renames(columns)
    names = names_of_lives(original_names, renames)
    if names is None:
        return None
    check_renames(renames, original_names)
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise DataError(f"Two columns would both be {repeated!r}. Rename or remove one of them.")
    lives = frame.set_axis(names, axis=1)
    if "died" not in lives:
        raise _no_died_error(lives, original_names)
    if not len(lives):
        raise DataError("The data have no rows. Check any filter that you applied to them.")

    notes = list(frame.attrs.get("notes", ()))
    lives = _rename_dated_entry_and_exit(_with_exit_from_duration(lives, notes))
    if is_dated(lives) or "exit" not in lives:
        converted, entry_faults, exit_faults = convert_dates(lives, notes, dayfirst, study_end)
    elif study_end is not None:
        raise DataError(
            "constants= gives an 'end', but these lives have ages of exit rather than dates. "
            "Remove it, or name their columns of dates 'birth', 'start' and 'end' with columns=."
        )
    else:
        converted, entry_faults, exit_faults = _convert_ages(lives, notes)
    died = lives["died"].rename(original_names[names.index("died")])
    _raise_for_faults(entry_faults, exit_faults, died, converted["died"])
    lives = lives.assign(**converted)
    if "sex" in lives:
        sexes = standard_sexes(lives["sex"])
        if sexes is not None:
            lives["sex"] = sexes
    lives.attrs = {**frame.attrs, "notes": list(dict.fromkeys(notes))}
    return lives


def open_lives_error(start: Array, end: Array, died: Array) -> DataError:
    """Return the error for lives that are still in force, when the study has no end."""
    last_day = proposed_end(start, end, died)
    evidence = f" The latest death is on {date_text(end[died].max())}." if died.any() else ""
    return DataError(
        f"{int(np.isnan(end).sum()):,} of the {len(end):,} lives have no 'end', or one far in the "
        "future, so they are still in force and the end of the study is needed. Give the last day "
        f"for which deaths are complete, as in study=(None, {last_day!r}), or pass "
        f"constants={{'end': {last_day!r}}} to read(). That day is a guess, so check it.{evidence} "
        "If another column says when each life left, name it with columns={'your column': 'end'}.",
        constants={"end": last_day},
    )


def _no_died_error(lives: pd.DataFrame, original_names: tuple[str, ...]) -> DataError:
    """Return the error that proposes a column for `died`, or else that everybody died."""
    problem = (
        "These data look like individual lives, but none of the columns "
        f"{listing(original_names, 20)} is known to say who died."
    )
    others = lives.drop(columns=list(DATES), errors="ignore")
    name = status.find_status_column(others)
    advice, remedy = status.remedy_for_status(lives[name]) if name else ("", {})
    if "birth" in lives and not (name and status.is_status_heading(name)):
        for candidate, column in others.items():
            if has_written_dates(column) and is_blank(column).any():
                advice, remedy = "", {"columns": {candidate: "died"}}
    advice = advice or (
        "Name that column with columns={'your column': 'died'}. If every life died, add a column "
        "'died' equal to 1."
    )
    # Lives with a blank end, or with the same end as many others, were probably censored.
    has_survivors = "end" in lives and (
        is_blank(lives["end"]).any() or (lives["end"].value_counts() > 1 + len(lives) / 10).any()
    )
    if not remedy and not has_survivors:
        remedy = {"constants": {"died": 1}}
    return DataError(f"{problem} {advice}", **remedy)


def _with_exit_from_duration(lives: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Replace `duration` by `exit`, if the lives have only an age at entry and a time observed."""
    if "duration" not in lives or {"exit", "end"} & set(lives):
        return lives
    if status.holds_death_dates(lives["died"]):
        return lives
    name = next(
        (n for n in ("entry", *lives) if n in lives and squeeze(n) in ("entry", *ENTRY_AGES)), None
    )
    if name is None:
        return lives
    entry_age = finite_numbers(lives[name])
    exit_age = entry_age + finite_numbers(lives["duration"])
    if (exit_age > MAX_HUMAN_AGE).any() and not (entry_age > MAX_HUMAN_AGE).any():
        raise DataError(
            f"{name!r} plus 'duration' gives ages up to {np.nanmax(exit_age):g}, so the durations "
            "are probably in days or months. Divide them by 365.25 or 12, to give years. If both "
            "are in one unit, add their sum as a column 'exit'."
        )
    text = (
        f"Each life's exit was taken as {name!r} plus 'duration', so both must be in the same "
        "unit. If the durations are in months or days, convert them to years first."
    )
    notes.append(Note("exit_from_duration", text))
    return lives.assign(duration=exit_age).rename(columns={"duration": "exit"})


def _rename_dated_entry_and_exit(lives: pd.DataFrame) -> pd.DataFrame:
    """Rename `exit` to `end` and `entry` to `start`, if they hold dates and the birth is known."""
    if "birth" not in lives:
        has_exit_dates = "exit" in lives and has_written_dates(lives["exit"])
        is_end = has_exit_dates and "end" not in lives and dated_entry_age(list(lives))
        return lives.rename(columns={"exit": "end"}) if is_end else lives
    if "end" not in lives and "exit" in lives and not holds_ages(lives["exit"]):
        lives = lives.rename(columns={"exit": "end"})
    lacks_start = is_dated(lives) and "start" not in lives and "entry" in lives
    if lacks_start and not holds_ages(lives["entry"]):
        lives = lives.rename(columns={"entry": "start"})
    return lives


def _convert_ages(lives: pd.DataFrame, notes: list[str]) -> Converted:
    """Return `entry`, `exit` and `died` as numbers, and the faults of lives given by ages.

    With no column for the entry, the lives are observed from age 0.
    """
    exit_age = finite_numbers(lives["exit"])
    if lives["exit"].dtype.kind == "M" or np.isnan(exit_age).all():
        raise DataError(
            "The column 'exit' holds no ages. If it holds dates, the date of birth is needed too: "
            "name that column with columns={'your column': 'birth'}."
        )
    name = find_entry_column(lives, dated=False, notes=notes)
    if name:
        entry_age = finite_numbers(lives[name])
    elif "age" in lives or "start" in lives:
        candidate = "age" if "age" in lives else "start"
        raise DataError(
            f"The lives have {candidate!r} but no 'entry' column. If {candidate!r} is the age at "
            f"entry, pass columns={{{candidate!r}: 'entry'}}. If every life is observed from "
            "birth, add a column 'entry' equal to 0.",
            columns={candidate: "entry"},
        )
    else:
        entry_age = np.zeros(len(lives))
        notes += notes_on_counting_from_birth(lives, exit_age, birth=None)
    died = status.death_indicator(lives["died"])
    if (died == 1).any() and not (exit_age % 1).any() and exit_age.max() <= MAX_HUMAN_AGE:
        text = (
            "Every age at exit is a whole number, and was taken as exact, so each death counts in "
            "the year of age before it. If these are ages last birthday, the lives die half a year "
            "too young: add 0.5 to 'exit', and to 'entry' if it is also an age last birthday."
        )
        notes.append(Note("whole_exit_ages", text))
    entry_faults = {f"{name!r} is missing, negative or not a number": ~(entry_age >= 0)}
    exit_faults = {
        "'exit' is missing, negative or not a number": ~(exit_age >= 0),
        "exit is before entry": exit_age < entry_age,
        status.INVALID_INDICATOR: np.isnan(died),
    }
    converted = {"entry": entry_age, "exit": exit_age, "died": np.nan_to_num(died).astype(int)}
    return converted, entry_faults, exit_faults


def _raise_for_faults(
    entry_faults: Faults, exit_faults: Faults, died: pd.Series, is_death: Array
) -> None:
    """Raise one `DataError` that lists the rows with each fault, if there are any.

    `died` is that column as the user gave it, under its original name. If it is a status with
    other codes than 0 and 1, the error asks which are deaths. Skipping rows is proposed only if
    they are few, their faults are all in birth or entry, and they died about as often as the rest.
    """
    has_codes = exit_faults.get(status.INVALID_INDICATOR, np.zeros(len(died), bool))
    if has_codes.any() and 0 < died.nunique() <= status.MAX_CODES:
        has_codes = has_codes & ~status.is_spreadsheet_error(died)
        if has_codes.mean() > 0.1 or (has_codes & ~is_blank(died)).sum() > 1:
            advice, remedy = status.status_advice(died)
            raise DataError(
                f"Who died is not given as 0 and 1, or true and false. {advice}", **remedy
            )

    faults = entry_faults | exit_faults
    is_faulty = np.any(list(faults.values()), axis=0)
    count = int(is_faulty.sum())
    if count == 0:
        return
    labels = died.index
    lines = [f"{count:,} of the {len(labels):,} lives cannot be used."]
    for fault, mask in faults.items():
        if mask.any():
            rows = listing(map(python_scalar, labels[mask]), _MAX_ROWS_LISTED)
            lines.append(f"- In row{'s' if mask.sum() > 1 else ''} {rows}, {fault}.")

    is_few = count <= min(_MAX_ROWS_LISTED, len(labels) / 2)
    die_alike = chance_of_deaths(is_faulty, is_death) > _LEAST_CHANCE
    if is_few and die_alike and not np.any(list(exit_faults.values())):
        lines.append("Correct them, or leave them out if the faults have nothing to do with death.")
        raise DataError("\n".join(lines), skip=labels[is_faulty].tolist())
    lines.append(
        "Correct them. Leaving them out would bias the rates, if such faults are more common among "
        "those who died or among those who did not."
    )
    if np.any(faults.get(LATE_DEATH, False)):
        lines.append(
            "If a life left the study before it died, make its date of death blank. If it was "
            "observed until it died, make its 'end' blank."
        )
    raise DataError("\n".join(lines))
