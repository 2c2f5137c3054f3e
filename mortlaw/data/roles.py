"""What a model's covariates do in a life table: pick out a group, or move with age."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Vector, codes_of
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import Cohorts


def changes_within_tables(cells: Cells, name: str) -> bool:
    """Say whether a column's value differs between the ages of some table."""
    codes = codes_of(cells[name])[0]
    return bool(np.diff(codes)[np.diff(cells.table) == 0].any())


def by_age(cells: Cells, needs: Iterable[str]) -> list[str]:
    """Return the covariates that follow from age alone, such as a marker of the young."""
    if cells.lives:
        return []
    names = [name for name in needs if name not in ("age", "year", "cohort", *cells.keys)]
    return [
        name
        for name in names
        if changes_within_tables(cells, name)
        and (pd.Series(codes_of(cells[name])[0]).groupby(cells.age).nunique() == 1).all()
    ]


def at_ages(cells: Cells, name: str, age: Array) -> Vector:
    """Return such a covariate at any ages: that of the nearest fitted interval at or below."""
    starts, first = np.unique(cells.age, return_index=True)
    return np.asarray(cells[name])[first[(np.searchsorted(starts, age, "right") - 1).clip(0)]]


def group_names(cells: Cells, needs: list[str]) -> list[str]:
    """Return the covariates that pick out a group: all but time, and what follows from age."""
    others = {"age", "year", *by_age(cells, needs)}
    if "cohort" in needs and not Cohorts.of(cells).is_label:
        others.add("cohort")
    return [name for name in needs if name not in others]
