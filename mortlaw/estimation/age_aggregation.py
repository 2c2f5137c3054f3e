"""Compute the rate of an age group from a model's rates at the single ages within it.

A smooth of age gives each single age its own rate. The group's rate is then that of a life table:
its deaths over its person-years for m, or over the lives that enter it for q.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mortlaw._typing import Array
from mortlaw.data.arrays import Columns, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.cohorts import CohortRule
from mortlaw.design.smooths import SmoothDomain
from mortlaw.formula import spec
from mortlaw.tables.lifetable.schedule import single_years


def moves_with_age(formula: spec.Formula, cells: Cells) -> bool:
    """Return whether the formula has a smooth whose value changes within an age group."""
    names: set[str] = set()
    for side in formula.sides:
        for term in side.smooths:
            for factor in term:
                names.update(spec.columns_in(factor))
    return "age" in names or ("cohort" in names and _cohort_is_year_of_birth(cells))


def _cohort_is_year_of_birth(cells: Cells) -> bool:
    """Return whether `cohort` follows from year and age, so that it changes within a group."""
    return (
        "year" in cells and "cohort" in cells and CohortRule.from_cells(cells).offsets is not None
    )


def single_ages(cells: Cells, omega: float) -> tuple[Array, Array]:
    """Return the starts and widths of the single ages in the cells. Open groups end at `omega`."""
    ends = cells.age + cells.width
    last = ends.max() if ends.max() < np.inf else max(omega, cells.age.max() + 1)
    return single_years(cells.age.min(), last, np.unique([cells.age, ends]))


@dataclass(frozen=True, eq=False)
class AgeAggregation:
    """The division of cells into parts, each of which is a single age.

    Attributes
    ----------
    columns : dict
        Each part's age, width and covariates.
    cell : ndarray
        The cell that each part belongs to. The parts of a cell are consecutive, in order of age.
    """

    columns: Columns
    cell: Array

    @classmethod
    def from_cells(cls, cells: Cells, age: Array, width: Array) -> "AgeAggregation":
        """Divide cells into the intervals that start at `age` and have length `width`."""
        first = np.searchsorted(age, cells.age - 1e-9)
        count = np.searchsorted(age, cells.age + cells.width - 1e-9) - first
        cell = np.repeat(np.arange(len(cells)), count)
        part = np.arange(len(cell)) + (first + count - np.cumsum(count))[cell]
        columns = take_rows(cells.columns, cell) | {"age": age[part], "width": width[part]}
        if _cohort_is_year_of_birth(cells):
            columns["cohort"] = CohortRule.from_cells(cells).cohort(columns["year"], columns["age"])
        return cls(columns, cell)

    def smooth_domain(self, cells: Cells) -> SmoothDomain:
        """Return the parts over which a smooth is estimable, with the typical width of a cell.

        The later ages of a long last group are left out, because the group's one rate says nothing
        about the shape of the curve there.
        """
        widths = cells.width[self.cell]
        typical_width = np.median(widths[widths < np.inf]) if (widths < np.inf).any() else 1
        estimable = self.columns["age"] < cells.age.max() + max(typical_width, 5)
        return SmoothDomain(take_rows(self.columns, estimable), float(typical_width))

    @cached_property
    def first(self) -> Array:
        """The position of each cell's first part."""
        return np.flatnonzero(np.diff(self.cell, prepend=-1))

    @property
    def needed(self) -> bool:
        """Whether any cell has several parts."""
        return len(self.first) < len(self.cell)

    def total(self, values: Array) -> Array:
        """Sum each cell's parts, along the last axis."""
        return np.add.reduceat(values, self.first, axis=-1)

    @cached_property
    def _parts_by_position(self) -> list[Array]:
        """The positions of all the cells' second parts, then of their third parts, and so on."""
        within_cell = np.arange(len(self.cell)) - self.first[self.cell]
        return [np.flatnonzero(within_cell == k) for k in range(1, within_cell.max() + 1)]

    def _sum_before(self, values: Array) -> Array:
        """Return for each part the sum of `values` over the earlier parts of its cell."""
        before = np.zeros_like(values)
        for parts in self._parts_by_position:
            before[..., parts] = before[..., parts - 1] + values[..., parts - 1]
        return before

    def rates(self, hazard: Array, lived: Array, quantity: str) -> tuple[Array, Array, Array]:
        """Return each cell's rate, and its derivatives in each part's `hazard` and `lived`.

        Parameters
        ----------
        hazard : ndarray
            The cumulative hazard of each part, -ln(1 - q), along the last axis.
        lived : ndarray
            The years lived in each part by a life that enters it.
        quantity : {"qx", "mx"}
            The rate to return.
        """
        q = -np.expm1(-self.total(hazard))
        if quantity == "qx":
            return q, (1 - q)[..., self.cell], 0 * lived

        survival = np.exp(-self._sum_before(hazard))
        part_years = survival * lived
        cell_years = self.total(part_years)
        m = q / cell_years
        # A higher hazard adds deaths, and also removes person-years from the later parts.
        later_years = cell_years[..., self.cell] - self._sum_before(part_years) - part_years
        m_per_year = (m / cell_years)[..., self.cell]
        slope_in_hazard = ((1 - q) / cell_years)[..., self.cell] + m_per_year * later_years
        return m, slope_in_hazard, -m_per_year * survival

    def summing_matrix(self, slopes: Array) -> csr_array:
        """Return the matrix (cell by part) that sums each cell's parts, weighted by `slopes`."""
        return csr_array((slopes, np.arange(len(slopes)), np.append(self.first, len(slopes))))
