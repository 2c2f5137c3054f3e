"""Which ages make one life expectancy differ from another."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, listing
from mortlaw.tables.lifetable.table import LifeTable, check_two, notes_of_two
from mortlaw.tables.rates.conventions import remaining_years


def decompose(
    first: LifeTable, second: LifeTable, age: float | None = None, to: float | None = None
) -> pd.DataFrame:
    """Split the second table's gain in life expectancy over the first by age, as Arriaga does.

    An age's part is the further years lived in it, and those that its further survivors go on to
    live under the second table. The parts sum to the gap.

    Parameters
    ----------
    first, second : LifeTable
        Where their groups of ages differ, the parts are for the groups that both can form.
    age : float, optional
        The age of the life expectancy. By default the first that the tables share.
    to : float, optional
        Count only the years lived before this age.

    Returns
    -------
    DataFrame
        `age`, `width` and `contribution`, in years.
    """
    check_two(first, second, "decompose")
    lives, notes = (first._life, second._life), notes_of_two(first.notes, second.notes)
    shared = np.intersect1d(lives[0].age.round(9), lives[1].age.round(9))
    if not len(shared):
        raise MortlawError(
            f"The tables start at ages {lives[0].age[0]:g} and {lives[1].age[0]:g}, and share no "
            "interval. Give them the same ages."
        )
    start = shared[0] if age is None else _edge("age", age, shared)
    ours, theirs = ((life.age + life.width).round(9) for life in lives)
    ends = np.intersect1d(ours, theirs)
    stop = np.inf if to is None else _edge("to", to, ends[ends > start])
    for life in lives:
        life.check(start, stop, "This decomposition", "stop earlier with to=")
    starts = shared[(shared >= start) & (shared < stop)]
    old, new = (life.grouped(starts, stop) for life in lives)

    later = np.append(remaining_years(np.exp(-new.hazard), new.lived)[1:], 0)
    saved = np.exp(-new.hazard) - np.exp(-old.hazard)
    contribution = np.exp(old.log_lx) * (new.lived - old.lived + saved * later)

    if age is None and start > min(life.age[0] for life in lives):
        notes.append(f"The gap is in life expectancy at {start:g}, the first age of both tables.")
    frame = pd.DataFrame(
        {
            "age": starts if (starts % 1).any() else starts.astype(int),
            "width": np.diff(starts, append=stop),
            "contribution": contribution,
        }
    )
    frame.attrs["notes"] = notes
    return frame


def _edge(name: str, age: float, edges: Array) -> float:
    """Refuse an age that would cut through an interval."""
    if not isinstance(age, Real) or round(age, 9) not in edges:
        what = "starts" if name == "age" else "ends, after the first age"
        nearest = edges[np.argsort(abs(edges - age))] if isinstance(age, Real) else edges
        raise MortlawError(
            f"{name}= takes one age at which an interval of both tables {what}, such as "
            f"{listing(f'{x:g}' for x in np.sort(nearest[:2]))}; not {age!r}."
        )
    return round(age, 9)
