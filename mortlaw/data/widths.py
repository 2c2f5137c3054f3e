"""The length of each age interval, where the data give only its start."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import DataError, listing


def infer_widths(age: Array, table: Array) -> Array:
    """Read each row's width off the pattern of ages; rows are sorted by table, then age."""
    if len(age) > 1 and (age[1:] - age[:-1] == 1).all():
        return np.ones(len(age))
    starts = np.unique(age)
    width = _pattern(starts)[np.searchsorted(starts, age)]
    if table[-1] > 0 and (width == 1).all():
        # An abridged table may stand among complete ones.
        edges = np.flatnonzero(np.diff(table, prepend=-1, append=-1))
        steps = np.diff(age, append=np.nan)
        for index in np.flatnonzero(np.bincount(table, steps == 5) >= 3):
            rows = slice(edges[index], edges[index + 1])
            if _is_abridged(age[rows]):
                width[rows] = _pattern(age[rows])
    return width


def _is_abridged(starts: Array) -> bool:
    """Say whether the ages run in fives, apart from finer groups below age 5."""
    adult = starts[starts >= 5]
    return len(adult) >= 2 and not (adult % 5).any()


def _pattern(starts: Array) -> Array:
    steps = np.diff(starts).round(9)
    if len(starts) == 1:
        return np.ones(1)
    if _is_abridged(starts):
        adult = steps[starts[:-1] >= 5]
        tens_after_fives = (np.diff(adult) >= 0).all() and (adult == adult[-1]).sum() > 1
        step = np.append(steps, adult[-1])
        if tens_after_fives and adult[-1] <= 10:
            return step
        return np.where(starts >= 5, adult.min(), np.minimum(step, max(adult.min(), 5)))
    step = steps.min()
    if np.allclose(steps / step, np.round(steps / step)):
        return np.full(len(starts), step)
    raise DataError(
        f"The ages {listing(f'{x:g}' for x in starts)} follow no pattern that gives the length of "
        "each interval. Add a 'width' column (1 for single ages), or use labels such as '1-4'."
    )
