"""Recognise a frame of individual lives, check it, and convert it to standard columns.

Lives are given either by ages, in the columns `entry` and `exit`, or by dates, in `birth`, `start`
and `end`. In both forms, `died` says whether the life ended in death. This module does for lives
what `tidy` does for tables; `spells` then turns the result into `Cells`.
"""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.parsing.dates import decimal_years, is_blank
from mortlaw.data.parsing.labels import standard_sexes
from mortlaw.data.parsing.naming import Renames, check_renames, checked_renames, read_header
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.parsing.vocabulary import LIVES, squeeze
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, listing

#: The columns of lives that are given by dates.
DATES = ("birth", "start", "end")
#: The error message for lives that are passed to a function that needs a table.
NOT_A_TABLE = (
    "These data are individual lives, but a table by age is needed. Make one with exposures(lives)."
)
#: The ways to write whether a life died, in lower case, with the indicator that each means.
_DEATH_INDICATORS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y", "dead", "died"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n", "alive"), 0.0),
}
#: The fault of a row in which `died` is none of those.
_INVALID_INDICATOR = "'died' is not 0, 1, true or false"
#: The most rows that an error lists for each kind of fault, or proposes to skip.
_MAX_ROWS_LISTED = 30
#: A description of each possible fault, with a boolean mask of the rows that have it.
Faults: TypeAlias = dict[str, Array]


@lru_cache(maxsize=256)
def names_of_lives(names: tuple[str, ...], renames: Renames = ()) -> tuple[str, ...] | None:
    """Return the standard names of the columns if they describe lives, and otherwise None.

    `renames` holds the user's `columns=`. Columns that could also be those of a table, with ages
    and a measure of mortality, are taken for a table.
    """
    user_names = dict(renames)
    standard = [user_names.get(name, name) for name in names]
    for position, name in enumerate(names):
        meaning = LIVES.get(squeeze(name))
        if name not in user_names and meaning and meaning not in standard:
            standard[position] = meaning
    has_dates = "birth" in standard and ("end" in standard or "died" in standard)
    if "exit" not in standard and not has_dates:
        return None
    try:
        table_names = [heading.name for heading in read_header(names, renames)]
    except DataError:
        table_names = []
    if "age" in table_names and has_mortality(table_names):
        return None
    return tuple(standard)


def are_lives(names: Collection[str]) -> bool:
    """Return whether these are the column names of a tidy frame of lives."""
    return "died" in names and names_of_lives(tuple(names)) is not None


def is_dated(names: Collection[str]) -> bool:
    """Return whether lives with these standard column names are given by dates, not by ages."""
    return "birth" in names and ("end" in names or "exit" not in names)


def tidy_lives(
    frame: pd.DataFrame, columns: Mapping[str, str] | None = None, dayfirst: bool | None = None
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

    Returns
    -------
    DataFrame or None
        The frame has the ages `entry` and `exit`, or the dates `birth`, `start` and `end` in
        decimal years, and `died` as 0 or 1. Any assumptions are noted in `attrs["notes"]`.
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
        raise DataError(
            "These data look like individual lives, but none of the columns "
            f"{listing(original_names, 20)} says who died. Name that column with "
            "columns={'your column': 'died'}. If every life died, add a column 'died' equal to 1.",
            **_remedy_for_missing_died(lives),
        )
    if not len(lives):
        raise DataError("The data have no rows. Check any filter that you applied to them.")
    lives = _rename_dated_entry_and_exit(lives)

    notes = list(frame.attrs.get("notes", ()))
    if is_dated(lives):
        converted, faults = _convert_dates(lives, notes, dayfirst)
    else:
        converted, faults = _convert_ages(lives)
    _raise_for_faults(faults, lives["died"].rename(original_names[names.index("died")]))
    lives = lives.assign(**converted)
    if "sex" in lives:
        sexes = standard_sexes(lives["sex"])
        if sexes is not None:
            lives["sex"] = sexes
    lives.attrs = {**frame.attrs, "notes": list(dict.fromkeys(notes))}
    return lives


def _remedy_for_missing_died(lives: pd.DataFrame) -> dict[str, object]:
    """Return arguments of `read` that propose a column for `died`, or else that everybody died."""
    by_values = [name for name in lives if not np.isnan(_death_indicator(lives[name])).any()]
    by_name = [name for name in lives if re.search("(?i)status|outcome|reason|fail", name)]
    candidates = by_name or by_values
    if candidates:
        return {"columns": {candidates[-1]: "died"}}
    return {"constants": {"died": 1}}


def _rename_dated_entry_and_exit(lives: pd.DataFrame) -> pd.DataFrame:
    """Rename `exit` to `end` and `entry` to `start`, if they hold dates beside a date of birth."""
    if "birth" not in lives or "end" in lives or "exit" not in lives or holds_ages(lives["exit"]):
        return lives
    new_names = {"exit": "end"}
    if "start" not in lives:
        new_names["entry"] = "start"
    return lives.rename(columns=new_names)


def _finite_numbers(column: pd.Series) -> Array:
    """Return a column as floats, with NaN for anything that is not a finite number."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def holds_ages(column: pd.Series) -> bool:
    """Return whether most of a column's values are numbers that are low enough to be ages."""
    return column.dtype.kind != "M" and bool(
        (_finite_numbers(column) <= MAX_HUMAN_AGE).mean() > 0.5
    )


def _death_indicator(column: pd.Series) -> Array:
    """Return 1 where a column says that the life died, 0 where it did not, and otherwise NaN."""
    codes, distinct = pd.factorize(column)
    indicators = [_DEATH_INDICATORS.get(str(value).strip().lower(), np.nan) for value in distinct]
    return np.array([*indicators, np.nan])[codes]


def _convert_ages(lives: pd.DataFrame) -> tuple[dict[str, Array], Faults]:
    """Return `entry`, `exit` and `died` as numbers, and the faults of lives given by ages.

    Without an `entry` column, the lives are observed from age 0.
    """
    exit_age = _finite_numbers(lives["exit"])
    if lives["exit"].dtype.kind == "M" or np.isnan(exit_age).all():
        raise DataError(
            "The column 'exit' holds no ages. If it holds dates, the date of birth is needed too: "
            "name that column with columns={'your column': 'birth'}."
        )
    if "entry" in lives:
        entry_age = _finite_numbers(lives["entry"])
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
    died = _death_indicator(lives["died"])
    faults = {
        "'entry' is missing, negative or not a number": ~(entry_age >= 0),
        "'exit' is missing, negative or not a number": ~(exit_age >= 0),
        "exit is before entry": exit_age < entry_age,
        _INVALID_INDICATOR: np.isnan(died),
    }
    return {"entry": entry_age, "exit": exit_age, "died": np.nan_to_num(died).astype(int)}, faults


def _convert_dates(
    lives: pd.DataFrame, notes: list[str], dayfirst: bool | None
) -> tuple[dict[str, Array], Faults]:
    """Return `birth`, `start`, `end` and `died` as numbers, and the faults of lives given by dates.

    `died` may hold an indicator, or a date of death that is blank for survivors. A date of death
    replaces `end`. Without a `start` column, the lives are observed from birth. Assumptions about
    the dates are appended to `notes`.
    """
    died = _death_indicator(lives["died"])
    died_is_blank = is_blank(lives["died"])
    # Small numbers, such as the codes 1 and 2, are meant as indicators even if they are invalid.
    like_indicator = ~np.isnan(died) | (_finite_numbers(lives["died"]) < 100)
    like_date = ~like_indicator & ~died_is_blank
    has_death_dates = like_date.sum() >= like_indicator.sum()

    date_columns = {name: lives[name] for name in DATES if name in lives}
    if has_death_dates:
        date_columns["died"] = lives["died"]
    dates = decimal_years(date_columns, notes, dayfirst)
    if "end" not in dates:
        last_year = np.nanmax(np.concatenate([*dates.values(), [0]])) // 1
        raise DataError(
            "The lives have no 'end' column, for the last date on which each was observed. Name "
            "that column with columns={'your column': 'end'}, or add one that holds the end of the "
            f"study. The latest date in the data is in {last_year:.0f}.",
            constants={"end": f"{last_year:.0f}-12-31"},
        )
    birth = dates["birth"]
    start = dates.get("start", birth)
    end = dates["end"]

    faults: Faults = {}
    if has_death_dates:
        faults["the death is after the 'end' date"] = dates["died"] > end
        faults["'died' is not a date"] = np.isnan(dates["died"]) & ~died_is_blank
        died = ~died_is_blank
        end = np.where(np.isnan(dates["died"]), end, dates["died"])
    else:
        faults[_INVALID_INDICATOR] = np.isnan(died)
    times = {"birth": birth, "start": start, "end": end}
    for name, values in times.items():
        if name in lives:
            faults[f"{name!r} is missing, or is not a date with a four-digit year"] = np.isnan(
                values
            )
    faults["birth is after entry"] = birth > start
    faults["exit is before entry"] = end < start
    faults[f"the age at exit is over {MAX_HUMAN_AGE}"] = end - birth > MAX_HUMAN_AGE
    return times | {"died": np.nan_to_num(died).astype(int)}, faults


def _raise_for_faults(faults: Faults, died: pd.Series) -> None:
    """Raise one `DataError` that lists the rows with each fault, if there are any.

    `died` is that column as the user gave it, under its original name. If it seems to use other
    codes than 0 and 1, the error's remedy recodes it. Otherwise the remedy skips the rows, if they
    are few.
    """
    is_faulty = np.any(list(faults.values()), axis=0)
    count = int(is_faulty.sum())
    if count == 0:
        return
    labels = died.index
    lines = [f"{count:,} of the {len(labels):,} lives cannot be used. Correct or remove them."]
    for fault, mask in faults.items():
        if mask.any():
            rows = listing(map(python_scalar, labels[mask]), _MAX_ROWS_LISTED)
            lines.append(f"- In row{'s' if mask.sum() > 1 else ''} {rows}, {fault}.")

    levels = died.dropna().unique().tolist()
    has_other_codes = 1 < len(levels) < 10 and np.isnan(_death_indicator(died)).any()
    if has_other_codes and count > len(labels) / 10:
        lines.append(
            f"Recode {died.name!r} as 1 for a death and 0 otherwise. Any recoding shown below is a "
            "guess, so check it."
        )
        codes = {level: int(_probably_means_death(level)) for level in levels}
        raise DataError("\n".join(lines), recode={died.name: codes})
    if count <= min(_MAX_ROWS_LISTED, len(labels) / 2):
        raise DataError("\n".join(lines), skip=labels[is_faulty].tolist())
    raise DataError("\n".join(lines))


def _probably_means_death(code: object) -> bool:
    """Guess whether a status code means death, as "D", "Deceased" and 2 do."""
    # R's survival package accepts 1 for alive and 2 for dead.
    return code == 2 or bool(re.match("(?i)d(ea|ec|ie|$)", str(code)))
