"""Notes on what a table or a prediction draws on, and the data do not cover."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, covariates_of, describe, distinct_rows, take_rows
from mortlaw.data.levels import kind_of
from mortlaw.inference.scope import Scope

#: So many years before the limiting age hold too few lives for a note that they were not fitted.
BRIEF = 25
_MOST_GROUPS = 20


def beyond_the_data(scope: Scope, columns: Columns, low: Array, high: Array) -> list[str]:
    """Return notes for rows that each draw on ages from `low` to `high`.

    A group that has fewer ages or years than the others is judged by its own.
    """
    notes = [*_unfitted(scope, low.min(), high.max()), *extrapolations(scope, columns)]
    names = [name for name in scope.groups if kind_of(scope.cells[name]) not in "iufMm"]
    groups, group, count = distinct_rows(columns, names, len(low))
    for at in range(count if names and count <= _MOST_GROUPS else 0):
        key = {name: values[at] for name, values in groups.items()}
        own = np.all(
            [np.asarray(scope.cells[n]) == np.asarray(groups[n])[[at]] for n in names], axis=0
        )
        if own.any():
            narrow, rows = replace(scope, cells=scope.cells.take(own)), group == at
            spans, some = (low[rows].min(), high[rows].max()), take_rows(columns, rows)
            pooled = [*_unfitted(scope, *spans), *extrapolations(scope, some)]
            found = [*_unfitted(narrow, *spans), *extrapolations(narrow, some)]
            notes += [f"For {describe(key)}: {note}" for note in found if note not in pooled]
    return notes


def of_table(scope: Scope, columns: Columns) -> list[str]:
    """Return those notes for the rows of one life table."""
    age = columns["age"]
    return beyond_the_data(scope, columns, age, np.minimum(age, scope.omega - BRIEF))


def _unfitted(scope: Scope, low: float, high: float) -> Iterator[str]:
    starts, widths = scope.fitted_intervals
    first, end = starts[0], (starts + widths).max()
    spans = [f"below {first:g}"] if low < first else []
    if high > end + 1e-9:
        spans.append(f"from {end:g} on")
    if spans:
        yield (
            f"Ages {' and '.join(spans)} were not fitted: the rates there are extrapolated, and "
            "any interval assumes that the model still holds."
        )


def extrapolations(scope: Scope, columns: Columns) -> Iterator[str]:
    """Point out the covariates that lie beyond the data."""
    for name in covariates_of(scope.needs):
        seen, asked = np.asarray(scope.cells[name]), np.asarray(columns[name])
        if seen.dtype.kind in "iuf" and asked.dtype.kind in "iuf":
            beyond = np.maximum(seen.min() - asked, asked - seen.max())
            if beyond.max() > 0 and (scope.continuous or name != "cohort"):
                yield (
                    f"The rates are extrapolated to {name} {asked[beyond.argmax()]:g}; the "
                    f"data run from {seen.min():g} to {seen.max():g}."
                )
