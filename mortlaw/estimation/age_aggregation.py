"""Age groups as the sum of their single ages, for a model that has a rate at each.

A group's rate is that of a life table: its deaths over its years lived, or over its entrants.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import Cohorts
from mortlaw.design.smooths import SmoothDomain
from mortlaw.formula import spec
from mortlaw.tables.lifetable.schedule import single_years


def moves_with_age(formula: spec.Formula, cells: Cells) -> bool:
    """Say whether some smooth changes within an age group."""
    factors = (factor for side in formula.sides for term in side.smooths for factor in term)
    names = {name for factor in factors for name in spec.columns_in(factor)}
    return "age" in names or ("cohort" in names and _by_birth(cells))


def _by_birth(cells: Cells) -> bool:
    return "year" in cells and "cohort" in cells and Cohorts.of(cells).offsets is not None


def single_ages(cells: Cells, omega: float) -> tuple[Array, Array]:
    """Return the years of age that span some cells; an open group goes on to `omega`."""
    ends = cells.age + cells.width
    last = ends.max() if ends.max() < np.inf else max(omega, cells.age.max() + 1)
    return single_years(cells.age.min(), last, np.unique([cells.age, ends]))


@dataclass(frozen=True, eq=False)
class AgeAggregation:
    """The parts of some cells.

    Attributes
    ----------
    columns : dict
        Each part's age, width and covariates.
    cell : ndarray
        The cell that it belongs to.
    """

    columns: Columns
    cell: Array

    @classmethod
    def of(cls, cells: Cells, age: Array, width: Array) -> "AgeAggregation":
        """Cut cells into some intervals."""
        first = np.searchsorted(age, cells.age - 1e-9)
        count = np.searchsorted(age, cells.age + cells.width - 1e-9) - first
        cell = np.repeat(np.arange(len(cells)), count)
        part = np.arange(len(cell)) + (first + count - np.cumsum(count))[cell]
        columns = take_rows(cells.columns, cell) | {"age": age[part], "width": width[part]}
        if _by_birth(cells):
            columns["cohort"] = Cohorts.of(cells).cohort(columns["year"], columns["age"])
        return cls(columns, cell)

    def seen(self, cells: Cells) -> SmoothDomain:
        """Leave out the depths of a long last group: one rate can't say how they bend."""
        widths = cells.width[self.cell]
        usual = np.median(widths[widths < np.inf]) if (widths < np.inf).any() else 1
        near = self.columns["age"] < cells.age.max() + max(usual, 5)
        return SmoothDomain(take_rows(self.columns, near), float(usual))

    @cached_property
    def first(self) -> Array:
        """Each cell's first part."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @property
    def needed(self) -> bool:
        """Whether any cell has several parts."""
        return len(self.first) < len(self.cell)

    def total(self, values: Array) -> Array:
        """Sum each cell's parts, along the last axis."""
        return np.add.reduceat(values, self.first, axis=-1)

    @cached_property
    def _steps(self) -> list[Array]:
        """The second parts of cells, then the third, and so on."""
        place = np.arange(len(self.cell)) - self.first[self.cell]
        return [np.flatnonzero(place == at) for at in range(1, place.max() + 1)]

    def _before(self, values: Array) -> Array:
        before = np.zeros_like(values)
        for parts in self._steps:
            before[..., parts] = before[..., parts - 1] + values[..., parts - 1]
        return before

    def rates(self, hazard: Array, lived: Array, quantity: str) -> tuple[Array, Array, Array]:
        """Return each cell's q or m, and its slopes in each part's -ln(1 - q) and years lived."""
        dying = -np.expm1(-self.total(hazard))
        if quantity == "qx":
            return dying, (1 - dying)[..., self.cell], 0 * lived
        alive = np.exp(-self._before(hazard))
        years = alive * lived
        whole = self.total(years)
        rate, later = dying / whole, whole[..., self.cell] - self._before(years) - years
        by_years = (rate / whole)[..., self.cell]
        return rate, ((1 - dying) / whole)[..., self.cell] + by_years * later, -by_years * alive

    def summing(self, slopes: Array) -> csr_array:
        """Return the matrix that sums each cell's parts, times their slopes."""
        return csr_array((slopes, np.arange(len(slopes)), np.append(self.first, len(slopes))))
