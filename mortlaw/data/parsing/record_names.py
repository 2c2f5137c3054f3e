"""Recognise the headings of individual lives, and give them their standard names."""

from collections.abc import Collection
from functools import lru_cache

from mortlaw.data.parsing.naming import Renames, read_header
from mortlaw.data.parsing.synonyms import has_mortality
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, ENTRY_DATES, LIVES, LOOSE_LIVES, squeeze
from mortlaw.errors import DataError


def standard_record_names(names: tuple[str, ...], renames: Renames = ()) -> list[str]:
    """Return the names that columns would have as lives. `renames` holds the user's `columns=`."""
    user_names = dict(renames)
    standard = [user_names.get(name, name) for name in names]
    for meanings in (LIVES, LOOSE_LIVES):
        for position, name in enumerate(names):
            meaning = meanings.get(squeeze(name))
            # Beside ages of exit, a loosely named date is a covariate.
            is_covariate = meanings is LOOSE_LIVES and meaning != "died" and "exit" in standard
            if name not in user_names and meaning and meaning not in standard and not is_covariate:
                standard[position] = meaning
    return standard


def table_names(names: tuple[str, ...], renames: Renames = ()) -> list[str]:
    """Return the standard names that columns would have in a table; none if they are ambiguous."""
    try:
        return [heading.name for heading in read_header(names, renames)]
    except DataError:
        return []


def dated_entry_age(names: Collection[str]) -> tuple[str, str] | None:
    """Return the names of a date and of the age on that date, which together give the birth."""
    dates = [name for name in names if squeeze(name) in ENTRY_DATES]
    ages = [name for name in names if squeeze(name) in ENTRY_AGES]
    start = ["start"] if "start" in names else []
    if "entry" in names and (start or dates):
        return [*start, *dates][0], "entry"
    if ages and (start or dates):
        at_issue = [name for name in dates if ("iss" in name.lower()) == ("iss" in ages[0].lower())]
        return [*at_issue, *start, *dates][0], ages[0]
    return None


@lru_cache(maxsize=256)
def names_of_lives(names: tuple[str, ...], renames: Renames = ()) -> tuple[str, ...] | None:
    """Return the standard names of the columns if they describe lives, and otherwise None.

    `renames` holds the user's `columns=`. Columns that could also be those of a table, with ages
    and a measure of mortality, are taken for a table.
    """
    standard = standard_record_names(names, renames)
    has_outcome = "end" in standard or "died" in standard
    has_exit = "exit" in standard or ("birth" in standard and has_outcome)
    has_entry_age = "entry" in standard or any(squeeze(name) in ENTRY_AGES for name in standard)
    has_duration = has_entry_age and "duration" in standard and "died" in standard
    if not (has_exit or has_duration or (has_outcome and dated_entry_age(standard))):
        return None
    as_table = table_names(names, renames)
    if has_mortality(as_table) and ("age" in as_table or not has_exit):
        return None
    return tuple(standard)
