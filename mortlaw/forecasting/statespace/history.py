"""Arrange one population's deaths and exposures as matrices of years by ages, for the filter."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import distinct_intervals
from mortlaw.data.cells import Cells
from mortlaw.estimation.response import Response
from mortlaw.forecasting.statespace.model import AgePoints, age_points
from mortlaw.tables.rates.conventions import cum_hazard_from_mx, mx_from_cum_hazard

#: The yearly births of the population that stands in for rates with no visible sampling noise.
_MAX_BIRTHS = 1e7


@dataclass(frozen=True, eq=False)
class History:
    """One population's deaths and exposures, in every year from its first to its last.

    Attributes
    ----------
    age, width : ndarray, shape (ages,)
        The start and the width of each age interval.
    years : ndarray, shape (years,)
        Consecutive years, including any that have no data.
    deaths, exposure : ndarray, shape (years, ages)
        The deaths and the central exposure. Both are 0 in a missing cell.
    year_width : float
        The number of years that each period covers. A period is labelled by its first year.
    """

    age: Array
    width: Array
    years: Array
    deaths: Array
    exposure: Array
    year_width: float = 1

    @classmethod
    def from_cells(cls, cells: Cells, response: Response, rows: Array) -> "History":
        """Return the history of the cells in the mask `rows`.

        Data that have only rates are given the exposure that their sampling noise implies.
        """
        age, width, age_index = distinct_intervals(cells.age[rows], cells.width[rows])
        cell_years = np.asarray(cells["year"], float)[rows]
        years = np.arange(cell_years.min(), cell_years.max() + 0.5)
        year_index = (cell_years - cell_years.min()).round().astype(int)

        has_counts = response.loss.counts
        cell_exposure = (cells.central_exposure if has_counts else np.ones(len(cells)))[rows]
        cell_rates = central_rates(cells, response, response.observed)[rows]
        deaths, exposure = np.zeros((2, len(years), len(age)))
        np.add.at(deaths, (year_index, age_index), cell_rates * cell_exposure)
        np.add.at(exposure, (year_index, age_index), cell_exposure)

        year_width = float(np.max(cells["year_width"][rows])) if "year_width" in cells else 1
        history = cls(age, width, years, deaths, exposure, year_width)
        return history if has_counts else history._with_implied_exposure()

    @property
    def has_data(self) -> Array:
        """A mask of the years that have any exposure."""
        return np.asarray(self.exposure.any(axis=1))

    @cached_property
    def points(self) -> AgePoints:
        """The mean age and the elasticity of each interval, at the rates of the last ten years."""
        recent = np.flatnonzero(self.has_data)[-10:]
        rates = self.deaths[recent].sum(axis=0) / (self.exposure[recent].sum(axis=0) + 1e-300)
        return age_points(self.age, self.width, np.where(rates > 0, rates, 1))

    @property
    def rates(self) -> Array:
        """The observed central death rates, by year and age, with NaN in a missing cell."""
        missing = np.full_like(self.deaths, np.nan)
        return np.divide(self.deaths, self.exposure, out=missing, where=self.exposure > 0)

    def overlaps(self, years: Collection[float]) -> Array:
        """Return a mask of the rows whose period includes any of the given calendar years."""
        offset = np.array(list(years))[:, None] - self.years
        return ((offset >= 0) & (offset < self.year_width)).any(axis=0)

    def youngest(self, n_ages: int) -> "History":
        """Return the history of the first `n_ages` age intervals."""
        return replace(
            self,
            age=self.age[:n_ages],
            width=self.width[:n_ages],
            deaths=self.deaths[:, :n_ages],
            exposure=self.exposure[:, :n_ages],
        )

    def _with_implied_exposure(self) -> "History":
        """Return the same rates in a stationary population whose size explains their noise.

        The square root of a Poisson rate has variance 1 / (4 exposure). Differencing over both
        years and ages removes nearly all of the smooth trend, and leaves four such errors. The mean
        square of those differences therefore estimates the reciprocal of the yearly births.
        """
        mean_rates = self.deaths.sum(axis=0) / self.exposure.sum(axis=0)
        width = np.where(np.isinf(self.width), 1 / np.maximum(mean_rates, 0.05), self.width)
        hazard = cum_hazard_from_mx(self.age, width, mean_rates)
        exposure_per_birth = np.maximum(np.exp(hazard / 2 - hazard.cumsum()) * width, 1e-7)

        differences = np.diff(np.diff(np.sqrt(self.rates[self.has_data]), axis=0), axis=1)
        squares = differences**2 * 2 / (1 / exposure_per_birth[1:] + 1 / exposure_per_birth[:-1])
        squares = squares[:, self.age[:-1] > 0]  # the step from age 0 is not smooth
        squares = squares[~np.isnan(squares)]
        births = _MAX_BIRTHS
        if len(squares):
            winsorised = np.minimum(squares, np.quantile(squares, 0.99))
            births = 1 / max(winsorised.mean(), 1 / _MAX_BIRTHS)
        exposure = births * exposure_per_birth * (self.exposure > 0)
        return replace(self, deaths=np.nan_to_num(self.rates) * exposure, exposure=exposure)


def central_rates(cells: Cells, response: Response, values: Array) -> Array:
    """Convert observed or fitted `values`, on the scale of the response, to central death rates."""
    if response.quantity == "mx":
        return values
    qx = values
    if response.quantity == "dx":
        earlier_deaths = np.cumsum(values) - values
        in_earlier_tables = earlier_deaths[np.searchsorted(cells.table, cells.table)]
        qx = values / (1 - earlier_deaths + in_earlier_tables)
    return mx_from_cum_hazard(cells.age, cells.width, -np.log1p(-np.minimum(qx, 1 - 1e-12)))
