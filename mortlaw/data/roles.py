"""Classify a model's covariates by their role in a life table.

To build a life table from a fit, each covariate needs a value at every age. Some covariates, such
as sex, select a group and stay constant. Others are functions of age, such as an indicator of
childhood, and their values are looked up in the fitted data.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import Vector, factorize_sorted
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import CohortRule


def changes_within_tables(cells: Cells, name: str) -> bool:
    """Return whether the named column differs between the ages of at least one table."""
    codes = factorize_sorted(cells[name])[0]
    same_table = np.diff(cells.table) == 0
    return bool(np.diff(codes)[same_table].any())


def age_determined_covariates(cells: Cells, needs: Iterable[str]) -> list[str]:
    """Return the covariates among `needs` that vary with age, and are determined by age alone."""
    if cells.lives:
        return []
    functions_of_age = []
    for name in needs:
        if name in ("age", "year", "cohort", *cells.keys) or not changes_within_tables(cells, name):
            continue
        values_per_age = pd.Series(factorize_sorted(cells[name])[0]).groupby(cells.age).nunique()
        if (values_per_age == 1).all():
            functions_of_age.append(name)
    return functions_of_age


def covariate_at_ages(cells: Cells, name: str, age: Array) -> Vector:
    """Return the values at any ages of a covariate that is determined by age.

    Each age takes the value of the nearest fitted age at or below it, or else of the youngest.
    """
    fitted_ages, first_cell = np.unique(cells.age, return_index=True)
    nearest = (np.searchsorted(fitted_ages, age, "right") - 1).clip(0)
    return np.asarray(cells[name])[first_cell[nearest]]


def group_names(cells: Cells, needs: list[str]) -> list[str]:
    """Return the covariates among `needs` that select a group, such as sex.

    These are all but age, year, the birth cohort and the covariates that are determined by age.
    """
    time_varying = {"age", "year", *age_determined_covariates(cells, needs)}
    if "cohort" in needs and not CohortRule.from_cells(cells).is_label:
        time_varying.add("cohort")
    return [name for name in needs if name not in time_varying]
