"""Decide which of the data's durations is the first year after selection, for a select standard.

The duration of lives is computed in completed years, so it starts at 0. A column `duration` of the
user's may start at 0 or at 1, and only a 0 in it shows which.
"""

import numpy as np

from mortlaw.data.arrays import Columns
from mortlaw.data.cells import Cells
from mortlaw.data.spells import BIRTH, DURATION_ORIGIN
from mortlaw.data.study import unnamed_issue_column
from mortlaw.errors import DataError, counted
from mortlaw.notes import Note, code_of

#: The note by which cells remember how their durations count, once they may no longer have a 0.
DURATIONS_FROM_ZERO = Note(
    "durations_from_zero",
    "'duration' counts completed years, so 0 is the first year after selection. A select standard "
    "is matched to that numbering, so nothing needs to be done.",
)
#: If this share of the lives are selected on the first day, that is probably the study's start.
_SHARE_ON_FIRST_DAY = 0.2
#: Fewer lives than this may share a day of selection by chance.
_FEWEST_ON_FIRST_DAY = 5


def has_duration_zero(columns: Columns) -> bool:
    """Return whether there is a column `duration` with a 0 in it."""
    values = np.asarray(columns.get("duration", ()))
    return values.dtype.kind in "iuf" and bool((values == 0).any())


def with_note_on_lost_zero(selected: Cells, columns: Columns) -> Cells:
    """Add `DURATIONS_FROM_ZERO` if the whole data had a duration of 0, and `selected` has none."""
    is_lost = has_duration_zero(columns) and not has_duration_zero(selected.columns)
    return (
        selected.with_notes(DURATIONS_FROM_ZERO) if is_lost and "duration" in selected else selected
    )


def refuse_unnamed_issue(lives: Cells) -> None:
    """Raise a `DataError` if duration counts from entry, but a column has an earlier issue."""
    if name := unnamed_issue_column(lives):
        raise DataError(
            "The standard is a select table, so it needs the years since selection. Duration would "
            f"count from each life's entry, but {name!r} is earlier, so too few deaths would be "
            f"expected. Pass issue={name!r}. If the lives were selected at entry, drop that column."
        )


def first_duration_of(
    data: Cells, durations: range, issue_ages: tuple[float, float]
) -> tuple[int, list[str]]:
    """Return the data's duration in the first year after selection, and notes on the match.

    The standard has the `durations`, and select rates from the first of `issue_ages` up to the
    second. Data that do not show their numbering are taken to share the standard's.
    """
    first, notes = 0, list[str]()
    if DURATION_ORIGIN in data:
        refuse_unnamed_issue(data)
        notes += _notes_on_selection_at_start(data)
        issue_age = data[DURATION_ORIGIN]
    else:
        is_marked = DURATIONS_FROM_ZERO.code in map(code_of, data.notes)
        if not (is_marked or has_duration_zero(data.columns)):
            first = durations[0]
            notes.append(_note_on_assumed_numbering(first))
        issue_age = np.zeros(0)
        if np.asarray(data["duration"]).dtype.kind in "iuf":
            issue_age = data.age - (np.asarray(data["duration"]) - first)

    ultimate = first + len(durations) - 1
    text = (
        f"The standard is a select table. Duration {first} in the data is the first year after "
        f"selection, and has the standard's rates of duration {durations[0]}. From duration "
        f"{ultimate} on, its last rates apply as ultimate rates."
    )
    if DURATION_ORIGIN in data:
        text += " Selection is at issue= if that is given, and otherwise at entry."
    youngest, end_of_selection = issue_ages
    if (issue_age < youngest - 1e-6).any():
        text += (
            f" Its select rates start at issue age {youngest:g}, and also serve for lives that are "
            "selected up to a year younger."
        )
    if (issue_age > end_of_selection - 1 + 1e-6).any():
        text += (
            f" Its select rates end at issue age {end_of_selection - 1:g}, so lives that are "
            "selected later have the ultimate rates from the start."
        )
    return first, [Note("select_standard", text), *notes]


def _note_on_assumed_numbering(first: int) -> Note:
    """Return the note that the data's durations were taken to start at `first`."""
    other, sign = ("completed years from 0, as those of exposures() do", "+")
    if first == 0:
        other, sign = "policy years from 1", "-"
    return Note(
        "duration_numbering_assumed",
        f"The data have no duration 0, so their durations are taken to start at {first}, as the "
        f"standard's do. If they count {other}, every select rate is a year off: use "
        f"data.assign(duration=data['duration'] {sign} 1).",
    )


def _notes_on_selection_at_start(lives: Cells) -> list[Note]:
    """Return a note if many lives count their duration from one first day, as from a study's."""
    if BIRTH not in lives:
        return []
    selected = lives[BIRTH] + lives[DURATION_ORIGIN]
    count = int((selected < selected.min() + 1e-6).sum())
    if count < max(_SHARE_ON_FIRST_DAY * len(lives), _FEWEST_ON_FIRST_DAY):
        return []
    text = (
        f"In {counted(count, 'row')} of {len(lives):,}, duration counts from the same first day. "
        "If that is the start of the study and those lives were selected earlier, too few deaths "
        "are expected. Name the column of their dates of selection with issue=."
    )
    return [Note("selected_on_first_day", text)]
