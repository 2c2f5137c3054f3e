"""Notes for predictions and life tables that reach ages or covariate values outside the data."""

from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, covariate_names, distinct_rows, format_key, take_rows
from mortlaw.data.levels import dtype_kind
from mortlaw.inference.support import Support
from mortlaw.notes import Note, prefixed

#: So few people live within this many years of the limiting age that a life table gets no note
#: for extrapolating there.
NEGLIGIBLE_LAST_YEARS = 25
#: With more groups than this, the groups are not checked one by one.
_MOST_GROUPS = 20


def extrapolation_notes(support: Support, columns: Columns, low: Array, high: Array) -> list[str]:
    """Return the notes for some rows, each of which uses the rates from age `low` to age `high`.

    The rows are compared with all the data, and then each group's rows with that group's data,
    which may cover fewer ages or years.
    """
    notes = _notes_on_range(support, columns, low, high)
    factors = [name for name in support.groups if dtype_kind(support.cells[name]) not in "iufMm"]
    groups, group_of_row, count = distinct_rows(columns, factors, len(low))
    if not factors or count > _MOST_GROUPS:
        return notes

    for group in range(count):
        in_data = np.ones(len(support.cells), bool)
        for name in factors:
            in_data &= np.asarray(support.cells[name]) == np.asarray(groups[name])[[group]]
        if not in_data.any():
            continue
        rows = group_of_row == group
        requested = take_rows(columns, rows), low[rows], high[rows]
        already_noted = _notes_on_range(support, *requested)
        group_support = replace(support, cells=support.cells.take(in_data))
        label = format_key({name: values[group] for name, values in groups.items()})
        for note in _notes_on_range(group_support, *requested):
            if note not in already_noted:
                notes.append(prefixed(f"For {label}: ", note))
    return notes


def table_extrapolation_notes(support: Support, columns: Columns) -> list[str]:
    """Return the notes on extrapolation for the rows of one life table."""
    age = columns["age"]
    oldest_noted = support.omega - NEGLIGIBLE_LAST_YEARS
    return extrapolation_notes(support, columns, age, np.minimum(age, oldest_noted))


def covariate_extrapolation_notes(support: Support, columns: Columns) -> list[str]:
    """Return a note for each numeric covariate that takes a value outside its fitted range."""
    notes: list[str] = []
    for name in covariate_names(support.needs):
        fitted, requested = np.asarray(support.cells[name]), np.asarray(columns[name])
        if fitted.dtype.kind not in "iuf" or requested.dtype.kind not in "iuf":
            continue
        if name == "cohort" and not support.continuous:
            continue
        distance = np.maximum(fitted.min() - requested, requested - fitted.max())
        if distance.max() > 0:
            text = (
                f"The rates are extrapolated to {name} {requested[distance.argmax()]:g}; the data "
                f"run from {fitted.min():g} to {fitted.max():g}. They are right only if the model "
                "still holds there."
            )
            notes.append(Note("covariate_extrapolated", text))
    return notes


def _notes_on_range(support: Support, columns: Columns, low: Array, high: Array) -> list[str]:
    """Return notes on the ages and the covariate values that lie outside the cells of `support`."""
    return [
        *_notes_on_ages(support, low.min(), high.max()),
        *covariate_extrapolation_notes(support, columns),
    ]


def _notes_on_ages(support: Support, low: float, high: float) -> list[str]:
    """Return a note if the ages from `low` to `high` go beyond the fitted ages."""
    starts, widths = support.fitted_intervals
    first, end = starts[0], (starts + widths).max()
    outside = []
    if low < first:
        outside.append(f"below {first:g}")
    if high > end + 1e-9:
        outside.append(f"from {end:g} on")
    if not outside:
        return []
    text = (
        f"Ages {' and '.join(outside)} were not fitted, so the rates there are extrapolated. Any "
        "interval assumes that the model still holds at those ages."
    )
    return [Note("ages_extrapolated", text)]
