"""Select and ultimate tables: how to recognise one, and the rates of a life selected at one age.

A select table has a column `duration` beside the attained `age`. Its first duration, 0 or 1, is the
first year after selection, and its last holds the ultimate rates, which apply from then on. The
rows of one duration are therefore not the rates that any one life passes through.
"""

from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Level
from mortlaw.data.arrays import Vector, combine_codes
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.errors import DataError
from mortlaw.notes import Note

#: The remedy for a function that would take each duration for a table, but also takes a life table.
FOLLOW_ONE_ISSUE_AGE = "For a life selected at one age, pass life_table(data, issue_age=...)."


def select_durations(durations: Vector) -> range | None:
    """Return the distinct durations if they are consecutive years from 0 or 1, and else None."""
    values = np.asarray(durations)
    if values.dtype.kind not in "iuf":
        return None
    levels = np.unique(values)
    if len(levels) < 2 or levels[0] not in (0, 1) or (np.diff(levels) != 1).any():
        return None
    return range(int(levels[0]), int(levels[-1]) + 1)


def is_select_table(cells: Cells) -> bool:
    """Return whether some tables of single ages differ by the years since selection."""
    return (
        "duration" in cells.keys
        and select_durations(cells["duration"]) is not None
        and bool(((cells.width == 1) | np.isinf(cells.width)).all())
    )


def note_on_fixed_duration(remedy: str) -> Note:
    """Return the note for a value that spans several ages at one duration of a select table."""
    return Note(
        "duration_held_fixed",
        "This is a select table, and the duration is held at one value at every age, although it "
        f"grows as a life ages. So the result does not describe any one life. {remedy}",
    )


def diagonals_for_issue_age(cells: Cells, issue_age: float) -> pd.DataFrame:
    """Return the rows that a life selected at `issue_age` passes through, for each group.

    A group is a select table of its own, such as that of one sex.
    """
    keys = [name for name in cells.keys if name != "duration"]
    group = combine_codes((cells[name] for name in keys), len(cells))
    diagonals = [
        rows_for_issue_age(cells.take(group == each).to_frame(), issue_age)
        for each in range(group.max() + 1)
    ]
    notes = [note for rows in diagonals for note in rows.attrs["notes"]]
    frame = pd.concat(diagonals)
    frame.attrs = {"notes": list(dict.fromkeys(notes))}
    return frame


def rows_for_issue_age(frame: pd.DataFrame, issue_age: Level) -> pd.DataFrame:
    """Return the rows of a select table that apply to a life selected at `issue_age`.

    `frame` has attained ages and durations. Its last duration holds the ultimate rates.
    """
    if not isinstance(issue_age, Real):
        raise DataError(f"issue_age= takes one age as a number, such as 45, not {issue_age!r}.")
    duration = frame["duration"]
    years_since_issue = frame["age"] - issue_age
    # A full grid of ages and durations has empty rows beyond the select ages.
    has_rate = frame.filter(MEASURES).notna().any(axis="columns")
    issue_ages = np.unique(frame.loc[has_rate & (duration == duration.min()), "age"])
    if not len(issue_ages):
        raise DataError(f"Every rate at duration {duration.min():g} is missing. Fill them in.")

    # Issue ages that come in steps stand for groups, so the last one also covers a full step.
    step = issue_ages[-1] - issue_ages[-2] if len(issue_ages) > 1 else 1
    notes = list(frame.attrs.get("notes", ()))
    if issue_age >= issue_ages[-1] + step:
        wanted_duration = duration.max()
        text = (
            f"The select rates end at issue age {issue_ages[-1]:g}, so issue age {issue_age} has "
            f"the ultimate rates (duration {wanted_duration:g}) from the start."
        )
        notes.append(Note("issue_age_beyond_select", text))
    else:
        wanted_duration = (duration.min() + years_since_issue).clip(upper=duration.max())

    rows = frame[(years_since_issue >= 0) & (duration == wanted_duration)].drop(columns="duration")
    if not (rows["age"] == issue_age).any():
        steps = "" if step == 1 else f" in steps of {step:g}"
        raise DataError(
            f"There are no rates for issue age {issue_age}. The table has issue ages "
            f"{issue_ages[0]:g} to {issue_ages[-1]:g}{steps}, and ends at age "
            f"{frame['age'].max():g}. Choose one of those issue ages."
        )
    rows.attrs = {"notes": notes}
    return rows
