"""Explain a frame that is not a table and is not named as lives, but that looks like lives.

The columns are guessed from their values and their headings. A guess is never applied: it is only
proposed in the error.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.data.parsing.dates import decimal_years, has_written_dates, is_blank, is_written_date
from mortlaw.data.parsing.naming import Renames
from mortlaw.data.parsing.record_names import names_of_lives, standard_record_names, table_names
from mortlaw.data.parsing.status import find_status_column, is_status_heading, remedy_for_status
from mortlaw.data.parsing.synonyms import has_mortality, is_age, is_scale
from mortlaw.data.parsing.vocabulary import ENTRY_AGES, ENTRY_DATES, ISSUE_NAMES, UNNAMED, squeeze
from mortlaw.errors import DataError, listing

#: Patterns for the squeezed headings of the two limits of an interval in which a life died.
_INTERVAL_LIMITS = (
    (r"(age|time|exit|death)?left(age|time)?", r"(age|time|exit|death)?right(age|time)?"),
    (r"(time|exit|death)?lower(bound)?", r"(time|exit|death)?upper(bound)?"),
    ("l", "r"),
    ("lastalive", "firstdead"),
)
#: A pattern for the squeezed heading of the time at which a row starts.
_START = r"t?start(age|time)?|time1|t0|begin"
#: A pattern for the squeezed heading of the date on which a row starts.
_START_DATE = r".*(from|start|begin|entry|entered).*"
#: A pattern for the squeezed heading of the time at which a row stops.
_STOP = r"t?stop(age|time)?|t?end(age|time)?|time2|t1"
#: A pattern for the squeezed heading of the length of time for which a life was observed.
_LENGTH = r"(fu|surv|survival|followup)?time|t|duration|followup|survival"
#: The fewest years by which dates of birth typically precede the other dates.
_MIN_YEARS_AFTER_BIRTH = 15
#: The number of rows from which the columns are guessed.
SAMPLE_ROWS = 2000


def lookalike_error(frame: pd.DataFrame, renames: Renames = ()) -> DataError | None:
    """Return an error that proposes how to read a frame as lives, or None if it is unlike them."""
    originals = tuple(map(str, frame.columns))
    as_table = table_names(originals, renames)
    if has_mortality(as_table) or is_scale(as_table) or UNNAMED in map(squeeze, originals):
        return None
    names = standard_record_names(originals, renames)
    if len(set(names)) < len(names) or len(set(originals)) < len(names):
        return None
    if names_of_lives(originals, renames):
        return None
    original_name = dict(zip(names, originals, strict=True))
    for patterns in _INTERVAL_LIMITS:
        lower, upper = (_first_match(names, pattern) for pattern in patterns)
        if lower and upper:
            return DataError(
                f"{lower!r} and {upper!r} look like the limits of an interval in which each life "
                "died. Interval censoring is not supported: lives need an exact 'exit', and 'died' "
                "to say whether it was a death. If the intervals are short, use their midpoints as "
                "the exits of those who died."
            )

    sample = frame.set_axis(names, axis=1)
    status = None if "died" in names else find_status_column(sample)
    guesses = _guess_dates(sample.head(SAMPLE_ROWS), has_status="died" in names or bool(status))
    advice = ""
    if guesses and "start" in guesses.values():
        named = {*guesses, "birth", "end", "died"}
        others = [original_name[name] for name in date_columns(sample) if name not in named]
        if others:
            advice = (
                f" The start could also be {listing(map(repr, others))}: choose the date from "
                "which a death would have been recorded in that row."
            )
    if guesses is None:
        if "died" not in names and not (status and is_status_heading(status)):
            return None
        guesses = _guess_times(names)
        advice = " 'entry' and 'exit' must be ages, and 'duration' the years from entry to exit."
    if guesses is None:
        return None

    columns = {original_name[name]: new for name, new in guesses.items() if name != new}
    remedy: dict[str, Any] = {}
    status_text = ""
    if status:
        status_text, remedy = remedy_for_status(sample[status].rename(original_name[status]))
    columns |= remedy.pop("columns", {})
    if columns:
        advice = f" Check this guess at their meaning: columns={columns!r}.{advice}"
        remedy = {"columns": columns, **remedy}
    return DataError(
        f"These data look like individual lives, but their columns {listing(originals, 20)} were "
        "not all recognised. Lives need the dates 'birth', 'start' and 'end', or the ages 'entry' "
        f"and 'exit', and 'died'.{advice} {status_text}".strip(),
        **remedy,
    )


def _first_match(names: list[str], pattern: str) -> str | None:
    """Return the first name whose squeezed form matches a pattern, or None."""
    return next((name for name in names if re.fullmatch(pattern, squeeze(name))), None)


def _guess_times(names: list[str]) -> dict[str, str] | None:
    """Return guessed standard names for columns of ages and times, or None if there are none."""
    start, stop, length = (_first_match(names, pattern) for pattern in (_START, _STOP, _LENGTH))
    entry = "entry" if "entry" in names else start
    if stop and entry:
        return {entry: "entry", stop: "exit"}
    entry = entry or next((n for n in names if is_age(n) or squeeze(n) in ENTRY_AGES), None)
    if length and entry:
        return {entry: "entry", length: "duration"}
    return {length: "exit"} if length else None


def _typical_dates(sample: pd.DataFrame) -> dict[str, float]:
    """Return the median of each column that holds dates, from the earliest to the latest."""
    medians = {}
    for name, column in sample.items():
        if not has_written_dates(column):
            continue
        filled = column[~is_blank(column)]
        if filled.map(is_written_date).to_numpy(bool).mean() > 0.8:
            # Either order of day and month gives the year, which is all that matters here.
            years = np.fmax(
                *(decimal_years({name: filled}, [], first)[name] for first in (True, False))
            )
            if not np.isnan(years).all():
                medians[name] = float(np.nanmedian(years))
    return dict(sorted(medians.items(), key=lambda item: item[1]))


def date_columns(frame: pd.DataFrame) -> list[str]:
    """Return the names of the columns that hold dates, from the earliest to the latest."""
    return list(_typical_dates(frame.head(SAMPLE_ROWS)))


def _guess_dates(sample: pd.DataFrame, has_status: bool) -> dict[str, str] | None:
    """Return guessed standard names for columns of dates, or None if they are unlike lives'."""
    medians = _typical_dates(sample)
    if len(medians) < 2:
        return None
    unnamed = [name for name in medians if name not in ("birth", "start", "end", "died")]
    first, second, *_ = medians
    guesses = {}
    age = None
    if "birth" not in sample:
        age = next((name for name in sample if is_age(name) or squeeze(name) in ENTRY_AGES), None)
        if first in unnamed and medians[second] - medians[first] >= _MIN_YEARS_AFTER_BIRTH:
            guesses[unnamed.pop(0)] = "birth"
            age = None
        elif not (age and has_status):
            return None
    later = [name for name in unnamed if squeeze(name) not in ENTRY_DATES]
    has_start = "start" in sample or len(later) < len(unnamed)
    with_blanks = [name for name in later if is_blank(sample[name]).any()]
    if not has_status and with_blanks:
        guesses[with_blanks[-1]] = "died"
        later.remove(with_blanks[-1])
    has_only_entry = len(later) == 1 and not has_start and "died" in (*guesses.values(), *medians)
    if later and "end" not in sample and not has_only_entry:
        guesses[later.pop()] = "end"
    if later and not has_start:
        guesses[_first_match(later, _START_DATE) or later[0]] = "start"
    if age and squeeze(age) not in ENTRY_AGES:
        is_policy = any(squeeze(name) in ISSUE_NAMES for name in medians)
        guesses[age] = "issue_age" if is_policy else "entry"
    return guesses
