"""Recognise a frame of individual lives, check it, and convert it to standard columns.

Lives are given either by ages, in the columns `entry` and `exit`, or by dates, in `birth`, `start`
and `end`. In both forms, `died` says whether the life ended in death. This module does for lives
what `tidy` does for tables; `study` and `spells` then turn the result into `Cells`.

No error here proposes to leave out lives for a reason that may depend on whether they died, since
that would bias every rate.
"""

from collections.abc import Collection, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import bdtr

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.entry import (
    finite_numbers,
    holds_ages,
    named_entries,
    note_on_named_entry,
    notes_on_counting_from_birth,
)
from mortlaw.data.follow_up import is_placeholder, proposed_end
from mortlaw.data.parsing import status
from mortlaw.data.parsing.dates import (
    FAR_FUTURE,
    date_text,
    decimal_years,
    is_blank,
    is_written_date,
)
from mortlaw.data.parsing.labels import standard_sexes
from mortlaw.data.parsing.naming import check_renames, checked_renames
from mortlaw.data.parsing.record_names import dated_entry_age, names_of_lives
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, ENTRY_DATES, ISSUE_NAMES, squeeze
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, counted, listing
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

#: The columns of lives that are given by dates.
DATES = ("birth", "start", "end")
#: The error message for lives that are passed to a function that needs a table.
NOT_A_TABLE = (
    "These data are individual lives, but a table by age is needed. Make one with exposures(lives)."
)
#: The fault of a row in which `died` is not an indicator.
_INVALID_INDICATOR = "'died' is not 0, 1, true or false"
#: The fault of a row in which a column is not a date. The column's name goes before it.
_INVALID_DATE = "is missing, or is not a date with a four-digit year"
#: The most rows that an error lists for each kind of fault, or proposes to skip.
_MAX_ROWS_LISTED = 30
#: Faulty rows are not proposed for skipping if their number of deaths is less likely than this.
_LEAST_CHANCE = 0.05
#: The fault of a row whose date of death is after it left the study.
_LATE_DEATH = "the death is after the 'end' date"
#: A description of each possible fault, with a boolean mask of the rows that have it.
Faults: TypeAlias = dict[str, Array]
#: Converted columns by name, the faults in the lives' birth or entry, and those in their exit.
Converted: TypeAlias = tuple[dict[str, Array], Faults, Faults]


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
        converted, entry_faults, exit_faults = _convert_dates(lives, notes, dayfirst, study_end)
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
            if column.dtype.kind in "OM" and _holds_some_dates(column):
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


def _holds_some_dates(column: pd.Series) -> bool:
    """Return whether a column is blank in some rows and has dates in others, as deaths would."""
    filled = column.dropna()
    has_dates = len(filled) > 0 and filled.head(_MAX_ROWS_LISTED).map(is_written_date).any()
    return bool(has_dates and is_blank(column).any())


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
        has_exit_dates = "exit" in lives and lives["exit"].head().map(is_written_date).any()
        is_end = has_exit_dates and "end" not in lives and dated_entry_age(list(lives))
        return lives.rename(columns={"exit": "end"}) if is_end else lives
    if "end" not in lives and "exit" in lives and not holds_ages(lives["exit"]):
        lives = lives.rename(columns={"exit": "end"})
    lacks_start = is_dated(lives) and "start" not in lives and "entry" in lives
    if lacks_start and not holds_ages(lives["entry"]):
        lives = lives.rename(columns={"entry": "start"})
    return lives


def _other_columns(lives: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that have no standard meaning."""
    return lives.drop(columns=[*DATES, "exit", "died", "sex"], errors="ignore")


def _entry_column(lives: pd.DataFrame, dated: bool, notes: list[str]) -> str | None:
    """Return the name of the column that gives the entry, or None if lives count from birth."""
    for name in ("start", "entry") if dated else ("entry",):
        if name in lives:
            return name
    names = named_entries(lives, dated)
    if not names:
        return None
    is_date = squeeze(names[0]) in ENTRY_DATES
    rivals = [name for name in names[1:] if (squeeze(name) in ENTRY_DATES) == is_date]
    notes.append(note_on_named_entry(names[0], rivals, "start" if is_date else "entry"))
    return names[0]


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
    name = _entry_column(lives, dated=False, notes=notes)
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
        notes += notes_on_counting_from_birth(_other_columns(lives), exit_age, birth=None)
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
        _INVALID_INDICATOR: np.isnan(died),
    }
    converted = {"entry": entry_age, "exit": exit_age, "died": np.nan_to_num(died).astype(int)}
    return converted, entry_faults, exit_faults


def _convert_dates(
    lives: pd.DataFrame, notes: list[str], dayfirst: bool | None, study_end: object
) -> Converted:
    """Return `birth`, `start`, `end` and `died` as numbers, and the faults of lives given by dates.

    `died` may hold an indicator, or a date of death that is blank for survivors. With no column
    for the entry, the lives are observed from birth. Assumptions are appended to `notes`.
    """
    entry = _entry_column(lives, dated=True, notes=notes)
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
        notes += notes_on_counting_from_birth(_other_columns(lives), end - birth, birth)
    converted = {"birth": birth, "start": start, "end": end, "died": died.astype(int)}
    converted |= _ambiguous_issue_dates(lives, date_columns, dayfirst)
    return converted, entry_faults, exit_faults


def _death_dates_beside_indicator(lives: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the first column, other than `died`, that is named as and holds dates of death."""
    for name in lives:
        is_rival = name != "died" and status.is_death_heading(name)
        if is_rival and lives[name].dropna().head(_MAX_ROWS_LISTED).map(is_written_date).any():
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
        faults[_INVALID_INDICATOR] = np.isnan(indicator)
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
    faults[_LATE_DEATH] = died & (exit_time > end) & ~reaches_stop
    is_late_death = reaches_stop & died & (exit_time > stop)
    is_late_joiner = reaches_stop & (start > stop) & ~(died & (exit_time < start))
    exit_time = np.where(reaches_stop, np.fmin(exit_time, stop), exit_time)
    exit_time = np.where(is_late_joiner, start, exit_time)
    died = died & ~is_late_death
    faults["exit is before entry"] = exit_time < start
    faults[f"the age at exit is over {MAX_HUMAN_AGE}"] = exit_time - birth > MAX_HUMAN_AGE

    notes += _notes_on_exits(exit_time, died, stop, is_late_death & ~is_late_joiner, is_late_joiner)
    return exit_time, died, faults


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


def _raise_for_faults(
    entry_faults: Faults, exit_faults: Faults, died: pd.Series, is_death: Array
) -> None:
    """Raise one `DataError` that lists the rows with each fault, if there are any.

    `died` is that column as the user gave it, under its original name. If it is a status with
    other codes than 0 and 1, the error asks which are deaths. Skipping rows is proposed only if
    they are few, their faults are all in birth or entry, and they died about as often as the rest.
    """
    has_codes = exit_faults.get(_INVALID_INDICATOR, np.zeros(len(died), bool))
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
    if is_few and not np.any(list(exit_faults.values())) and _die_alike(is_faulty, is_death):
        lines.append("Correct them, or leave them out if the faults have nothing to do with death.")
        raise DataError("\n".join(lines), skip=labels[is_faulty].tolist())
    lines.append(
        "Correct them. Leaving them out would bias the rates, if such faults are more common among "
        "those who died or among those who did not."
    )
    if np.any(faults.get(_LATE_DEATH, False)):
        lines.append(
            "If a life left the study before it died, make its date of death blank. If it was "
            "observed until it died, make its 'end' blank."
        )
    raise DataError("\n".join(lines))


def _die_alike(is_faulty: Array, is_death: Array) -> bool:
    """Return whether the faulty rows' deaths are in neither tail of their binomial distribution."""
    count, deaths, share = int(is_faulty.sum()), int(is_death[is_faulty].sum()), is_death.mean()
    return bool(
        min(bdtr(deaths, count, share), bdtr(count - deaths, count, 1 - share)) > _LEAST_CHANCE
    )
