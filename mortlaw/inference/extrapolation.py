"""Notes on what a table or a prediction draws on, and the data do not cover."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, covariates_of, describe, distinct_rows, take_rows
from mortlaw.data.levels import kind_of
from mortlaw.inference.support import Support

#: So many years before the limiting age hold too few lives for a note that they were not fitted.
BRIEF = 25
_MOST_GROUPS = 20


def extrapolation_notes(support: Support, columns: Columns, low: Array, high: Array) -> list[str]:
    """Return notes for rows that each draw on ages from `low` to `high`.

    A group that has fewer ages or years than the others is judged by its own.
    """
    notes = [
        *_unfitted(support, low.min(), high.max()),
        *covariate_extrapolation_notes(support, columns),
    ]
    names = [name for name in support.groups if kind_of(support.cells[name]) not in "iufMm"]
    groups, group, count = distinct_rows(columns, names, len(low))
    for at in range(count if names and count <= _MOST_GROUPS else 0):
        key = {name: values[at] for name, values in groups.items()}
        own = np.all(
            [np.asarray(support.cells[n]) == np.asarray(groups[n])[[at]] for n in names], axis=0
        )
        if own.any():
            narrow, rows = replace(support, cells=support.cells.take(own)), group == at
            spans, some = (low[rows].min(), high[rows].max()), take_rows(columns, rows)
            pooled = [*_unfitted(support, *spans), *covariate_extrapolation_notes(support, some)]
            found = [*_unfitted(narrow, *spans), *covariate_extrapolation_notes(narrow, some)]
            notes += [f"For {describe(key)}: {note}" for note in found if note not in pooled]
    return notes


def table_extrapolation_notes(support: Support, columns: Columns) -> list[str]:
    """Return those notes for the rows of one life table."""
    age = columns["age"]
    return extrapolation_notes(support, columns, age, np.minimum(age, support.omega - BRIEF))


def _unfitted(support: Support, low: float, high: float) -> Iterator[str]:
    starts, widths = support.fitted_intervals
    first, end = starts[0], (starts + widths).max()
    spans = [f"below {first:g}"] if low < first else []
    if high > end + 1e-9:
        spans.append(f"from {end:g} on")
    if spans:
        yield (
            f"Ages {' and '.join(spans)} were not fitted: the rates there are extrapolated, and "
            "any interval assumes that the model still holds."
        )


def covariate_extrapolation_notes(support: Support, columns: Columns) -> Iterator[str]:
    """Point out the covariates that lie beyond the data."""
    for name in covariates_of(support.needs):
        seen, asked = np.asarray(support.cells[name]), np.asarray(columns[name])
        if seen.dtype.kind in "iuf" and asked.dtype.kind in "iuf":
            beyond = np.maximum(seen.min() - asked, asked - seen.max())
            if beyond.max() > 0 and (support.continuous or name != "cohort"):
                yield (
                    f"The rates are extrapolated to {name} {asked[beyond.argmax()]:g}; the "
                    f"data run from {seen.min():g} to {seen.max():g}."
                )
