"""Decompose the difference between two life expectancies by age, by Arriaga's method."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import MortlawError, listing
from mortlaw.notes import Note
from mortlaw.tables.lifetable.table import LifeTable, check_two_tables, merge_notes
from mortlaw.tables.rates.conventions import remaining_years
from mortlaw.tables.rates.survival import SurvivalCurve


def decompose(
    first: LifeTable, second: LifeTable, age: float | None = None, to: float | None = None
) -> pd.DataFrame:
    """Decompose the second table's life expectancy minus the first's by age, by Arriaga's method.

    With subscripts for the two tables, the interval from age x to x + n contributes

        l1(x) [L2(x) / l2(x) - L1(x) / l1(x) + (p2(x) - p1(x)) e2(x + n)],

    where l1 is 1 at the first age and p is the probability of surviving the interval. That is the
    extra years lived in the interval, plus the later years of its extra survivors. The
    contributions sum to the difference in life expectancy.

    Parameters
    ----------
    first, second : LifeTable
        The tables to compare. If their age groups differ, the result has the narrowest groups that
        both tables can form.
    age : float, optional
        The age at which life expectancy is compared. By default, the first age of both tables.
    to : float, optional
        Count only the years lived before this age.

    Returns
    -------
    pandas.DataFrame
        The columns `age`, `width` and `contribution`, in years.

    References
    ----------
    Arriaga, E. E. (1984). Measuring and explaining the change in life expectancies. Demography 21,
    83-96.

    Examples
    --------
    The ages that explain why Danish women lived longer than men in 2010:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("year == 2010")
    >>> men, women = ml.life_table(data, sex="male"), ml.life_table(data, sex="female")
    >>> parts = ml.decompose(men, women)
    >>> print(round(parts["contribution"].sum(), 2))
    4.21
    >>> print(round(parts.query("age >= 65")["contribution"].sum(), 2))
    2.25
    """
    check_two_tables(first, second, "decompose")
    curve1 = first._curve
    curve2 = second._curve
    shared_starts = np.intersect1d(curve1.age.round(9), curve2.age.round(9))
    if not len(shared_starts):
        raise MortlawError(
            f"The tables start at ages {curve1.age[0]:g} and {curve2.age[0]:g}, and share no "
            "interval. Give them the same ages."
        )
    shared_ends = np.intersect1d(
        (curve1.age + curve1.width).round(9), (curve2.age + curve2.width).round(9)
    )
    start = shared_starts[0] if age is None else _check_boundary("age", age, shared_starts)
    stop = np.inf if to is None else _check_boundary("to", to, shared_ends[shared_ends > start])
    for curve in (curve1, curve2):
        curve.check_covers(start, stop, "This decomposition", "stop earlier with to=")

    starts = shared_starts[(shared_starts >= start) & (shared_starts < stop)]
    contribution = _arriaga(curve1.grouped(starts, stop), curve2.grouped(starts, stop))
    frame = pd.DataFrame(
        {
            "age": starts if (starts % 1).any() else starts.astype(int),
            "width": np.diff(starts, append=stop),
            "contribution": contribution,
        }
    )

    notes = merge_notes(first.notes, second.notes)
    if age is None and start > min(curve1.age[0], curve2.age[0]):
        text = (
            f"The contributions sum to the difference in life expectancy at {start:g}, which is "
            "the first age that both tables have."
        )
        notes.append(Note("decomposed_from_common_age", text))
    frame.attrs["notes"] = notes
    return frame


def _arriaga(first: SurvivalCurve, second: SurvivalCurve) -> Array:
    """Return the contribution of each interval, for two curves with the same intervals."""
    first_px = np.exp(-first.cum_hazard)
    second_px = np.exp(-second.cum_hazard)
    expectancy_at_end = np.append(remaining_years(second_px, second.lived)[1:], 0)
    direct_effect = second.lived - first.lived
    indirect_effect = (second_px - first_px) * expectancy_at_end
    return np.exp(first.log_lx) * (direct_effect + indirect_effect)


def _check_boundary(name: str, age: float, boundaries: Array) -> float:
    """Return the argument `name`, "age" or "to", after checking that it is one of `boundaries`."""
    if isinstance(age, Real) and round(age, 9) in boundaries:
        return round(age, 9)
    condition = "starts" if name == "age" else "ends, after the first age"
    by_distance = np.argsort(abs(boundaries - age)) if isinstance(age, Real) else slice(None)
    examples = listing(f"{x:g}" for x in np.sort(boundaries[by_distance][:2]))
    raise MortlawError(
        f"{name}= takes one age at which an interval of both tables {condition}, such as "
        f"{examples}; not {age!r}."
    )
